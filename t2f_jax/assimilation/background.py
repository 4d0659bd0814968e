"""The estimate before any track: the background itself. Nothing tells its error, so it states none."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from t2f_jax.assimilation.forcing import Gridded
from t2f_jax.assimilation.interface import (
    Assimilator,
    Description,
    Estimate,
    FlowSamples,
    Notice,
    Observations,
    Outlook,
    Score,
    Surroundings,
)
from t2f_jax.assimilation.outlook import POINTS, from_error_bars
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.particles import Particles, Tiles, in_tiles

TILE, PROBES = 50_000, 1000  # particles. The first tile is small, since it may be moved again to test the step.
MANY = 500_000  # particles, from which a compilation pays


def _at_rest(shared: None, own: None, time: AnyArray, offset: AnyArray) -> AnyArray:
    return 0 * offset


def _tiles(particles: Particles, start: float, stop: float, origin: NDArray, gain: float) -> Tiles:
    count = len(particles.member)
    rows = in_tiles(count, TILE) if count > MANY else np.split(np.arange(count), np.arange(PROBES, count, TILE))
    return Tiles(_at_rest, None, ((own, None) for own in rows), count > MANY)


@dataclasses.dataclass(frozen=True, eq=False)
class BackgroundAlone:
    """`process` has no observations yet, takes over with the first, and is what is saved."""

    kind: ClassVar[str] = "background"
    outlook_points: ClassVar[int] = POINTS
    channels: ClassVar[tuple[str, ...]] = ("u", "v")
    observations: ClassVar[Observations] = Observations.none()
    time_step: ClassVar[None] = None

    process: Assimilator
    background: Gridded

    @functools.cached_property
    def grid(self) -> Grid:
        return self.background.domain()

    @property
    def solid(self) -> NDArray:
        return np.zeros((self.grid.ny, self.grid.nx), bool)

    @property
    def last_time(self) -> float | None:
        """The first frame's, from which it is a forecast."""
        return None if self.background.clock is None else float(self.background.clock[0])

    @property
    def noise(self) -> dict[str, float]:
        return self.process.noise

    def update(self, readings: Observations) -> tuple[Assimilator, list[Notice]]:
        return self.process.update(readings)

    def check(self) -> dict[str, Score]:
        return {}

    def within(self, surroundings: Surroundings) -> Assimilator:
        return self.process.within(surroundings)

    def describe(self) -> Description:
        return Description()

    def as_of(self, observations: Observations) -> "BackgroundAlone":
        return self

    def _require_times(self, time: NDArray) -> None:
        if not self.background.covers(time).all():
            raise UserError("That time lies beyond the frames of the background. Give one within them, or more frames.")

    def at(self, time: NDArray, position: NDArray) -> Estimate:
        self._require_times(time)
        step = self.background.cell(position[0]) / 2 if len(time) else 1.0
        values = self.background.sample(time, position)
        (u_x, v_x), (u_y, v_y) = (
            (self.background.at(time, position + d)[0] - self.background.at(time, position - d)[0]).T / (2 * step)
            for d in step * np.eye(2)
        )
        known = {"u": values[:, 0], "v": values[:, 1], "vorticity": v_x - u_y, "divergence": u_x + v_y}
        estimate = {name: np.where(values[:, 2] >= 1.5, each, np.nan) for name, each in known.items()}
        return estimate | {f"{name}_std": np.full(len(time), np.nan) for name in "uv"}

    def field(self, time: float) -> Estimate:
        points = self.grid.centres.reshape(-1, 2)
        estimate = self.at(np.full(len(points), time), points)
        return {name: values.reshape(self.grid.ny, self.grid.nx) for name, values in estimate.items()}

    def mean_flow(self) -> Callable[[float], NDArray]:
        return lambda time: np.array([*map(self.field(time).get, "uv")])

    def sample_flows(self, random: np.random.Generator, members: int, start: float, until: float) -> FlowSamples:
        self._require_times(np.array([start, until]))
        return FlowSamples(_tiles, self.background.interval, self.background)

    def outlook(self, times: NDArray, position: NDArray, read: list[int]) -> Outlook:
        return from_error_bars(self, times, position, read, longest_step=self.background.interval)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        return self.process.state()
