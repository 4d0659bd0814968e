"""The coarse solver, and the term that corrects its drift. That term is learned from a finer record."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import ndimage

from t2f_jax.assimilation.kalman.model import from_keys, to_keys
from t2f_jax.core import fusion
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid
from t2f_jax.physics.solver import restart, time_stepping
from t2f_jax.physics.solver.boundaries import Boundaries, Side
from t2f_jax.physics.solver.projection import Fluid, Problem, State, make_projection, make_step

CYCLE = 10  # coarse cells that a speed of 1 crosses between two analyses
STIRRING = 0.06  # of the flow's own fluctuations, in the members' noise: the true flow is not the simulated one

# By field, its key in a file. Released files hold these keys, so they never change.
ARRAY_KEYS = {
    "slopes": "slopes",
    "logs": "logs",
    "offset": "offset",
    "finer": "finer",
    "noise": "noise",
    "widening": "widening",
}
CORRECTION_KEYS = {"mean": "mean", "bias": "bias", "weights": "weights", "left": "left"}
MEMBER_KEYS = {"u": "u", "v": "v", "p": "p", "T": "T"}  # also of the boundary conditions
PROBLEM_KEYS = {"viscosity": "viscosity", "diffusivity": "diffusivity", "upwind": "upwind"}
PROBLEM_PAIR_KEYS = {"shape": "shape", "size": "size"}
PROBLEM_ARRAY_KEYS = {"free": "free", "friction": "friction"}  # followed by 0 for u and 1 for v
SIDE_KEYS = {"sign": "sign", "offset": "offset"}


class Correction(NamedTuple):
    """After a cycle, each channel gains bias + weights · (a, a_xx, a_yy), where a is its departure from `mean`."""

    mean: Float[AnyArray, "channel y x"]
    bias: Float[AnyArray, "channel y x"]
    weights: Float[AnyArray, "channel 3"]
    left: Float[AnyArray, "sample channel y x"]  # the members draw their noise from these: what was left


def _features(departure: AnyArray) -> Array:
    padded = jnp.pad(departure, ((0, 0), (1, 1), (1, 1)), "edge")
    across, up = jnp.diff(padded[:, 1:-1], 2, axis=2), jnp.diff(padded[:, :, 1:-1], 2, axis=1)
    return jnp.stack([departure, across, up], 1)


def drift(correction: Correction, fields: Array) -> Float[Array, "channel y x"]:
    return correction.bias + jnp.einsum("ck,ckyx->cyx", correction.weights, _features(fields - correction.mean))


def nudged(problem: Problem, state: State, change: Float[Array, "channel y x"]) -> State:
    """Plus a change at the cells' centres, less its divergence."""
    u, v = restart.on_faces(change, problem.u.x is None)
    u, v, _ = make_projection(problem)(state.u + problem.free[0] * u, state.v + problem.free[1] * v)
    return State(u, v, state.p, None if state.T is None else state.T + change[2])


def advanced(problem: Problem, state: State, duration: Array | float, logs: Array) -> State:
    """With no correction, and the viscosity and diffusivity of `problem` multiplied by exp(`logs`)."""
    fluid, step = (
        Fluid(problem.viscosity * jnp.exp(logs[0]), problem.diffusivity * jnp.exp(logs[1])),
        make_step(problem),
    )
    (dy, dx), spreading = problem.spacing, jnp.maximum(*fluid)
    rate = 1.2 / time_stepping.stable_step(state, dataclasses.replace(problem, viscosity=0.0, diffusivity=0.0))
    count = jnp.nan_to_num(
        jnp.ceil(duration * (rate + 4 * spreading * (dx**-2 + dy**-2) / time_stepping.DIFFUSION_LIMIT))
    )
    return jax.lax.fori_loop(0, count.astype(int), lambda _, s: step(s, duration / count, fluid), state)


def member_arrays(members: State, prefix: str = "") -> dict[str, NDArray]:
    return {key: np.asarray(a) for key, a in to_keys(members, MEMBER_KEYS, prefix).items() if a is not None}


def read_members(arrays: Mapping[str, Any], prefix: str = "") -> State:
    return State(**{field: arrays[prefix + key] for field, key in MEMBER_KEYS.items() if prefix + key in arrays})


def _problem_state(problem: Problem) -> tuple[dict[str, Any], dict[str, NDArray]]:
    settings = to_keys(problem, PROBLEM_KEYS | PROBLEM_PAIR_KEYS)
    for key, edges in to_keys(problem, MEMBER_KEYS).items():
        settings[key] = edges and {
            axis: sides and [to_keys(side, SIDE_KEYS) for side in sides]
            for axis, sides in (("y", edges.y), ("x", edges.x))
        }
    pairs = to_keys(problem, PROBLEM_ARRAY_KEYS)
    return settings, {f"{key}{k}": values for key, pair in pairs.items() for k, values in enumerate(pair or ())}


def _read_problem(settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Problem:
    def sides(stored: Any) -> Any:
        return stored and tuple(Side(**from_keys(side, SIDE_KEYS)) for side in stored)

    fields = from_keys(settings, PROBLEM_KEYS)
    fields |= {field: tuple(pair) for field, pair in from_keys(settings, PROBLEM_PAIR_KEYS).items()}
    for field, edges in from_keys(settings, MEMBER_KEYS).items():
        fields[field] = edges and Boundaries(y=sides(edges["y"]), x=sides(edges["x"]))
    for field, key in PROBLEM_ARRAY_KEYS.items():
        fields[field] = (arrays[f"{key}0"], arrays[f"{key}1"]) if f"{key}0" in arrays else None
    return Problem(**fields)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Attributes:
    problem: coarse, with the parameters at their expected `values`.
    start, logs: the members before anything is read, and the log of their parameters over `values`.
    slopes: how the logs of the viscosity and the diffusivity change with the log of each parameter.
    offset, finer: on the record's grid, the mean and the variance of what the coarse one cannot hold.
    noise: the sensors' standard deviation, unless the user gives it.
    widening: by channel, the factor on the error bars.
    """

    problem: Problem
    values: dict[str, float]
    slopes: Float[NDArray, "parameter 2"]
    cycle: float
    correction: Correction
    start: State
    logs: Float[NDArray, "member parameter"]
    offset: Float[NDArray, "channel y x"]
    finer: Float[NDArray, "channel y x"]
    noise: Float[NDArray, " channel"]
    widening: Float[NDArray, " channel"]

    @functools.cached_property
    def coarse(self) -> Grid:
        return Grid.from_axes(*self.problem.centres)

    @functools.cached_property
    def forward(self) -> Callable[[State, AnyArray, Array, AnyArray], tuple[State, Array]]:
        """(members, their log parameters, a key, a share of a cycle) -> the members then, and their fields."""

        @functools.partial(jax.jit, compiler_options=fusion.options())
        def forward(
            correction: Correction, members: State, logs: Array, key: Array, share: Array
        ) -> tuple[State, Array]:
            def one(parts: tuple[State, Array, Array]) -> tuple[State, Array]:
                state = advanced(self.problem, parts[0], share * self.cycle, parts[1] @ self.slopes)
                state = nudged(self.problem, state, share * (drift(correction, restart.at_centres(state)) + parts[2]))
                return state, restart.at_centres(state)

            noise = jax.random.choice(key, correction.left, (len(logs),))
            return jax.lax.map(one, (members, logs, noise - noise.mean(0, keepdims=True)))  # faster than vmap on a CPU

        return functools.partial(forward, jax.device_put(self.correction))

    @functools.cached_property
    def nudge(self) -> Callable[[State, AnyArray], State]:
        """`nudged`, for each member."""
        return jax.jit(lambda *both: jax.lax.map(lambda pair: nudged(self.problem, *pair), both))

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        problem, arrays = _problem_state(self.problem)
        arrays |= to_keys(self, ARRAY_KEYS) | member_arrays(self.start, "start_")
        settings = {"problem": problem, "values": self.values, "cycle": self.cycle}
        return settings, arrays | to_keys(self.correction, CORRECTION_KEYS)

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "Model":
        return cls(
            problem=_read_problem(settings["problem"], arrays),
            values=dict(settings["values"]),
            cycle=settings["cycle"],
            correction=Correction(**from_keys(arrays, CORRECTION_KEYS)),
            start=read_members(arrays, "start_"),
            **from_keys(arrays, ARRAY_KEYS),
        )


def learned(
    problem: Problem, template: State, cycle: float, pairs: Iterable[Float[NDArray, "2 channel y x"]]
) -> tuple[Correction, NDArray, NDArray]:
    """The correction, `offset` and `finer`, by least squares on pairs of fine frames that are a cycle apart."""

    @functools.partial(jax.jit, compiler_options=fusion.options())
    def forecast(pair: Array) -> tuple[Array, Array]:
        before, after = (restart.placed(fields, template, problem) for fields in pair)
        return restart.at_centres(advanced(problem, before, cycle, jnp.zeros(2))), restart.at_centres(after)

    found, total, squares = [], np.zeros(()), np.zeros(())
    for pair in pairs:
        found.append(jax.device_get(forecast(restart.resized(pair, problem.shape))))
        lost = np.nan_to_num(pair[1] - restart.resized(found[-1][1], pair.shape[-2:]))
        total, squares = total + lost, squares + lost**2
    ours, true = np.swapaxes(found, 0, 1)
    mean, bias = ours.mean(0), (true - ours).mean(0)
    features = np.asarray(jax.vmap(_features)(ours - mean))
    gram, pull = np.einsum("nckyx,ncjyx->ckj", features, features), np.einsum("nckyx,ncyx->ck", features, true - ours)
    weights = np.array([np.linalg.lstsq(*system, rcond=1e-6)[0] for system in zip(gram, pull, strict=True)])
    left = true - ours - bias - np.einsum("ck,nckyx->ncyx", weights, features)
    offset = total / len(found)
    finer = ndimage.gaussian_filter(np.maximum(squares / len(found) - offset**2, 0), (0, 2, 4))
    return (
        Correction(mean, bias, weights, left + STIRRING * (ours - mean)),
        offset.astype(np.float32),
        finer.astype(np.float32),
    )
