"""The paper's errors, under the name by which the docs' tables import them."""

from t2f_jax.report.paper import PATCH, PATCH_QUANTITIES, TRANSFER, applied_error, patch_error

__all__ = ["PATCH", "PATCH_QUANTITIES", "TRANSFER", "applied_error", "patch_error"]
