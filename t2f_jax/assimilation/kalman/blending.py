"""Blending the filter with the Gaussian process, as far as the validation frames show that it helps.

A short record leaves the modes uncertain, and the process errs in other ways than they do. Its hyperparameters come
from simulated vehicles in the record, so that a map depends on no later reading and needs no fit of its own.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import buddy_check
from t2f_jax.assimilation.gp.fit import Fit, learn
from t2f_jax.assimilation.gp.hyperparameters import WHERE
from t2f_jax.assimilation.gp.kriging import BLOCK
from t2f_jax.assimilation.gp.posterior import Posterior
from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.land import LandMask

VEHICLES, FRAMES = 12, 60  # that the hyperparameters are fitted to
REMEMBERED = 32  # steps of readings. A stream keeps more, so that it gives what a whole log gives.
WORTHWHILE = 0.01  # of the rms error: a blend that takes off less is not made

# From positions to the process's velocity there, and its weight.
Process = Callable[[NDArray], tuple[Float[NDArray, "n 2"], Float[NDArray, "n 1"]]]


def _velocities(observations: Observations) -> Observations:
    """As the process takes them."""
    own = observations._replace(values=observations.values[:, :2])
    own = own.take(np.isfinite(own.values).any(1))
    return own.take(np.lexsort((own.time, own.vehicle)))


class Blend(NamedTuple):
    """The process has its `weight` at the readings, and loses it over the size of the flow's structures."""

    fit: Fit
    weight: float = 1.0

    @classmethod
    def learned(cls, observations: Observations, land: LandMask, crs: CoordinateSystem, dt: float) -> "Blend | None":
        """None if the observations are too few. Readings closer in time than half of `dt` will be averaged."""
        if len((own := _velocities(observations)).time) <= 2 * BLOCK:
            return None

        def latitude(position: NDArray) -> NDArray:
            return np.full(len(position), crs.origin[1] if crs.origin else np.nan)

        fit = learn(own, None, land, latitude if crs.units.get("time") == "s" else None, False)[0]
        fit = dataclasses.replace(fit, span=max(fit.span, dt / 2 / fit.extent[2]), faulty_vehicles=np.zeros(0, int))
        return cls(fit)

    def given(self, observations: Observations, time: float, noise: float, land: LandMask) -> Process | None:
        """For a `time`, from sensors with this standard deviation. None if they have read no velocity."""
        if not len((own := _velocities(observations)).time):
            return None
        members = self.fit.members.copy()
        members[:, WHERE.noise] = np.log(np.hypot(np.exp(members[:, WHERE.noise]), noise / self.fit.spread))
        fit = dataclasses.replace(self.fit, members=members)
        every = Posterior.of(fit, own, land)
        is_outlier = buddy_check.outliers(members[0], every.data, fit.pace, every.land)
        posterior = dataclasses.replace(every, data=every.data.take(np.flatnonzero(~is_outlier)))

        def process(position: NDArray) -> tuple[NDArray, NDArray]:
            points = fit.points(np.full(len(position), time), position)
            velocity = fit.centre + fit.spread * posterior.at(points, derivatives=False).mean
            distance = posterior.neighbours.distance(points)[:, None] * fit.extent[0] / fit.length
            return velocity, self.weight * np.exp(-0.5 * distance**2)

        return process

    def state(self) -> dict[str, NDArray]:
        return self.fit.state() | {"weight": np.asarray(self.weight)}

    @classmethod
    def from_state(cls, arrays: Mapping[str, NDArray]) -> "Blend":
        return cls(Fit.from_state(arrays), float(arrays["weight"]))


def changes(
    checks: Iterable[tuple[Process | None, NDArray, NDArray]], errors: Float[NDArray, "point 2"]
) -> Float[NDArray, "point 2"]:
    """What a blend of weight 1 adds to the filter's `errors`. Each check has its process, positions and true values."""
    parts, first = [], 0
    for process, position, truth in checks:
        own = errors[first : (first := first + len(position))]
        velocity, weight = process(position) if process else (truth[:, :2], 0.0)
        parts.append(weight * (velocity - truth[:, :2] - own))
    return np.concatenate(parts)


def best_weight(errors: NDArray, changes: NDArray) -> float:
    """By least squares, between 0 for the filter alone and 1 for the process alone."""
    errors, changes = (each[np.isfinite(errors + changes)] for each in (errors, changes))
    weight = float(np.clip(-errors @ changes / max(changes @ changes, 1e-300), 0, 1))
    return weight * bool(np.linalg.norm(errors + weight * changes) < (1 - WORTHWHILE) * np.linalg.norm(errors))
