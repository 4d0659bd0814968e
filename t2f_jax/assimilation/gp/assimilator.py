"""The estimate from tracks alone: the observations that are kept, and a Gaussian process for each quantity."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from t2f_jax.assimilation import quality_control
from t2f_jax.assimilation.gp import admission, averaging, buddy_check, coast, regression
from t2f_jax.assimilation.gp.fit import HOUR, Fit, learn
from t2f_jax.assimilation.gp.kriging import BLOCK
from t2f_jax.assimilation.gp.neighbours import ROUGH
from t2f_jax.assimilation.gp.notices import FAULTY, NO_SKILL, OUTLIERS, STUCK, UNCOVERED
from t2f_jax.assimilation.gp.posterior import Posterior
from t2f_jax.assimilation.gp.regression import Regression
from t2f_jax.assimilation.gp.sampling import KrigedFlows
from t2f_jax.assimilation.interface import (
    CHANNELS,
    Description,
    Estimate,
    FlowSamples,
    Notice,
    Observations,
    Outlook,
    Score,
    Surroundings,
    require_velocity,
)
from t2f_jax.assimilation.outlook import POINTS, from_error_bars
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.land import LandMask, Shore

QUANTITIES = {"velocity": slice(0, 2), "T": slice(2, 3)}
RECENT = 8 * BLOCK  # observations with which new ones are compared
REFIT = 0.5  # the hyperparameters are fitted again when this share of the observations is new to them
CELLS = 64  # the grid has about the square of this
TIDAL_STEP = 2.5 * HOUR  # over which a plan takes a tide to be linear
DOUBTFUL = 0.7  # the weight of a background below which the tracks are also tried without it
TRUSTED = 0.4  # the weight of a background from which the estimate returns to it away from the tracks
_OBSERVATIONS = ("vehicle", "time", "position", "values")  # the keys of a saved estimator


def _flags() -> NDArray:
    return np.zeros((0, len(CHANNELS)), bool)


def _sorted(observations: Observations) -> NDArray:
    return np.lexsort((observations.time, observations.vehicle))


def _of(observations: Observations, name: str, unused: NDArray) -> tuple[Observations, NDArray]:
    """The observations of one quantity, by vehicle and time, and their rows."""
    values = np.where(unused, np.nan, observations.values)[:, QUANTITIES[name]]
    rows = np.flatnonzero(np.isfinite(values).any(1))
    rows = rows[_sorted(observations.take(rows))]
    return observations._replace(values=values).take(rows), rows


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianProcess:
    kind: ClassVar[str] = "process"
    outlook_points: ClassVar[int] = POINTS

    given_noise: dict[str, float] = dataclasses.field(default_factory=dict)
    history: float | None = None
    surroundings: Surroundings = Surroundings()
    observations: Observations = dataclasses.field(default_factory=Observations.none)  # by time
    outlying: Bool[NDArray, "n 3"] = dataclasses.field(default_factory=_flags)
    stuck: Bool[NDArray, "n 3"] = dataclasses.field(default_factory=_flags)
    forcing: Float[NDArray, "n 2 2"] = dataclasses.field(default_factory=lambda: np.zeros((0, 2, 2)))
    regression: Regression = Regression()
    fits: dict[str, Fit] = dataclasses.field(default_factory=dict)
    unfitted: dict[str, int] = dataclasses.field(default_factory=dict)  # observations since each fit
    largest: int = 0  # update
    earliest: float = -math.inf  # time that it answers for
    stray: Observations = dataclasses.field(default_factory=Observations.none)
    in_chords: bool = False  # whether the fit took a drifter's velocities as the chords between its fixes

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(channel for name in self._posteriors for channel in CHANNELS[QUANTITIES[name]])

    @property
    def last_time(self) -> float | None:
        time = self.observations.time
        return float(time[-1]) if len(time) and np.isfinite(time[-1]) else None

    @property
    def time_step(self) -> None:
        return None

    @property
    def noise(self) -> dict[str, float]:
        raise UserError("From tracks alone, sensor noise is not told apart from small eddies. Use check instead.")

    @functools.cached_property
    def grid(self) -> Grid:
        self._require_observations()
        return Grid.around(self.observations.position, CELLS)

    @property
    def solid(self) -> NDArray:
        return np.zeros((self.grid.ny, self.grid.nx), bool)

    @functools.cached_property
    def _raster(self) -> coast.Raster | None:
        return self.surroundings.land and coast.raster(self.surroundings.land, self.observations.position)

    @functools.cached_property
    def _land(self) -> LandMask | None:
        return self._raster and LandMask.on(*self._raster)

    @functools.cached_property
    def _shore(self) -> Shore | None:
        if not (self._raster and self._land and "velocity" in self.fits):
            return None
        return coast.shore(self._raster, self._land, self.observations.position, self.fits["velocity"].length)

    def _residuals(
        self, name: str, unused: NDArray, rows: NDArray | slice = slice(None)
    ) -> tuple[Observations, NDArray]:
        """Some `rows` of one quantity as its process takes them, by vehicle and time, and their places among those."""
        own, chosen = _of(self.observations.take(rows), name, unused[rows])
        if name != "velocity":
            return own, chosen
        explained = self.regression.explained(own.vehicle, self.forcing[rows][chosen])
        if self.in_chords and len(chosen) > 2:
            own, kept = averaging.chords(own, explained)
            return own.take(kept), chosen[kept]
        return own._replace(values=own.values - explained), chosen

    def _usable(self, name: str) -> Observations:
        own, rows = self._residuals(name, self.stuck)
        return own.take(np.flatnonzero(~self.outlying[rows, QUANTITIES[name]].any(1)))

    @functools.cached_property
    def _posteriors(self) -> dict[str, Posterior]:
        usable = {name: self._usable(name) for name in QUANTITIES if name in self.fits}
        return {name: Posterior.of(self.fits[name], own, self._land) for name, own in usable.items() if len(own.time)}

    @functools.cached_property
    def _scores(self) -> dict[str, Score | None]:
        self._require_observations()
        return {name: self._cross_validate(name, posterior) for name, posterior in self._posteriors.items()}

    def _cross_validate(self, name: str, posterior: Posterior) -> Score | None:
        """The simple rules see what the vehicles read, and not what a background leaves of it."""
        if name != "velocity" or not self.forcing.any():
            return posterior.cross_validate()
        whole = dataclasses.replace(self, regression=Regression())._usable(name)
        return posterior.cross_validate(Posterior.of(posterior.fit, whole, None).data.values)

    def check(self) -> dict[str, Score]:
        return {name: score for name, score in self._scores.items() if score}

    def within(self, surroundings: Surroundings) -> Self:
        return dataclasses.replace(self, surroundings=surroundings)

    def describe(self) -> Description:
        tidal = "velocity" in self._posteriors and self.fits["velocity"].is_tidal
        position, ellipses = self._posteriors["velocity"].ellipses() if tidal else (None, [])
        return Description(position, ellipses, *self.regression)

    def _require_observations(self) -> None:
        if not self._posteriors:
            raise UserError("The estimator has no readings yet. Give it tracks with update.")

    def _forcing_at(self, new: Observations) -> tuple[NDArray, list[Notice]]:
        """Only a vehicle that drifts has windage, and only a changing wind shows it."""
        forcing, notices, around = np.zeros((len(new.time), 2, 2)), [], self.surroundings
        shows_windage = around.drifting and around.wind and around.wind.clock is not None
        sources = {"background": around.background, "wind": around.wind if shows_windage else None}
        for index, (name, source) in enumerate(sources.items()):
            if source:
                forcing[:, index], cover = source.at(np.nan_to_num(new.time), new.position)
                if (uncovered := cover < 0.5).any():
                    notices.append(Notice(UNCOVERED.replace("NAME", name), new.vehicle[uncovered]))
        return forcing, notices

    def update(self, readings: Observations) -> tuple[Self, list[Notice]]:
        new, stray, notices = admission.admit(readings, self.observations, self.stray, self.earliest)
        if not len(new.time):
            return dataclasses.replace(self, stray=stray) if stray is not self.stray else self, notices
        (forcing, uncovered), largest = self._forcing_at(new), max(self.largest, len(new.time))
        joined = self.observations.followed_by(new)
        order, earliest = admission.remember(joined.time, new.time.min(), largest, self.history, self.earliest)
        outlying, stuck = (np.pad(flags, ((0, len(new.time)), (0, 0)))[order] for flags in (self.outlying, self.stuck))
        after = dataclasses.replace(
            self,
            observations=joined.take(order),
            outlying=outlying,
            stuck=stuck,
            forcing=np.concatenate([self.forcing, forcing])[order],
            largest=largest,
            earliest=earliest,
            stray=stray,
        )
        scores, notices = dict[str, Score | None](), notices + uncovered
        for name, columns in QUANTITIES.items():
            if np.isfinite(new.values[:, columns]).any():
                after, score, more = after._learned(name, order >= len(self.observations.time))
                scores, notices = scores | score, notices + more
        if scores.keys() == after.fits.keys():
            vars(after)["_scores"] = scores
        return after, notices

    def _refitted(self, name: str, slopes: Regression | None = None) -> tuple[Self, Score | None]:
        """With a new fit of one quantity, its outliers, and its error bars inflated as its cross-validation asks."""
        columns, around = QUANTITIES[name], self.surroundings
        if slopes is None and name == "velocity":
            own, rows = _of(self.observations, name, self.stuck)
            slopes = regression.fit(own, self.forcing[rows], bool(around.background))
        after = dataclasses.replace(self, regression=slopes or self.regression, outlying=self.outlying.copy())
        if name == "velocity" and around.drifting and around.latitude and self.last_time is not None:
            after = dataclasses.replace(after, in_chords=True)
        (own, rows), weight = after._residuals(name, self.stuck), (name == "velocity") * after.regression.weight
        noise = [self.given_noise[channel] ** 2 for channel in CHANNELS[columns] if channel in self.given_noise]
        level = math.sqrt(np.mean(noise)) if noise else None
        fit, is_outlier = learn(own, level, self._land, around.latitude, weight >= TRUSTED)
        after.outlying[rows, columns] = is_outlier[:, None]
        score = after._cross_validate(name, Posterior.of(fit, own.take(~is_outlier), self._land))
        fit = dataclasses.replace(fit, variance_inflation=score.inflation**2 if score else 1.0)
        after = dataclasses.replace(after, fits=self.fits | {name: fit})
        if score and 0 < weight < DOUBTFUL:  # a background that only seems to help must do no harm
            plain = self._refitted(name, after.regression._replace(weight=0.0))
            if plain[1] and plain[1].error < score.error:
                return plain
        return after, score

    def _with_stuck(self, columns: slice, recent: NDArray) -> Self:
        """With the stuck sensors among the `recent` rows marked."""
        observations, stuck = self.observations, self.stuck.copy()
        rows = recent[_sorted(observations.take(recent))]
        for column in range(len(CHANNELS))[columns] if self.last_time is not None else ():
            stuck[rows, column] |= quality_control.stuck(observations.vehicle[rows], observations.values[rows, column])
        return dataclasses.replace(self, stuck=stuck)

    def _with_outliers(self, name: str, recent: NDArray, is_new: NDArray) -> Self:
        """With the new observations marked that the `recent` rows contradict, under the present fit.

        Earlier outliers count as neighbours again, so that a flow that has really changed is soon believed.
        """
        fit, outlying = self.fits[name], self.outlying.copy()
        unused = self.stuck | np.isin(self.observations.vehicle, fit.faulty_vehicles)[:, None]
        own, rows = self._residuals(name, unused, recent)
        if len(rows := recent[rows]) > BLOCK:
            wrong = buddy_check.outliers(fit.members[0], fit.data(own), fit.pace, fit.scaled(self._land), is_new[rows])
            outlying[rows[wrong], QUANTITIES[name]] = True
        return dataclasses.replace(self, outlying=outlying)

    def _learned(self, name: str, is_new: NDArray) -> tuple[Self, dict[str, Score | None], list[Notice]]:
        """After quality control of one quantity's new observations, and a new fit if they are many."""
        columns, vehicle, fresh = QUANTITIES[name], self.observations.vehicle, np.flatnonzero(is_new)
        recent = np.arange(len(is_new))[max(0, int(fresh[0]) - RECENT) : fresh[-1] + RECENT]
        is_read, after = np.isfinite(self.observations.values[:, columns]).any(1), self._with_stuck(columns, recent)
        unfitted, scores = self.unfitted.get(name, 0) + int(is_read[is_new].sum()), {}
        if name not in self.fits or unfitted >= REFIT * is_read.sum():
            (after, scores[name]), unfitted = after._refitted(name), 0
        else:
            after = after._with_outliers(name, recent, is_new)
        is_faulty = np.isin(vehicle, after.fits[name].faulty_vehicles) & is_read
        after.outlying[is_faulty, columns] = True
        rejected = after.outlying[:, columns].any(1) & ~self.outlying[:, columns].any(1)
        reasons = {
            NO_SKILL: is_new & any(score and not score.beats_mean for score in scores.values()),
            OUTLIERS: rejected & ~is_faulty,
            FAULTY: rejected & is_faulty,
            STUCK: after.stuck[:, columns].any(1) & ~self.stuck[:, columns].any(1),
        }
        notices = [Notice(text.replace("NAME", name), vehicle[rows]) for text, rows in reasons.items() if rows.any()]
        return dataclasses.replace(after, unfitted=self.unfitted | {name: unfitted}), scores, notices

    def as_of(self, observations: Observations) -> Self:
        """The same fit, given only some earlier `observations`: the first of its own, perhaps with other values."""
        count = len(observations.time)
        flags = {name: getattr(self, name)[:count] for name in ("outlying", "stuck", "forcing")}
        earlier = dataclasses.replace(self, observations=observations, **flags)
        vars(earlier).update(_raster=self._raster, _land=self._land, _shore=self._shore)
        return earlier

    def _require_time(self, time: NDArray | float) -> None:
        self._require_observations()
        if np.any(time < self.earliest):
            assert self.last_time is not None
            raise UserError(
                f"This estimator keeps only the last {self.last_time - self.earliest:.6g} time units of its stream. "
                "Ask for a later time, or make it with a longer --history."
            )

    def at(self, time: NDArray, position: NDArray, derivatives: bool = True) -> Estimate:
        self._require_time(time)
        estimate = {}
        for name, posterior in self._posteriors.items():
            fit, channels = posterior.fit, CHANNELS[QUANTITIES[name]]
            moments = posterior.at(fit.points(time, position), derivatives)
            for column, label in enumerate((*channels, "vorticity", "divergence")[: moments.mean.shape[1]]):
                centre, unit = (fit.centre[column], 1.0) if label in channels else (0.0, 1 / fit.extent[0])
                estimate[label] = centre + unit * fit.spread * moments.mean[:, column]
                estimate[f"{label}_std"] = unit * fit.spread * np.sqrt(moments.variance[:, column])
            if name == "velocity":
                estimate["uv_covariance"] = fit.spread**2 * moments.covariance
                estimate = self._completed(estimate, time, position)
        return estimate

    def _completed(self, kriged: Estimate, time: NDArray, position: NDArray) -> Estimate:
        """No faster than the tracks allow, along the shore, and with the background."""
        background, weight, shore = self.surroundings.background, self.regression.weight, self._shore
        velocity, limit = np.column_stack([kriged["u"], kriged["v"]]), self._posteriors["velocity"].speed_limit
        excess = velocity * np.maximum(1 - limit / np.maximum(np.hypot(*velocity.T), 1e-300), 0)[:, None]
        velocity = velocity - excess
        variance = np.column_stack([kriged["u_std"], kriged["v_std"]]) ** 2 + excess**2

        def change(position: NDArray) -> NDArray:
            turned = np.einsum("nij,nj->ni", shore.matrix(position), velocity) - velocity if shore else 0 * velocity
            return turned + weight * background.at(time, position)[0] if background else turned

        added, gradient = change(position), np.zeros((2, 2, len(time)))
        if (shore or background) and len(time) and "vorticity" in kriged:
            step = background.cell(position[0]) / 2 if background else math.inf
            step = min(step, shore.grid.dx) if shore else step
            gradient = np.array([(change(position + d) - change(position - d)).T / 2 / step for d in step * np.eye(2)])
        if background:  # where it has nothing to say, its part of the flow is unknown
            variance += (1 - background.at(time, position)[1][:, None]) * np.mean((weight * self.forcing[:, 0]) ** 2)
        (u_x, v_x), (u_y, v_y) = gradient
        turning = {"vorticity": v_x - u_y, "divergence": u_x + v_y}
        return kriged | {
            **dict(zip("uv", (velocity + added).T, strict=True)),
            **dict(zip(("u_std", "v_std"), np.sqrt(variance).T, strict=True)),
            **{name: kriged[name] + more for name, more in turning.items() if name in kriged},
        }

    def field(self, time: float, derivatives: bool = True) -> Estimate:
        points = self.grid.centres.reshape(-1, 2)
        estimate = self.at(np.full(len(points), time), points, derivatives)
        return {name: values.reshape(self.grid.ny, self.grid.nx) for name, values in estimate.items()}

    def mean_flow(self) -> Callable[[float], NDArray]:
        return lambda time: np.array([*map(self.field(time, derivatives=False).get, "uv")])

    def sample_flows(self, random: np.random.Generator, members: int, start: float, until: float) -> FlowSamples:
        self._require_time(min(start, until))
        require_velocity(self)
        posterior, background = self._posteriors["velocity"], self.surroundings.background
        longest = min(HOUR if posterior.fit.is_tidal else math.inf, background.interval if background else math.inf)
        tiles = KrigedFlows.draw(posterior, random, members, start).tiles
        return FlowSamples(tiles, longest, background, self.regression.weight, self._shore)

    @functools.cached_property
    def _rough(self) -> Self:
        """With a quarter of the blocks, and no blending between them."""
        rough = self.as_of(self.observations)
        vars(rough)["_posteriors"] = {
            name: dataclasses.replace(p, lattice=ROUGH) for name, p in self._posteriors.items()
        }
        return rough

    def outlook(self, times: NDArray, position: NDArray, read: list[int]) -> Outlook:
        """Its own error bars, correlated over the size of the velocity's structures."""
        fit, at = self.fits["velocity"], functools.partial(self._rough.at, derivatives=False)
        return from_error_bars(self, times, position, read, fit.length, TIDAL_STEP if fit.is_tidal else math.inf, at)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        settings = {"noise": self.given_noise, "unfitted": self.unfitted, "largest": self.largest}
        arrays = dict(zip(_OBSERVATIONS, self.observations, strict=True)) | {"wild": self.outlying, "stuck": self.stuck}
        arrays |= {f"stray_{key}": column for key, column in zip(_OBSERVATIONS, self.stray, strict=True)}
        arrays["limits"] = np.array([np.nan if self.history is None else self.history, self.earliest])
        if self.forcing.any() or self.regression.weight:
            arrays |= {"forcing": self.forcing, "regression": np.hstack(self.regression)}
        for name, fit in self.fits.items():
            arrays |= {f"{name}_{key}": value for key, value in fit.state().items()}
        return settings | {"fits": list(self.fits), "chords": self.in_chords}, arrays

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Self:
        def under(prefix: str) -> dict[str, NDArray]:
            return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

        (history, earliest), slopes = arrays["limits"].tolist(), arrays.get("regression", np.zeros(2))
        return cls(
            dict(settings["noise"]),
            None if math.isnan(history) else history,
            Surroundings(),
            Observations(*(arrays[key] for key in _OBSERVATIONS)),
            arrays["wild"],
            arrays["stuck"],
            arrays.get("forcing", np.zeros((len(arrays["time"]), 2, 2))),
            Regression(float(slopes[0]), float(slopes[1]), slopes[2:]),
            {name: Fit.from_state(under(f"{name}_")) for name in settings["fits"]},
            dict(settings["unfitted"]),
            settings["largest"],
            earliest,
            Observations(*map(under("stray_").get, _OBSERVATIONS, Observations.none())),
            settings.get("chords", False),
        )
