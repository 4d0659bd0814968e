"""A localised, deterministic ensemble Kalman filter, with the flow's parameters in the state.

The members' mean gets the Kalman gain, and their anomalies half of that gain (the DEnKF). An observation
between two analyses sees the members before and after, in proportion.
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
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor, monitor_step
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
    log_parameters: Float[NDArray, "member parameter"]  # of each parameter over the model's value
    noise: Float[NDArray, " channel"]  # the sensors' variance, in units of the model's scale
    monitor: InnovationMonitor | None


def fields_of(members: State) -> Float[NDArray, "member channel y x"]:
    return np.asarray(_centres(members))


_centres = jax.jit(jax.vmap(restart.at_centres))


def _thin(observations: Observations) -> Observations:
    """Observations much closer together than a cell add nothing. Each vehicle's latest is kept."""
    count = min(len(observations.time), PER_VEHICLE * len(np.unique(observations.vehicle)), MOST_IN_A_CYCLE)
    order = np.lexsort((observations.time, observations.vehicle))
    return observations.take(order[np.arange(1, count + 1) * len(order) // count - 1])


def sample(model: Model, fields: NDArray, position: NDArray) -> Float[NDArray, "member n channel"]:
    cells, weights = model.coarse.neighbours(position)
    return np.einsum("mcnk,nk->mnc", fields.reshape(*fields.shape[:2], -1)[:, :, cells], weights)


def taper(model: Model, some: NDArray, others: NDArray) -> NDArray:
    size = model.coarse.size
    x, y = (np.abs(some[:, None, axis] - others[None, :, axis]).astype(np.float32) for axis in (0, 1))
    if model.problem.u.x is None:  # the chord of a circle, which keeps the taper a covariance
        x = size[0] / np.pi * np.sin(np.pi * x / size[0])
    return np.exp(np.maximum((x**2 + y**2) * np.float32(-0.5 / (REACH * size.min()) ** 2), -20))


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleFilter:
    """A `history.Filter`. The reduced-order model gives the clock, and the mean and spread for change detection."""

    model: Model

    def initial_state(self, rom: ReducedOrderModel, noise: NDArray) -> Ensemble:
        """`noise` holds the sensors' standard deviations, and NaN where the model's own are to be used."""
        plain = cycle.initial_state(rom, np.where(np.isnan(noise), self.model.noise, noise))
        return Ensemble(None, self.model.start, self.model.log_parameters, plain.noise, plain.monitor)

    def _forecast(self, state: Ensemble, step: int, fraction: float) -> Ensemble:
        """A member that has blown up gives its place to another."""
        key = jax.random.fold_in(jax.random.key(0), step % 2**31)
        members, fields = self.model.forward(
            state.members, state.log_parameters.astype(np.float32), key, np.float32(fraction)
        )
        sound = np.asarray(np.isfinite(fields).all((1, 2, 3)))
        if not sound.any():
            return state._replace(step=step, members=self.model.start, log_parameters=self.model.log_parameters)
        if sound.all():
            return state._replace(step=step, members=members)
        rows = np.where(sound, np.arange(len(sound)), np.resize(np.flatnonzero(sound), len(sound)))
        return state._replace(
            step=step, members=jax.tree.map(lambda a: a[rows], members), log_parameters=state.log_parameters[rows]
        )

    def predict(self, rom: ReducedOrderModel, state: Ensemble, step: int, fraction: float = 1.0) -> Ensemble:
        if state.step is None or step - state.step > FORGOTTEN:
            return state._replace(step=step, members=self.model.start)
        for each in range(state.step + 1, step + 1):
            state = self._forecast(state, each, fraction if each == step else 1.0)
        return state

    def update(
        self, rom: ReducedOrderModel, state: Ensemble, observations: Observations, step: int, fraction: float = 1.0
    ) -> tuple[Ensemble, NDArray]:
        """X holds the members' anomalies, and HX those of what they forecast for the observations."""
        model, before = self.model, self.predict(rom, state, step - 1)
        after, (vehicle, time, position, y) = self._forecast(before, step, fraction), _thin(observations)
        fields, w = fields_of(after.members), np.minimum(rom.steps(time)[1] / fraction, 1)[:, None]
        forecast = (1 - w) * sample(model, fields_of(before.members), position)
        forecast += w * sample(model, fields, position) + rom.grid.sample(model.subgrid_mean, position)
        X, innovation = fields - fields.mean(0), y - forecast.mean(0)
        R = 2 * rom.grid.sample(model.subgrid_variance, position) + state.noise * rom.scale**2
        R += LEAST_ERROR**2 * np.mean(X**2, (0, 2, 3)) + 1e-6 * rom.scale**2
        variance, read = forecast.var(0, ddof=1) + R, np.isfinite(innovation)
        normalised = np.nan_to_num(innovation**2 / variance)
        R += variance * (np.maximum(normalised / OUTLYING**2, 1) ** 2 - 1)

        HX = (forecast - forecast.mean(0))[:, read]
        where, count, centres = position[np.nonzero(read)[0]], len(HX), model.coarse.centres.reshape(-1, 2)
        S = taper(model, where, where) * (HX.T @ HX) / (count - 1) + np.diag(R[read])
        weights = (np.linalg.solve(S, (innovation[read] - 0.5 * HX).T).T / (count - 1)).astype(np.float32)
        HP = (HX.T.astype(np.float32) @ X.reshape(count, -1)).reshape(len(where), -1, len(centres))
        HP *= taper(model, where, centres)[:, None]
        analysis = fields + (weights @ HP.reshape(len(where), -1)).reshape(fields.shape)
        mean = analysis.mean(0)
        analysis = mean + (analysis - mean) * (1 - RELAXATION + RELAXATION * X.std(0) / (analysis.std(0) + 1e-12))
        parameter_anomalies = after.log_parameters - after.log_parameters.mean(0)
        log_parameters = after.log_parameters + PARAMETER_TAPER * weights @ (HX.T @ parameter_anomalies)

        monitor = state.monitor
        if fraction == 1 and monitor is not None:
            merged = preprocessing.merge(rom, observations)
            monitor = monitor_step(rom, monitor, merged, state.noise, step, monitor.gaussian)
        is_outlier = (normalised > cycle.SPIKE**2) & (np.abs(innovation) > rom.largest_anomaly / 4)
        members = model.add_increments(after.members, analysis - fields)
        return Ensemble(step, members, log_parameters, state.noise, monitor), vehicle[is_outlier.any(1)]
