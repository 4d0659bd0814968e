"""The belief that an ensemble of coarse simulations holds. It screens and keeps readings as the record's does."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator
from t2f_jax.estimation.belief import Scenarios
from t2f_jax.estimation.record import lookout
from t2f_jax.estimation.record.belief import RecordBelief, prefixed, under
from t2f_jax.estimation.record.lookout import Lookout
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.record.timeline import Timeline
from t2f_jax.estimation.solver.ensemble import Ensemble, EnsembleFilter, fields_of, sampled
from t2f_jax.estimation.solver.model import Model
from t2f_jax.solvers import regrid
from t2f_jax.solvers.projection import State

LONGEST_SCENARIO = 400  # cycles


class EnsembleView:
    """As a `View`. Positions are measured from the corner."""

    def __init__(self, prior: Prior, model: Model, state: Ensemble):
        self._prior, self._model, self._lookout = prior, model, state.lookout
        fields = fields_of(state.members)
        self._field, self._variance = regrid.resized(fields.mean(0), prior.solid.shape) + model.offset, fields.var(0)

    def field(self) -> NDArray:
        return self._field

    def values(self, position: NDArray) -> NDArray:
        return self._prior.grid.sample(self._field, position)

    def std(self, position: NDArray) -> NDArray:
        prior, model = self._prior, self._model
        variance = sampled(model, self._variance[None], position)[0] + prior.grid.sample(model.finer, position)
        cells, weights = prior.lattice.grid.neighbours(position)
        before = prior.scale * np.sqrt(np.einsum("nkc,nk->nc", prior.variance[cells], weights))
        return np.hypot(model.widening * np.sqrt(variance), lookout.added(prior, self._lookout, before))


def _without_modes(prior: Prior, cycle: float) -> Prior:
    """The mean and the spread alone, with a step of one cycle."""
    none = {"modes": np.zeros((*prior.detail.shape, 1), np.float32), "dynamics": np.zeros((1, 1), np.float32)}
    memory = max(round(prior.memory * prior.dt / cycle), 2)
    return dataclasses.replace(prior, **none, detail=prior.variance, dt=cycle, memory=memory)  # type: ignore[arg-type]


class SolverBelief(RecordBelief):
    kind: ClassVar[str] = "solver"

    @classmethod
    def running(
        cls, prior: Prior, model: Model, noise: Mapping[str, float] | None = None, history: float | None = None
    ) -> "SolverBelief":
        plain, rules = RecordBelief.of(_without_modes(prior, model.cycle), noise, history), EnsembleFilter(model)
        blank = rules.blank(plain.prior, np.array([(noise or {}).get(name, np.nan) for name in prior.channels]))
        return cls(Timeline(plain.prior, plain.raw, (blank,), rules), plain.raw, plain.history)

    @property
    def model(self) -> Model:
        return self.timeline.filter.model  # type: ignore[attr-defined]

    @property
    def parameters(self) -> dict[str, NDArray]:
        """Each member's, after the readings so far."""
        logs = self.timeline.marks[-1].logs
        return {
            name: value * np.exp(column)
            for (name, value), column in zip(self.model.values.items(), logs.T, strict=True)
        }

    def view(self, time: float) -> Any:
        return EnsembleView(self.prior, self.model, self.state_at(time))  # type: ignore[arg-type]

    def scenarios(self, key: Array, members: int, start: float, until: float) -> Scenarios:
        """Each is one of the ensemble's own members, so beyond their number they repeat."""
        prior, model, (first, last) = self.prior, self.model, sorted((start, until))
        steps = range(int(prior.steps(first)[0]), int(prior.steps(last)[0]) + 1)
        if len(steps) > LONGEST_SCENARIO:
            raise UserError(f"That is {len(steps)} cycles; at most {LONGEST_SCENARIO} are followed. Shorten it.")
        known = -math.inf if self.last_time is None else self.last_time
        times = np.unique([first, *(prior.origin + prior.dt * np.array(steps))])
        frames: list[NDArray] = []
        state: Any = None
        for index, time in enumerate(times.tolist()):
            if state is not None and index > 1 and times[index - 1] >= known:
                state = self.timeline.filter.coasted(prior, state, state.step + 1)
            else:
                state = self.state_at(time)
            frames.append(fields_of(state.members)[:, :2].reshape(len(model.logs), 2, -1).astype(np.float16))
        which = np.resize(generator(key).permutation(len(model.logs)), members)[:, None, None]

        def velocity(time: float, position: NDArray) -> NDArray:
            at, inside = np.interp(time, times, np.arange(len(times))), np.nan_to_num(position - prior.grid.corner)
            cells, weights = model.coarse.neighbours(inside)
            before, after = (frames[min(int(at) + k, len(frames) - 1)][which, :, cells] for k in (0, 1))
            found = np.einsum("mpkc,mpk->mpc", (1 - at % 1) * before.astype(float) + at % 1 * after, weights)
            return found + prior.grid.sample(model.offset[:2], inside.reshape(-1, 2)).reshape(position.shape)

        return velocity

    def _mark_arrays(self, index: int, mark: Any) -> dict[str, NDArray]:
        members = {
            name: values for name, values in jax.device_get(mark.members)._asdict().items() if values is not None
        }
        return prefixed(f"mark{index}", members | {"logs": mark.logs})

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        (settings, arrays), (model, own) = super().state(), self.model.state()
        return settings | {"solver": model}, arrays | prefixed("solver", own)

    @classmethod
    def _mark(cls, step: int | None, own: Mapping[str, NDArray], lookout: Lookout) -> Ensemble:
        members = State(*(own.get(name) for name in State._fields))  # type: ignore[arg-type]
        return Ensemble(step, members, own["logs"], own["noise"], lookout)

    @classmethod
    def _filter(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> EnsembleFilter:
        return EnsembleFilter(Model.from_state(settings["solver"], under("solver", arrays)))
