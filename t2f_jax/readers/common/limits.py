"""The largest inputs that are read, checked against declared sizes before anything is allocated."""

from t2f_jax.base.errors import UserError

CELLS = 8192 * 8192
FRAMES = 10_000_000
RECORD_BYTES = 4 * 10**12
ARRAY_BYTES = 4 * 2**30
MATLAB_BYTES = 2**31  # MATLAB itself writes no larger variable before v7.3
TEXT_BYTES = 2**29
READINGS = 20_000_000


def require(size: float, limit: int, what: str, remedy: str) -> None:
    """`what` holds {} where the size goes."""
    if not size <= limit:
        raise UserError(f"{what.replace('{}', f'{size:,.0f}')}; the limit is {limit:,}. {remedy}")


def require_grid(cells: float, frames: float, name: object) -> None:
    require(cells, CELLS, f"{name} declares {{}} cells a frame", "Crop or coarsen it, if it is not damaged.")
    require(frames, FRAMES, f"{name} declares {{}} frames", "Split it, if it is not damaged.")
