"""A localised, deterministic ensemble Kalman filter, with the flow's parameters in the state.

The members' mean gets the Kalman gain, and their departures from it half of that gain (the DEnKF). A reading between
two analyses sees the members before and after, in proportion.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.enkf.model import Model
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import cycle, preprocessing
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, looked
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.physics.solver import restart
from t2f_jax.physics.solver.projection import State

REACH = 0.3  # the standard deviation of the taper on covariances, in shorter sides of the domain
RELAXATION = 0.6  # the share of the lost spread that is given back
PARAMETER_TAPER = 0.15  # between a reading and a parameter, whose effect on one cycle is faint
LEAST_ERROR = 0.15  # of a reading, as a share of the members' usual spread
MOST_IN_A_CYCLE, PER_VEHICLE = 64, 3
OUTLYING = 4.0  # standard deviations, from which a reading loses weight
FORGOTTEN = 100  # cycles without readings, after which the members start afresh


class Ensemble(NamedTuple):
    """At the end of `step`, which is None before the first reading."""

    step: int | None
    members: State
    logs: Float[NDArray, "member parameter"]  # of each parameter over the model's value
    noise: Float[NDArray, " channel"]  # the sensors' variance, in the prior's units
    lookout: InnovationMonitor | None


def fields_of(members: State) -> Float[NDArray, "member channel y x"]:
    return np.asarray(_centres(members))


_centres = jax.jit(jax.vmap(restart.at_centres))


def _thinned(readings: Observations) -> Observations:
    """Readings much closer together than a cell add nothing. Each vehicle's latest is kept."""
    count = min(len(readings.time), PER_VEHICLE * len(np.unique(readings.vehicle)), MOST_IN_A_CYCLE)
    order = np.lexsort((readings.time, readings.vehicle))
    return readings.take(order[np.arange(1, count + 1) * len(order) // count - 1])


def sampled(model: Model, fields: NDArray, position: NDArray) -> Float[NDArray, "member n channel"]:
    cells, weights = model.coarse.local.neighbours(position)
    return np.einsum("mcnk,nk->mnc", fields.reshape(*fields.shape[:2], -1)[:, :, cells], weights)


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleFilter:
    """A `timeline.Filter`. Its prior gives the clock, and the flow's mean and spread for noticing a change."""

    model: Model

    def blank(self, rom: ReducedOrderModel, noise: NDArray) -> Ensemble:
        """`noise` holds the sensors' standard deviations, and NaN where the model's own are to be used."""
        plain = cycle.blank(rom, np.where(np.isnan(noise), self.model.noise, noise))
        return Ensemble(None, self.model.start, self.model.logs, plain.noise, plain.lookout)

    def _onward(self, state: Ensemble, step: int, share: float) -> Ensemble:
        """A member that has blown up gives its place to another."""
        key = jax.random.fold_in(jax.random.key(0), step % 2**31)
        members, fields = self.model.forward(state.members, state.logs.astype(np.float32), key, np.float32(share))
        sound = np.asarray(np.isfinite(fields).all((1, 2, 3)))
        if not sound.any():
            return state._replace(step=step, members=self.model.start, logs=self.model.logs)
        if sound.all():
            return state._replace(step=step, members=members)
        rows = np.where(sound, np.arange(len(sound)), np.resize(np.flatnonzero(sound), len(sound)))
        return state._replace(step=step, members=jax.tree.map(lambda a: a[rows], members), logs=state.logs[rows])

    def coasted(self, rom: ReducedOrderModel, state: Ensemble, step: int, share: float = 1.0) -> Ensemble:
        if state.step is None or step - state.step > FORGOTTEN:
            return state._replace(step=step, members=self.model.start)
        for each in range(state.step + 1, step + 1):
            state = self._onward(state, each, share if each == step else 1.0)
        return state

    def advanced(
        self, rom: ReducedOrderModel, state: Ensemble, readings: Observations, step: int, share: float = 1.0
    ) -> tuple[Ensemble, NDArray]:
        model, before, some = self.model, self.coasted(rom, state, step - 1), _thinned(readings)
        after = self._onward(before, step, share)
        fields, late = fields_of(after.members), np.minimum(rom.steps(some.time)[1] / share, 1)[:, None]
        predicted = (1 - late) * sampled(model, fields_of(before.members), some.position)
        predicted += late * sampled(model, fields, some.position) + rom.grid.local.sample(model.offset, some.position)
        departures, miss = fields - fields.mean(0), some.values - predicted.mean(0)
        own = 2 * rom.grid.local.sample(model.finer, some.position) + state.noise * rom.scale**2
        own += LEAST_ERROR**2 * np.mean(departures**2, (0, 2, 3)) + 1e-6 * rom.scale**2
        variance, read = predicted.var(0, ddof=1) + own, np.isfinite(miss)
        surprise = np.nan_to_num(miss**2 / variance)
        own += variance * (np.maximum(surprise / OUTLYING**2, 1) ** 2 - 1)

        seen = (predicted - predicted.mean(0))[:, read]
        where, count = some.position[np.nonzero(read)[0]], len(seen)
        covariance = self._taper(where, where) * (seen.T @ seen) / (count - 1) + np.diag(own[read])
        amounts = (np.linalg.solve(covariance, (miss[read] - 0.5 * seen).T).T / (count - 1)).astype(np.float32)
        centres = np.stack(np.meshgrid(model.coarse.x, model.coarse.y), -1).reshape(-1, 2)
        cross = (seen.T.astype(np.float32) @ departures.reshape(count, -1)).reshape(len(where), -1, len(centres))
        cross *= self._taper(where, centres)[:, None]
        new = fields + (amounts @ cross.reshape(len(where), -1)).reshape(fields.shape)
        mean = new.mean(0)
        new = mean + (new - mean) * (1 - RELAXATION + RELAXATION * departures.std(0) / (new.std(0) + 1e-12))
        logs = after.logs + PARAMETER_TAPER * amounts @ (seen.T @ (after.logs - after.logs.mean(0)))

        lookout = state.lookout
        if share == 1 and lookout is not None:
            lookout = looked(rom, lookout, preprocessing.merged(rom, readings), state.noise, step, lookout.gaussian)
        spikes = some.vehicle[((surprise > cycle.SPIKE**2) & (np.abs(miss) > rom.largest / 4)).any(1)]
        return Ensemble(step, model.nudge(after.members, new - fields), logs, state.noise, lookout), spikes

    def _taper(self, some: NDArray, others: NDArray) -> NDArray:
        size = self.model.coarse.size
        x, y = (np.abs(some[:, None, axis] - others[None, :, axis]).astype(np.float32) for axis in (0, 1))
        if self.model.problem.u.x is None:  # the chord of a circle, which keeps the taper a covariance
            x = size[0] / np.pi * np.sin(np.pi * x / size[0])
        return np.exp(np.maximum((x**2 + y**2) * np.float32(-0.5 / (REACH * size.min()) ** 2), -20))
