"""From each field's own places to the record's even grid, with the vectors along its axes."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.geometry import triangles
from t2f_jax.io.fields.geometry.orientation import Orientation
from t2f_jax.io.fields.part import Places
from t2f_jax.io.parsing import even_axes, files
from t2f_jax.io.parsing.options import FLOW


@dataclasses.dataclass(frozen=True)
class _Plan:
    """`basis` is the direction of a component on the record's grid, and 1 for a scalar."""

    places: Places
    projected: Places
    resample: Callable[[NDArray], NDArray]
    basis: NDArray | complex


def _within(centres: NDArray, faces: NDArray) -> NDArray:
    """The centres that have a face on either side."""
    slack = even_axes.ROUNDING * np.ptp(faces) / len(faces)
    return centres[(centres >= faces.min() - slack) & (centres <= faces.max() + slack)]


def _steps(places: Places) -> tuple[float, float]:
    """Along x and y, about those of the source, but for no more than four cells a point."""
    known = np.isfinite(places.x + places.y)
    mean = np.sqrt(np.ptp(places.x[known]) * np.ptp(places.y[known]) / known.sum())
    if places.kind == "points":
        from scipy import spatial

        points = np.column_stack([places.x[known], places.y[known]])
        step = float(np.clip(np.median(spatial.KDTree(points).query(points, k=[2])[0]), mean / 2, mean))
        return step, step
    dx, dy = (
        float(np.nanmedian(np.fmax(abs(np.diff(c, axis=0))[:, 1:], abs(np.diff(c, axis=1))[1:]))) or mean
        for c in (places.x, places.y)
    )
    coarser = max(1.0, mean / 2 / np.sqrt(dx * dy))
    return dx * coarser, dy * coarser


def _linear(source: NDArray, target: NDArray) -> Callable[[NDArray], NDArray]:
    """Along the first axis, and NaN beyond the source."""
    order, slack = np.argsort(source), even_axes.ROUNDING * np.ptp(source) / len(source)
    if len(source) == len(target) and abs(source[order] - target).max() <= slack:
        return lambda values: values[order]
    outside = ((target < source.min() - slack) | (target > source.max() + slack))[:, None]
    return lambda values: np.where(outside, np.nan, even_axes.interpolate(source[order], values[order], target))


class Regrid:
    """`x` and `y` are the record's axes. They are those of the velocity if it is on a rectilinear grid."""

    def __init__(
        self, places: Mapping[str, Places], orientation: Orientation, columns: int, source: object, notes: list[str]
    ):
        self._orientation, self._source = orientation, source
        self._axes: tuple[even_axes.Axis, even_axes.Axis] | None = None
        self._plans: dict[str, _Plan] = {}
        u = orientation.project(places["u"])[0]
        v = u if places["u"].same(places["v"]) else orientation.project(places["v"])[0]
        if u is not v:
            self._require_region(u, v, "v")
            notes.append("u and v lie on different points, as on a staggered grid, and were brought to the same ones.")
        if u.kind == v.kind == "axes":
            xs, ys = (u.x, u.y) if u is v else (_within(v.x, u.x), _within(u.y, v.y))
            x = even_axes.even_axis("x", xs, columns, source, notes)
            y = even_axes.even_axis(
                "y", ys, max(2, round(columns * len(ys) / len(xs))) if columns > 0 else -1, source, notes
            )
            self._axes, self.x, self.y = (x, y), x.even, y.even
        else:
            self.x, self.y = self._even_grid(u if u.kind != "axes" else v, columns, notes)
        self._region, self._first = u, dict[str, Places]()
        for name, own in places.items():
            self._plan(name, own)

    def _require_region(self, first: Places, other: Places, name: str) -> None:
        if not first.covers(other, share=0 if first.kind == other.kind == "axes" else 0.1):
            raise UserError(
                f"{self._source}: {name} ({other.size}) is not on the grid of u ({first.size}), and covers another "
                f"region. Narrow --input, or choose the fields with {FLOW}variables."
            )

    def _even_grid(self, places: Places, columns: int, notes: list[str]) -> tuple[NDArray, NDArray]:
        low, high = ([bound(c) for c in (places.x, places.y)] for bound in (np.nanmin, np.nanmax))
        steps, spans = np.array(_steps(places)), np.subtract(high, low)
        steps *= spans[0] / (columns - 1) / steps[0] if columns > 0 else 1
        nx, ny = (max(2, round(count) + 1) for count in spans / steps)
        files.require(nx * ny, files.CELLS, f"{self._source} would have {{}} cells", f"Lower {FLOW}columns.")
        what = (
            f"{places.size} form no grid and were"
            if places.kind == "points"
            else f"{places.size} grid is curved or turned, and was"
        )
        notes.append(
            f"The {what} interpolated linearly to {nx} x {ny} cells, NaN outside the mesh; "
            f"{FLOW}columns=N sets the resolution."
        )
        return np.linspace(low[0], high[0], nx), np.linspace(low[1], high[1], ny)

    def _resampling(self, projected: Places) -> Callable[[NDArray], NDArray]:
        if not (self._axes and projected.kind == "axes"):
            return triangles.interpolation(projected, self.y, self.x, self._orientation.seam / 2)
        x, y = self._axes
        to_x, to_y = _linear(projected.x, x.source), _linear(projected.y, y.source)
        return lambda values: x.apply(to_x(y.apply(to_y(values)).T)).T

    def _plan(self, name: str, places: Places) -> _Plan:
        before = self._plans.get(name)
        if before and before.places.same(places):
            return before
        twin = next((plan for plan in self._plans.values() if plan.places.same(places)), None)
        if twin:
            projected, resample = twin.projected, twin.resample
        else:
            projected, arrange = self._orientation.project(places)
            if not self._first.setdefault(name, projected).covers(projected, cells=0.5):
                raise UserError(
                    f"{self._source} and the frames after it have a moving mesh, or come from different records: "
                    "the region changes with time. Sample the flow on a fixed grid, or narrow --input."
                )
            self._require_region(self._region, projected, name)
            interpolate = self._resampling(projected)

            def resample(values: NDArray) -> NDArray:
                return interpolate(arrange(values))

        plan = _Plan(places, projected, resample, self._orientation.basis(places, name) if name in "uv" else 1)
        self._plans[name] = plan
        return plan

    def apply(self, frame: Mapping[str, NDArray], places: Mapping[str, Places]) -> dict[str, NDArray]:
        """The vector is the sum of u and v, each along its own direction at its own places.

        Turning before interpolating keeps it smooth around a pole, where east and north are not.
        """
        plans = {name: self._plan(name, places[name]) for name in frame}
        scalars = {name: plans[name].resample(frame[name]) for name in frame if name not in "uv"}
        components = [name for name in "uv" if name in frame]
        if not any(np.ndim(plans[name].basis) for name in components):
            signs = {name: complex(plans[name].basis) for name in components}  # type: ignore[arg-type]
            return scalars | {n: plans[n].resample(frame[n]) * (sign.real + sign.imag) for n, sign in signs.items()}
        if len(components) < 2:
            return scalars
        u, v = (frame[name] * plans[name].basis for name in "uv")
        shared = plans["u"].resample is plans["v"].resample
        vector = plans["u"].resample(u + v) if shared else plans["u"].resample(u) + plans["v"].resample(v)
        return scalars | {"u": vector.real, "v": np.where(np.isnan(vector), np.nan, vector.imag)}
