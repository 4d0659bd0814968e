"""The reduced-order model that is learned from a record, and the coarser analysis grid on which its modes lie."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray
from scipy import sparse

from t2f_jax.assimilation.kalman.blending import Blend
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask

MOST_CELLS = 128 * 64
SLACK = 1e-4  # of a step: a time that rounding has put just beyond its end still belongs to it

# By field, its key in a file. Released files hold these keys, so they never change.
GRID_KEYS = {"x0": "x0", "y0": "y0", "dx": "dx", "dy": "dy", "nx": "nx", "ny": "ny"}
SETTING_KEYS = {
    "channels": "channels",
    "origin": "origin",
    "dt": "dt",
    "residual_length": "length",
    "residual_lifetime": "life",
    "representation_error": "trust",
    "decorrelation_steps": "memory",
}
ARRAY_KEYS = {
    "mean": "mean",
    "solid": "solid",
    "scale": "scale",
    "modes": "modes",
    "transition": "dynamics",
    "residual_variance": "detail",
    "interpolation_error": "change",
    "largest_anomaly": "largest",
    "inflation": "widening",
    "variance_exponent": "power",
}


def to_keys(source: Any, keys: Mapping[str, str], prefix: str = "") -> dict[str, Any]:
    """The fields of `source` that `keys` names, each under its key in a file."""
    return {prefix + key: getattr(source, field) for field, key in keys.items()}


def from_keys(stored: Mapping[str, Any], keys: Mapping[str, str], prefix: str = "") -> dict[str, Any]:
    """The inverse of `to_keys`, by field."""
    return {field: stored[prefix + key] for field, key in keys.items()}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, NDArray]:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def under(prefix: str, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {name.removeprefix(f"{prefix}."): a for name, a in arrays.items() if name.startswith(f"{prefix}.")}


def _cubic(at: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The four nodes around `at`, which counts nodes from 0, and their Catmull-Rom weights."""
    low = np.floor(at + 1e-9)
    s = (at - low)[..., None]
    weights = 0.5 * (s * ((-1, 0, 1, 0) + s * ((2, -5, 4, -1) + s * np.array((-1, 3, -3, 1))))) + (0, 1, 0, 0)
    return np.clip(low[..., None].astype(int) + np.arange(-1, 3), 0, count - 1), weights


@functools.cache
def _refinement(fine: int, coarse: int) -> NDArray:
    nodes, weights = _cubic((np.arange(fine) + 0.5) * coarse / fine - 0.5, coarse)
    matrix = np.zeros((fine, coarse), np.float32)
    np.add.at(matrix, (np.arange(fine)[:, None], nodes), weights)
    return matrix


@functools.cache
def _coarsening(fine: int, coarse: int) -> NDArray:
    return np.linalg.pinv(_refinement(fine, coarse).astype(float)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class AnalysisGrid:
    """It covers the same domain as `fine`, the record's grid."""

    fine: Grid

    @functools.cached_property
    def grid(self) -> Grid:
        fine = self.fine
        factor = math.ceil(math.sqrt(fine.nx * fine.ny / MOST_CELLS))
        nx, ny = (min(n, max(4, math.ceil(n / factor))) for n in (fine.nx, fine.ny))
        dx, dy = (float(side) for side in fine.size / (nx, ny))
        x0, y0 = (fine.corner + (dx / 2, dy / 2)).tolist()
        return Grid(x0, y0, dx, dy, nx, ny)

    @functools.cached_property
    def centres(self) -> Float[NDArray, "cell 2"]:
        return self.grid.centres.reshape(-1, 2)

    def stencil(self, position: NDArray) -> tuple[Int[NDArray, "n 16"], Float[NDArray, "n 16"]]:
        """The flat indices of the cells that make the value at each position, and their weights."""
        grid, at = self.grid, (position - self.grid.corner) / self.grid.cell - 0.5
        (columns, across), (rows, up) = _cubic(at[:, 0], grid.nx), _cubic(at[:, 1], grid.ny)
        cells, weights = rows[:, :, None] * grid.nx + columns[:, None], up[:, :, None] * across[:, None]
        return cells.reshape(-1, 16), weights.reshape(-1, 16)

    def sample(self, table: Float[NDArray, "cell channel"], position: NDArray) -> Float[NDArray, "n channel"]:
        """Bilinear, which unlike `stencil` keeps a variance positive."""
        cells, weights = self.grid.neighbours(position)
        return np.einsum("nkc,nk->nc", table[cells], weights)

    def refine(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """Interpolates onto the record's grid, with the same weights as `stencil`."""
        return _refinement(self.fine.ny, self.grid.ny) @ (values @ _refinement(self.fine.nx, self.grid.nx).T)

    def coarsen(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """The values on the analysis grid that, once refined, are closest to these."""
        return _coarsening(self.fine.ny, self.grid.ny) @ values @ _coarsening(self.fine.nx, self.grid.nx).T

    def average(self, values: Float[NDArray, "*batch y x"]) -> NDArray:
        """Local means, which unlike `coarsen` keep a variance positive."""
        up, across = (np.abs(_refinement(*sizes)) for sizes in zip(values.shape[-2:], self.shape, strict=True))
        return (up / up.sum(0)).T @ values @ (across / across.sum(0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.ny, self.grid.nx


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedOrderModel:
    """flow = mean + scale (modes · a + residual), where a' = transition a + noise.

    Attributes:
      origin, dt: the filter's steps end at origin + k dt.
      mean: on the record's grid, with solid cells filled in.
      residual_variance: what the modes leave unresolved, with the scales `residual_length` and, in steps,
        `residual_lifetime`.
      representation_error: the multiple of that variance which the filter takes for the error of an observation.
      interpolation_error: by channel, the share of the variance that is lost halfway between two steps.
      largest_anomaly: by channel, how far from the mean an observation can be and still be used.
      decorrelation_steps: the steps in which the flow's autocorrelation falls below a half.
      inflation, variance_exponent: by channel, a variance is about inflation² prior (posterior / prior)^exponent.
      calibration: for the filter and the smoother, rows of an ascending `unknown_share` and then each channel's two
        arguments of `Spread.calibrated` there. An older file lacks it, and `variance_exponent` stands in.
      blend: the Gaussian process that has a share in maps of the velocity, if validation has given it one.
    """

    grid: Grid
    channels: tuple[str, ...]
    origin: float
    dt: float
    mean: Float[NDArray, "channel y x"]
    solid: Bool[NDArray, "y x"]
    scale: Float[NDArray, " channel"]
    modes: Float[NDArray, "cell channel mode"]
    transition: Float[NDArray, "mode mode"]
    residual_variance: Float[NDArray, "cell channel"]
    residual_length: float
    residual_lifetime: float
    representation_error: float
    interpolation_error: Float[NDArray, " channel"]
    largest_anomaly: Float[NDArray, " channel"]
    decorrelation_steps: int
    inflation: Float[NDArray, " channel"]
    variance_exponent: Float[NDArray, " channel"]
    calibration: Float[NDArray, "2 knot 1+2*channel"] | None = None
    blend: Blend | None = None

    @functools.cached_property
    def analysis(self) -> AnalysisGrid:
        return AnalysisGrid(self.grid)

    @functools.cached_property
    def land(self) -> LandMask:
        return LandMask.on(self.grid, self.solid)

    @functools.cached_property
    def variance(self) -> Float[NDArray, "cell channel"]:
        return np.einsum("pcn,pcn->pc", self.modes, self.modes) + self.residual_variance

    @functools.cached_property
    def rms_anomaly(self) -> Float[NDArray, " channel"]:
        """The standard deviation over the whole domain, in units of `scale`."""
        return np.sqrt(self.variance.mean(0))

    @functools.cached_property
    def on_device(self) -> tuple[Array, Array]:
        """The modes and the transition matrix."""
        return jax.device_put((self.modes, self.transition))

    @functools.cached_property
    def reversed(self) -> "ReducedOrderModel":
        """With time running backward. Its step 1 - k holds the times of step k, and ends where that one begins."""
        origin, transition = self.origin + 2 * SLACK * self.dt, np.ascontiguousarray(self.transition.T)
        return dataclasses.replace(self, origin=origin, dt=-self.dt, transition=transition)

    def modes_at(self, position: NDArray) -> Float[NDArray, "n channel mode"]:
        cells, weights = self.analysis.stencil(position)
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        spread = sparse.csr_array(
            (weights.astype(np.float32).ravel(), cells.ravel(), starts), (len(cells), len(self.modes))
        )
        return (spread @ self.modes.reshape(len(self.modes), -1)).reshape(len(cells), *self.modes.shape[1:])

    def prior_std(self, position: NDArray) -> Float[NDArray, "n channel"]:
        """The record's own standard deviation, in its units."""
        return self.scale * np.sqrt(self.analysis.sample(self.variance, position))

    @functools.cached_property
    def gram(self) -> Float[NDArray, "mode mode"]:
        """The modes' inner products, from some of the cells, with a trace of one."""
        rows = self.modes[:: len(self.modes) // 1024 * 2 + 1].reshape(-1, len(self.transition))
        return rows.T @ rows / max(np.vdot(rows, rows), 1e-30)

    def unknown_share(self, deficit: AnyArray) -> float:
        """The share of the modes' variance that a state leaves unexplained."""
        return max(1 - float(np.sum(self.gram * np.asarray(deficit), dtype=float)), 1e-6)

    def calibration_for(self, deficit: AnyArray, hindsight: float) -> tuple[NDArray, NDArray, float]:
        """The arguments of `Spread.calibrated`, from the filter's at a `hindsight` of 0 to the smoother's at 1."""
        assert self.calibration is not None
        at, weights = math.log(self.unknown_share(deficit)), np.array([1 - hindsight, hindsight])
        both = [[np.interp(at, np.log(table[:, 0]), column) for column in table.T[1:]] for table in self.calibration]
        exponent, factor = (weights @ both).reshape(2, -1)
        return exponent, factor, math.exp(max(weights @ np.log(self.calibration[:, 0, 0]) - at, 0))

    def steps(self, time: NDArray | float) -> tuple[NDArray, NDArray]:
        """The step that each time falls in, and how far through it. A time on a boundary ends the earlier step."""
        at = (np.asarray(time) - self.origin) / self.dt
        step = np.ceil(at - SLACK)
        return step.clip(-(2**62), 2**62).astype(np.int64), np.minimum(at - step + 1, 1)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        later = {} if self.calibration is None else {"calibration": self.calibration}
        later |= prefixed("blend", self.blend.state()) if self.blend else {}
        return {"grid": to_keys(self.grid, GRID_KEYS)} | to_keys(self, SETTING_KEYS), to_keys(self, ARRAY_KEYS) | later

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "ReducedOrderModel":
        fields = from_keys(settings, SETTING_KEYS) | from_keys(arrays, ARRAY_KEYS)
        fields["calibration"] = arrays.get("calibration")
        fields["blend"] = Blend.from_state(stored) if (stored := under("blend", arrays)) else None
        return cls(Grid(**from_keys(settings["grid"], GRID_KEYS)), tuple(fields.pop("channels")), **fields)
