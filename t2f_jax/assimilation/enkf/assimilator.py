"""The ensemble Kalman filter as an estimator. It checks and keeps observations as the POD Kalman filter does."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.assimilation.enkf.filter import FORGOTTEN, LEAST_ERROR, Ensemble, EnsembleFilter, fields_of, sample, taper
from t2f_jax.assimilation.enkf.model import Model, member_arrays, read_members
from t2f_jax.assimilation.interface import MemberVelocity, Outlook
from t2f_jax.assimilation.kalman import innovations
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.history import History
from t2f_jax.assimilation.kalman.innovations import InnovationMonitor
from t2f_jax.assimilation.kalman.model import ReducedOrderModel, prefixed, under
from t2f_jax.assimilation.outlook import POINTS, from_covariance
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator
from t2f_jax.physics.solver import restart

LONGEST_SAMPLE = 400  # cycles


class EnsemblePosterior:
    """The ensemble's mean and spread, with the methods of a `Posterior`."""

    def __init__(self, rom: ReducedOrderModel, model: Model, state: Ensemble):
        self._rom, self._model, self._monitor = rom, model, state.monitor
        fields = fields_of(state.members)
        self._field = restart.resized(fields.mean(0), rom.solid.shape) + model.subgrid_mean
        self._variance = fields.var(0)

    def field(self) -> NDArray:
        return self._field

    def values(self, position: NDArray) -> NDArray:
        return self._rom.grid.sample(self._field, position)

    def std(self, position: NDArray) -> NDArray:
        rom, model = self._rom, self._model
        variance = sample(model, self._variance[None], position)[0] + rom.grid.sample(model.subgrid_variance, position)
        added_std = innovations.added_std(rom, self._monitor, rom.prior_std(position))
        return np.hypot(model.inflation * np.sqrt(variance), added_std)


def _without_modes(rom: ReducedOrderModel, cycle: float) -> ReducedOrderModel:
    """The mean and the spread alone, with a step of one cycle."""
    return dataclasses.replace(
        rom,
        modes=np.zeros((*rom.variance.shape, 1), np.float32),
        transition=np.zeros((1, 1), np.float32),
        residual_variance=rom.variance,
        dt=cycle,
        decorrelation_steps=max(round(rom.decorrelation_steps * rom.dt / cycle), 2),
    )


class EnsembleKalmanFilter(PODKalmanFilter):
    kind: ClassVar[str] = "solver"
    outlook_points: ClassVar[int] = POINTS
    checked_steps: ClassVar[int] = 12
    checked_times: ClassVar[int] = 4

    @classmethod
    def with_solver(
        cls,
        rom: ReducedOrderModel,
        model: Model,
        noise: Mapping[str, float] | None = None,
        history: float | None = None,
    ) -> "EnsembleKalmanFilter":
        plain, filter_ = PODKalmanFilter.of(_without_modes(rom, model.cycle), noise, history), EnsembleFilter(model)
        initial_state = filter_.initial_state(
            plain.rom, np.array([(noise or {}).get(name, np.nan) for name in rom.channels])
        )
        return cls(History(plain.rom, plain.raw, (initial_state,), filter_), plain.raw, plain.history_span)

    @property
    def model(self) -> Model:
        return self.history.filter.model  # type: ignore[attr-defined]

    @property
    def parameters(self) -> dict[str, NDArray]:
        """Each member's, after the observations so far."""
        log_parameters = self.history.snapshots[-1].log_parameters
        return {
            name: value * np.exp(column)
            for (name, value), column in zip(self.model.values.items(), log_parameters.T, strict=True)
        }

    def posterior(self, time: float) -> Any:
        return EnsemblePosterior(self.rom, self.model, self.state_at(time))  # type: ignore[arg-type]

    def mean_flow(self) -> Callable[[float], Float[NDArray, "2 y x"]]:
        """A forecast goes on from the last whole cycle that an earlier call reached."""
        rom, filter_, last_step = self.rom, self.history.filter, int(self.rom.steps(self.last_time or 0.0)[0])
        analysis, reached = self.history.state_before(last_step + 1), list[Any]()

        def velocity(time: float) -> NDArray:
            step, fraction = (value.item() for value in rom.steps(time))
            if analysis.step is None or not last_step < step <= analysis.step + FORGOTTEN:
                return self.posterior(time).field()[:2]
            start = reached[0] if reached and reached[0].step < step else analysis
            reached[:] = [filter_.predict(rom, start, step - 1)]
            return EnsemblePosterior(rom, self.model, filter_.predict(rom, reached[0], step, fraction)).field()[:2]

        return velocity

    def sample_velocities(self, key: Array, members: int, start: float, until: float) -> MemberVelocity:
        """Each is one of the ensemble's own members, so beyond their number they repeat."""
        rom, model, (first, last) = self.rom, self.model, sorted((start, until))
        steps = range(int(rom.steps(first)[0]), int(rom.steps(last)[0]) + 1)
        if len(steps) > LONGEST_SAMPLE:
            raise UserError(f"That is {len(steps)} cycles; at most {LONGEST_SAMPLE} are followed. Shorten it.")
        known = -math.inf if self.last_time is None else self.last_time
        times = np.unique([first, *(rom.origin + rom.dt * np.array(steps))])
        frames: list[NDArray] = []
        state: Any = None
        for index, time in enumerate(times.tolist()):
            if state is not None and index > 1 and times[index - 1] >= known:
                state = self.history.filter.predict(rom, state, state.step + 1)
            else:
                state = self.state_at(time)
            frames.append(fields_of(state.members)[:, :2].reshape(len(model.log_parameters), 2, -1).astype(np.float16))
        which = np.resize(generator(key).permutation(len(model.log_parameters)), members)[:, None, None]

        def velocity(time: float, position: NDArray) -> NDArray:
            at, inside = np.interp(time, times, np.arange(len(times))), np.nan_to_num(position)
            cells, weights = model.coarse.neighbours(inside)
            before, after = (frames[min(int(at) + k, len(frames) - 1)][which, :, cells] for k in (0, 1))
            coarse_velocity = np.einsum("mpkc,mpk->mpc", (1 - at % 1) * before.astype(float) + at % 1 * after, weights)
            subgrid = rom.grid.sample(model.subgrid_mean[:2], inside.reshape(-1, 2))
            return coarse_velocity + subgrid.reshape(position.shape)

        return velocity

    def outlook(self, times: NDArray, position: NDArray, read: list[int]) -> Outlook:
        """The flow is held as it is at the first time, since to run the members on would cost many times a field."""
        rom, model, state = self.rom, self.model, self.state_at(float(times[0]))
        members = sample(model, fields_of(state.members), position)  # type: ignore[attr-defined]
        velocity = (members.mean(0) + rom.grid.sample(model.subgrid_mean, position))[:, :2]
        X = ((members - members.mean(0)) / rom.scale).astype(np.float32)
        covariance = np.tensordot(X, X, (0, 0)) * (taper(model, position, position) / (len(X) - 1))[:, None, :, None]
        noise = 2 * rom.grid.sample(model.subgrid_variance, position) / rom.scale**2 + state.noise
        noise = noise + LEAST_ERROR**2 * np.mean(X**2, (0, 1))
        return from_covariance(np.array([velocity] * len(times)), covariance, noise, read)

    def _start_of_check(self, step: int) -> Ensemble:
        """With all earlier observations, since new members need more cycles to find the flow than a check has."""
        return self.history.state_before(step)

    def _snapshot_arrays(self, index: int, snapshot: Any) -> dict[str, NDArray]:
        return prefixed(f"mark{index}", member_arrays(snapshot.members) | {"logs": snapshot.log_parameters})

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        (settings, arrays), (model, own) = super().state(), self.model.state()
        return settings | {"solver": model}, arrays | prefixed("solver", own)

    @classmethod
    def _read_snapshot(cls, step: int | None, own: Mapping[str, NDArray], monitor: InnovationMonitor) -> Ensemble:
        return Ensemble(step, read_members(own), own["logs"], own["noise"], monitor)

    @classmethod
    def _read_filter(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> EnsembleFilter:
        return EnsembleFilter(Model.from_state(settings["solver"], under("solver", arrays)))
