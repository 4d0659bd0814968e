"""The table of models, from the weakest to the strongest."""

from typing import TYPE_CHECKING

from t2f_jax.core.registry import Registry

if TYPE_CHECKING:
    from t2f_jax.networks.model import Model

MODELS: "Registry[Model]" = Registry(
    t2f="t2f_jax.networks.t2f_training:PLAIN",
    t2f_pinn="t2f_jax.networks.t2f_training:PHYSICAL",
    t2f_located="t2f_jax.networks.located.training:MODEL",
    t2f_plus="t2f_jax.networks.plus.training:MODEL",
)
