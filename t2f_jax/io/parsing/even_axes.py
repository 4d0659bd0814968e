"""Making an axis ascend in even steps."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing.options import FLOW

# Printed coordinates are off by up to this share of a step.
ROUNDING = 0.02


def is_even(values: NDArray) -> bool:
    """Whether ascending values are evenly spaced but for printing or single precision."""
    if len(values) < 3:
        return True
    step = (values[-1] - values[0]) / (len(values) - 1)
    single = (values == values.astype(np.float32)).all() and (values != values.round()).any()
    noise = min(0.25 * step, 1.2e-7 * abs(values).max()) if single else 0.0
    return bool(abs(values - np.linspace(values[0], values[-1], len(values))).max() <= ROUNDING * step + noise)


def interpolate(source: NDArray, values: NDArray, target: NDArray) -> NDArray:
    """Linear along the first axis. A target on a source point takes its value even beside a NaN."""
    high = np.searchsorted(source, target).clip(1, len(source) - 1)
    weight = ((target - source[high - 1]) / (source[high] - source[high - 1])).clip(0, 1)
    weight = weight.reshape(-1, *[1] * (values.ndim - 1))
    below, above = values[high - 1], values[high]
    return np.where(weight < 1e-9, below, np.where(weight > 1 - 1e-9, above, below + weight * (above - below)))


@dataclasses.dataclass(frozen=True)
class Axis:
    """`source` is the file's axis, sorted; `even` is that of the record."""

    source: NDArray
    even: NDArray
    resampled: bool

    def apply(self, values: NDArray) -> NDArray:
        """Values along `source`, on their first axis: a cubic spline, or linear where NaN would spread through one."""
        if not self.resampled:
            return values
        if np.isnan(values).any():
            return interpolate(self.source, values, self.even)
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.source, values)(self.even)


def even_axis(name: str, values: NDArray, count: int, origin: object, notes: list[str]) -> Axis:
    """`count` is the number of cells if the axis must be resampled; if not positive, it is derived."""
    order = np.argsort(values)
    source = np.asarray(values, float)[order]
    if len(source) < 2 or not np.isfinite(source).all() or (np.diff(source) <= 0).any():
        raise UserError(
            f"{origin}: {name} needs two or more distinct, finite values, and has "
            f"{np.array2string(values[:4])} among its {len(values)}. If the file is whole, name the "
            f"coordinate with {FLOW}variables={name}=NAME."
        )
    if (np.diff(order) != 1).any():
        notes.append(f"{name} was put in ascending order; the velocity keeps its sign.")
    resampled = not is_even(source)
    if resampled:
        usual = round(np.ptp(source) / np.median(np.diff(source))) + 1
        count = count if count > 0 else int(np.clip(usual, len(source), 4 * len(source)))
        notes.append(f"{name} is stretched, and was resampled from {len(source)} to {count} even cells.")
    return Axis(source, np.linspace(source[0], source[-1], count if resampled else len(source)), resampled)
