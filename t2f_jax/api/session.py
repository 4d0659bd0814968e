"""All that stands behind an estimator at one moment, and its answers in the user's coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.api.stream import StreamState
from t2f_jax.api.surroundings import Sources
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.background import BackgroundAlone
from t2f_jax.assimilation.interface import Assimilator, Description, Estimate, Observations, Surroundings
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid, regions
from t2f_jax.core.messages import warn
from t2f_jax.io.land import Coast
from t2f_jax.io.parsing import names
from t2f_jax.navigation import hindcasts

REGION_CELLS = 48  # the map of each of several fleets has about the square of this
WEAK = 0.4  # the weight of a background below which it is of little use


@dataclasses.dataclass(frozen=True, eq=False)
class Session:
    """An update gives a new one, so that what is worked out for it can be kept."""

    assimilator: Assimilator
    stream: StreamState
    sources: Sources = Sources()
    surroundings: Surroundings = Surroundings()
    understood: tuple[str, ...] = ()  # of the latest tracks

    def without_tracks(self) -> "Session":
        """With a background, it can answer before the first tracks."""
        if self.sources.background is None:
            return self
        surroundings = self.sources.on(self.sources.own_transform(), self.stream.options.drifting)
        assert surroundings.background is not None
        return dataclasses.replace(self, assimilator=BackgroundAlone(self.assimilator, surroundings.background))

    @functools.cached_property
    def transform(self) -> CoordinateTransform:
        if self.stream.transform is None and self.sources.background is None:
            raise UserError("The estimator has no readings yet. Give it tracks with update.")
        return self.stream.transform or self.sources.own_transform()

    @property
    def walls(self) -> bool:
        """Whether the estimate ends at the edge of its grid."""
        return self.stream.of_record or not self.stream.names

    @functools.cached_property
    def settled(self) -> "Session":
        """Before the first tracks, the middle of the estimate's own values decides which land is used."""
        if self.stream.names:
            return self
        transform, grid = self.transform, self.assimilator.grid
        some = grid.centres[:: 1 + grid.ny // 16, :: 1 + grid.nx // 16].reshape(-1, 2)
        if self.sources.background:
            some = some[np.isfinite(self.assimilator.at(np.full(len(some), self.clock(None)), some)["u"])]
        sources, notes = self.sources.settled(transform, some, self.stream.of_record)
        surroundings = sources.on(transform, self.stream.options.drifting)
        return Session(self.assimilator, self.stream, sources, surroundings, tuple(notes))

    def update(self, tracks: Any) -> tuple["Session", Observations]:
        """Also gives all that was read."""
        stream, readings, notes = self.stream.take(tracks)
        assimilator, sources, surroundings = self.assimilator, self.sources, self.surroundings
        placed = readings.take(np.isfinite(readings.position).all(1))
        if stream.transform and stream.names and not self.stream.names:
            sources, more = sources.settled(stream.transform, placed.position, stream.of_record)
            surroundings, notes = sources.on(stream.transform, stream.options.drifting), notes + more
            assimilator = assimilator.within(surroundings)
        useful = placed.take(np.isfinite(placed.values).any(1))
        assimilator, notices = assimilator.update(useful) if len(useful.time) else (assimilator, [])
        titles = list(stream.names)
        for message, vehicles in notices:
            whose = names.listing((titles[number] for number in np.unique(vehicles)), 5)
            warn(message.replace("{count}", str(len(vehicles))).replace("{vehicles}", whose))
        return Session(assimilator, stream, sources, surroundings, tuple(notes)), readings

    @functools.cached_property
    def description(self) -> Description:
        return self.assimilator.describe()

    @functools.cached_property
    def notes(self) -> list[str]:
        if not self.stream.names:
            return list(self.settled.understood if self.sources.background else self.understood)
        notes, (position, ellipses, weight, windage, by_vehicle) = list(self.understood), self.description
        unit = self.transform.crs.units.get("u", "")
        for name, _, major, minor, inclination in ellipses:
            assert position is not None
            bearing = (90 - np.rad2deg(inclination - np.angle(self.transform.eastward(position)))) % 180
            x, y = self.transform.place(position)
            motion = "inertial motion" if name == "inertial" else f"the {name} tide"
            notes.append(
                f"The tracks show {motion}. At {x:.5g}, {y:.5g} its ellipse has the semi-axes {major:.2g} and "
                f"{abs(minor):.2g} {unit}, lies along {bearing:.0f}°, and turns {'anti' * int(minor > 0)}clockwise."
            )
        if self.surroundings.background:
            verdict = ", so it is of little use" * (weight < WEAK)
            notes.append(f"The tracks give the background the weight {weight:.2f}{verdict}.")
        if self.surroundings.wind and self.surroundings.drifting and not self.stream.of_record:
            if self.surroundings.wind.clock is None:
                notes.append("A steady wind cannot be told from a current, so the map holds the drifters' windage.")
            else:
                each = f", from {by_vehicle.min():.1%} to {by_vehicle.max():.1%}" if len(by_vehicle) > 1 else ""
                notes.append(f"The drifters' windage is {windage:.1%} of the wind{each}. The map is without it.")
        return notes

    def clock(self, time: Any) -> NDArray:
        if time is None or self.transform.steady:
            return np.asarray(self.assimilator.last_time or 0.0)
        return self.transform.clock(time)

    def scale(self, position: NDArray) -> NDArray:
        return abs(self.transform.eastward(position))

    @functools.cached_property
    def land(self) -> Callable[[Grid], NDArray] | None:
        """It marks the land on any grid. Where a background stands alone, that includes its cells without values."""
        around = self.settled.surroundings
        return around.background.with_own_land(around.land) if around.background and self.walls else around.land

    def is_on_land(self, x: NDArray, y: NDArray) -> NDArray:
        land = self.settled.sources.land
        return land.contains(x, y) if isinstance(land, Coast) else np.zeros(np.shape(x), bool)

    @functools.cached_property
    def _fleets(self) -> list[Grid]:
        """A grid for each fleet, if there are several that are far apart."""
        position = self.assimilator.observations.position
        if self.walls or len(apart := regions(position)) == 1:
            return []
        warn(
            f"The tracks form {len(apart)} fleets that are far apart. So that each has a fine map, the axes skip the "
            "space between them, and are not even. For even axes, estimate each fleet on its own."
        )
        return [Grid.around(position[rows], REGION_CELLS) for rows in apart]

    @functools.cached_property
    def axes(self) -> tuple[NDArray, NDArray]:
        """y and x of a field."""
        background = self.settled.surroundings.background
        if background and not self.stream.names and (own := background.axes()):
            return own
        y, x = self.transform.axes((self._fleets or [self.assimilator.grid])[0])
        for grid in self._fleets[1:]:
            y, x = (
                np.union1d(axis, more[abs(more[:, None] - axis).min(1) > 0.75 * (more[1] - more[0])])
                for axis, more in zip((y, x), self.transform.axes(grid), strict=True)
            )
        return y, x

    def at(self, clock: NDArray, x: NDArray, y: NDArray) -> Estimate:
        """The clock has the shape (..., point), and the places (point,)."""
        position = self.transform.plane(x, y)
        afloat = np.isfinite(position).all(1) & ~self.is_on_land(x, y)
        shape = (*clock.shape[:-1], afloat.sum())
        points = clock[..., afloat].ravel(), np.broadcast_to(position[afloat], (*shape, 2)).reshape(-1, 2)
        on_plane = {name: values.reshape(shape) for name, values in self.assimilator.at(*points).items()}
        estimate = {}
        for name, values in self.transform.turned(on_plane, x[afloat], y[afloat]).items():
            estimate[name] = np.full(clock.shape, np.nan)
            estimate[name][..., afloat] = values
        return estimate

    def fields(self, clock: NDArray) -> Estimate:
        """Values of shape (time, y, x)."""
        x, y = np.meshgrid(*self.axes[::-1])
        if self.stream.of_record and not self.transform.projected:
            each = [self.transform.turned(self.assimilator.field(time), x, y) for time in clock.tolist()]
            return {name: np.where(self.is_on_land(x, y), np.nan, [one[name] for one in each]) for name in each[0]}
        estimate = self.at(np.repeat(clock[:, None], x.size, 1), x.ravel(), y.ravel())
        return {name: values.reshape(len(clock), *x.shape) for name, values in estimate.items()}

    @functools.cached_property
    def last_fixes(self) -> dict[str, NDArray]:
        """By name, the position on the plane of each vehicle that has a recent fix."""
        if not self.stream.names or self.transform.steady:
            return {}
        fixes = self.stream.last_fixes(self.assimilator.observations, float(self.clock(None)))
        return {name: np.array(fixes[number][1:]) for name, number in self.stream.names.items() if number in fixes}

    @property
    def adrift(self) -> list[str]:
        """Of those, the ones that seemed neither aboard nor aground there."""
        return [name for name in self.last_fixes if name not in self.stream.not_adrift]

    @functools.cached_property
    def patience(self) -> float:
        return hindcasts.patience(self.assimilator.observations, self.land)

    @functools.cached_property
    def replay(self) -> hindcasts.Hindcasts | None:
        if not (self.stream.options.drifting and self.stream.names) or self.transform.steady:
            return None
        return hindcasts.replay(self.assimilator, self.surroundings, self.scale, self.walls, self.patience)
