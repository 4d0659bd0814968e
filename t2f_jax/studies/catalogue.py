"""The table of studies."""

from typing import TYPE_CHECKING

from t2f_jax.core.registry import Registry

if TYPE_CHECKING:
    from t2f_jax.studies.common import Study

STUDIES: "Registry[Study]" = Registry(
    noise="t2f_jax.studies.noise:STUDY",
    patch="t2f_jax.studies.patch:STUDY",
    transfer="t2f_jax.studies.transfer:STUDY",
    generalise="t2f_jax.studies.generalise:STUDY",
    adapt="t2f_jax.studies.adapt:STUDY",
    navigate="t2f_jax.studies.navigate:STUDY",
)
