"""The table of models, from the weakest to the strongest."""

from typing import TYPE_CHECKING

from t2f_jax.base.tables import Table

if TYPE_CHECKING:
    from t2f_jax.models.model import Model

MODELS: "Table[Model]" = Table(
    t2f="t2f_jax.models.t2f.model:PLAIN",
    t2f_pinn="t2f_jax.models.t2f.model:PHYSICAL",
    t2f_plus="t2f_jax.models.plus.model:MODEL",
)
