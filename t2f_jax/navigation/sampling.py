"""Adaptive sampling: where vehicles should steer, and drifters be released, so that the map improves most.

The map's errors are a sum of independent sources z, and a reading sees R z and noise of covariance N. If z has the
covariance Σ, readings lower the sum of the map's variances by tr((R Σ Rᵀ + N)⁻¹ R Σ W Σ Rᵀ), where zᵀ W z is the
squared error of the map. Each vehicle in turn takes the path for which this is largest. Σ is then conditioned on that
path, so that the next vehicle gains nothing by doing the same.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.assimilation.interface import Assimilator, Outlook
from t2f_jax.core import particles
from t2f_jax.core.grid import Grid, nearest_known
from t2f_jax.core.land import LandMask
from t2f_jax.navigation.flow_table import grid_over

STEERING, DRIFTING = 0.28, 0.4  # of the domain's shorter side, which the default horizons cover
STEPS = 12  # along a path
HEADINGS, TURNS = 16, np.deg2rad([0, 45, -45, 90, -90, 150, -150])  # of a path's first leg, and to its second
FIRST_LEG = 4  # steps
READ_AT = [2, 4, 7, 10]  # steps, whose readings stand for all of a path
DRIFT_STEPS, MAPPED_AT = 24, (3, 9, 15, 21)  # along a drifter's path, and those whose maps count
UNREAD = 1e6  # times the largest variance: the error of a reading that is not taken


class Plan(NamedTuple):
    time: Float[NDArray, " step"]  # from the start
    position: Float[NDArray, "vehicle step 2"]
    heading: Float[NDArray, " vehicle"]  # at the start, anticlockwise from the plane's x
    afloat: Bool[NDArray, " vehicle"]  # to the end; a path that meets land or a wall stays there


@dataclasses.dataclass(frozen=True, eq=False)
class Area:
    """The water in `domain` is to be mapped. `land` may reach beyond it. If it has `walls`, paths end there.

    Vehicles keep out of the `shallows` if they can, since the flow that carries them is only an estimate.
    """

    domain: Grid
    land: LandMask
    walls: bool
    cells: int  # in the water, at which the map's errors are weighed
    shallows: LandMask | None = None

    @functools.cached_property
    def grid(self) -> Grid:
        """The more of the domain is land, the finer it is."""
        water = max(np.mean(~self.land.holds(self._cells(4 * self.cells).centres)), 1 / 16)
        return self._cells(round(self.cells / water))

    def _cells(self, count: int) -> Grid:
        domain = self.domain
        return (
            domain if domain.nx * domain.ny <= count else grid_over(domain.corner, domain.corner + domain.size, count)
        )

    @functools.cached_property
    def is_water(self) -> Bool[NDArray, "y x"]:
        return ~self.land.holds(self.grid.centres)

    @property
    def points(self) -> Float[NDArray, "point 2"]:
        return self.grid.centres[self.is_water]

    @functools.cached_property
    def nearest(self) -> Int[NDArray, "y x"]:
        """The point that stands for each cell."""
        return (np.cumsum(self.is_water).reshape(self.is_water.shape) - 1)[nearest_known(~self.is_water)]

    def distance_outside(self, position: NDArray) -> NDArray:
        grid = self.grid
        return np.linalg.norm(position - np.clip(position, grid.corner, grid.corner + grid.size), axis=-1)


class _Paths(NamedTuple):
    position: Float[NDArray, "*path step 2"]
    afloat: Bool[NDArray, "*path step"]

    def take(self, index: int | NDArray) -> "_Paths":
        return _Paths(self.position[index], self.afloat[index])


def _follow(
    area: Area, flow: NDArray, start: NDArray, duration: float, steps: int, swimming: Callable[[int], NDArray | float]
) -> _Paths:
    """`flow` has even times over the `duration`, and `swimming` gives the velocity through it in each step."""
    frames, dt = np.nan_to_num(flow)[:, area.nearest].transpose(0, 3, 1, 2), duration / steps
    positions, afloat = [start], [np.ones(start.shape[:-1], bool)]
    for step in range(steps):
        earlier, share = divmod((step + 0.5) / steps * (len(frames) - 1), 1)
        frame = (1 - share) * frames[int(earlier)] + share * frames[min(int(earlier) + 1, len(frames) - 1)]

        def velocity(_: float, position: NDArray, frame: NDArray = frame, step: int = step) -> NDArray:
            return area.grid.sample(frame, position.reshape(-1, 2)).reshape(position.shape) + swimming(step)

        free = particles.step([velocity], 0.0, positions[-1], dt, particles.MIDPOINT)
        free = np.where(afloat[-1][..., None], free, positions[-1])
        inside = np.clip(free, area.domain.corner, area.domain.corner + area.domain.size) if area.walls else free
        end, landfall = particles.strand(area.land, positions[-1], inside)
        positions.append(end)
        afloat.append(afloat[-1] & (landfall > 1) & (inside == free).all(-1))
    return _Paths(np.stack(positions, -2), np.stack(afloat, -1))


class _Errors:
    """The map's errors, given the paths that have been taken so far. Then Σ = I - Uᵀ U."""

    def __init__(self, area: Area, outlook: Outlook, is_read: Bool[NDArray, " channel"], steps: list[int]):
        """The `outlook` is for readings at those `steps` of the paths."""
        self._area, self._steps, self._errors = area, steps, outlook.errors
        last = outlook.errors[-1].reshape(-1, outlook.errors.shape[-1])
        self._size = np.float32(max(np.sqrt(np.einsum("mn,mn->m", last, last).max()), 1e-15))
        last = last / self._size
        self._W, self._U = last.T @ last, np.zeros((0, last.shape[1]), last.dtype)
        self._noise = np.where(is_read, np.maximum(outlook.noise / self._size**2, 1e-3), UNREAD)

    def _readings(self, paths: _Paths) -> tuple[NDArray, NDArray, NDArray]:
        """The distinct rows of R Σ; for each path, which of them it reads; and the covariance of its readings."""
        area, position, moments = self._area, paths.position[:, self._steps], np.arange(len(self._steps))
        points, (_, count, channels, sources) = area.nearest[area.grid.cell_index(position)], self._errors.shape
        is_taken = paths.afloat[:, self._steps] & area.grid.holds(position)
        noise = np.where(is_taken[..., None], self._noise[moments, points], UNREAD).reshape(len(points), -1)
        distinct, which = np.unique(moments * count + points, return_inverse=True)
        rows = (which.reshape(*points.shape, 1) * channels + np.arange(channels)).reshape(noise.shape)
        R = self._errors[np.divmod(distinct, count)].reshape(-1, sources) / self._size
        C = R - R @ self._U.T @ self._U
        return C, rows, _products(C, R, rows) + noise[..., None] * np.eye(rows.shape[1])

    def gain(self, paths: _Paths) -> Float[NDArray, " path"]:
        C, rows, S = self._readings(paths)
        return np.trace(np.linalg.solve(S, _products(C @ self._W, C, rows)), axis1=1, axis2=2)

    def take(self, paths: _Paths, index: int) -> None:
        C, (rows,), (S,) = self._readings(paths.take(np.array([index])))
        white = scipy.linalg.solve_triangular(np.linalg.cholesky(S).astype(C.dtype), C[rows], lower=True)
        self._U = np.concatenate([self._U, white])


def _products(first: NDArray, second: NDArray, rows: Int[NDArray, "path r"]) -> Float[NDArray, "path r r"]:
    """The inner products among each path's rows. It pays to take them all at once if the paths share many."""
    if len(first) < rows.size / 2:
        return (first @ second.T)[rows[:, :, None], rows[:, None]]
    return first[rows] @ second[rows].swapaxes(1, 2)


def _channels_read(assimilator: Assimilator, outlook: Outlook) -> Bool[NDArray, " channel"]:
    """The vehicles are taken to carry the sensors that the fleet has shown so far."""
    values = assimilator.observations.values[:, ["uvT".index(name) for name in assimilator.channels]]
    return np.isfinite(values).any(0) if len(values) else np.ones(outlook.noise.shape[-1], bool)


def crossing_time(domain: Grid, speed: float, share: float = STEERING) -> float:
    return share * float(domain.size.min()) / speed


def steer(
    assimilator: Assimilator,
    area: Area,
    position: Float[NDArray, "vehicle 2"],
    speed: NDArray,
    now: float,
    horizon: float,
) -> Plan:
    """Each vehicle has a `speed` of its own. A path that stays afloat longer wins over any that gains more."""
    outlook = assimilator.outlook(now + np.linspace(0, horizon, STEPS + 1), area.points, READ_AT)
    first, turn = (each.ravel() for each in np.meshgrid(2 * np.pi * np.arange(HEADINGS) / HEADINGS, TURNS))
    legs = [speed[:, None, None] * np.stack([np.cos(angle), np.sin(angle)], -1) for angle in (first, first + turn)]
    start = np.broadcast_to(position[:, None], legs[0].shape)
    paths = _follow(area, outlook.velocity, start, horizon, STEPS, lambda step: legs[step >= FIRST_LEG])
    errors, chosen = _Errors(area, outlook, _channels_read(assimilator, outlook), READ_AT), []
    for own in map(paths.take, range(len(position))):
        safety = (STEPS + 2) * own.afloat.sum(1) - (area.shallows.holds(own.position).sum(1) if area.shallows else 0)
        safest = np.flatnonzero(safety == safety.max())
        outside = area.distance_outside(own.position[safest, -1])
        # Outside the area nothing is gained, so a vehicle that cannot get back in comes as close as it can.
        best = outside.argmin() if outside.min() > 0 else errors.gain(own.take(safest)).argmax()
        chosen.append(safest[best])
        errors.take(own, chosen[-1])
    taken, heading = (np.arange(len(position)), np.array(chosen)), np.angle(np.exp(1j * first[chosen]))
    return Plan(np.linspace(0, horizon, STEPS + 1), paths.position[taken], heading, paths.afloat[taken][:, -1])


def _one_by_one(paths: _Paths, maps: Sequence[_Errors], count: int) -> list[int]:
    """The paths that gain most in all the `maps`, given those before."""
    chosen: list[int] = []
    for _ in range(count):
        gain = np.sum([errors.gain(paths) for errors in maps], 0)
        gain[chosen] = -np.inf
        chosen.append(int(gain.argmax()))
        for errors in maps:
            errors.take(paths, chosen[-1])
    return chosen


def deploy(
    assimilator: Assimilator, area: Area, count: int, adrift: Float[NDArray, "drifter 2"], now: float, horizon: float
) -> Float[NDArray, "count 2"]:
    """The area's best points for the maps of a few moments, the best first. Some drifters are already `adrift`."""
    times = now + np.linspace(0, horizon, DRIFT_STEPS + 1)
    flow = assimilator.outlook(times[::2], area.points, [0]).velocity
    paths, others = (_follow(area, flow, start, horizon, DRIFT_STEPS, lambda _: 0.0) for start in (area.points, adrift))
    maps = []
    for step in MAPPED_AT:
        outlook = assimilator.outlook(times[step : step + 1], area.points, [0])
        maps.append(_Errors(area, outlook, _channels_read(assimilator, outlook), [step]))
        for drifter in range(len(adrift)):
            maps[-1].take(others, drifter)
    return area.points[_one_by_one(paths, maps, count)]


def stations(assimilator: Assimilator, area: Area, count: int) -> Float[NDArray, "count 2"]:
    """The best of the area's points for sensors that stay where they are, the best first."""
    outlook = assimilator.outlook(np.array([assimilator.last_time or 0.0]), area.points, [0])
    errors = _Errors(area, outlook, _channels_read(assimilator, outlook), [0])
    moored = _Paths(area.points[:, None], np.ones((len(area.points), 1), bool))
    return area.points[_one_by_one(moored, [errors], count)]
