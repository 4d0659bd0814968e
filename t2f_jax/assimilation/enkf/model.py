"""The coarse solver, and the term that corrects its bias. That term is learned from a finer record."""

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
    "exponents": "slopes",
    "log_parameters": "logs",
    "subgrid_mean": "offset",
    "subgrid_variance": "finer",
    "noise": "noise",
    "inflation": "widening",
}
CORRECTION_KEYS = {"mean": "mean", "bias": "bias", "weights": "weights", "residuals": "left"}
MEMBER_KEYS = {"u": "u", "v": "v", "p": "p", "T": "T"}  # also of the boundary conditions
PROBLEM_KEYS = {"viscosity": "viscosity", "diffusivity": "diffusivity", "upwind": "upwind"}
PROBLEM_PAIR_KEYS = {"shape": "shape", "size": "size"}
PROBLEM_ARRAY_KEYS = {"free": "free", "friction": "friction"}  # followed by 0 for u and 1 for v
SIDE_KEYS = {"sign": "sign", "offset": "offset"}


class Correction(NamedTuple):
    """After a cycle, each channel gains bias + weights · (a, a_xx, a_yy), where a is its anomaly about `mean`."""

    mean: Float[AnyArray, "channel y x"]
    bias: Float[AnyArray, "channel y x"]
    weights: Float[AnyArray, "channel 3"]
    residuals: Float[AnyArray, "sample channel y x"]  # the members draw their noise from these


def _predictors(anomaly: AnyArray) -> Array:
    padded = jnp.pad(anomaly, ((0, 0), (1, 1), (1, 1)), "edge")
    across, up = jnp.diff(padded[:, 1:-1], 2, axis=2), jnp.diff(padded[:, :, 1:-1], 2, axis=1)
    return jnp.stack([anomaly, across, up], 1)


def model_error(correction: Correction, fields: Array) -> Float[Array, "channel y x"]:
    return correction.bias + jnp.einsum(
        "ck,ckyx->cyx", correction.weights, _predictors(fields - correction.mean), precision="highest"
    )


def add_increment(problem: Problem, state: State, increment: Float[Array, "channel y x"]) -> State:
    """The state plus an increment at the cells' centres, less its divergence."""
    u, v = restart.on_faces(increment, problem.u.x is None)
    u, v, _ = make_projection(problem)(state.u + problem.free[0] * u, state.v + problem.free[1] * v)
    return State(u, v, state.p, None if state.T is None else state.T + increment[2])


def integrate(problem: Problem, state: State, duration: Array | float, log_parameters: Array) -> State:
    """Runs the uncorrected solver, with the viscosity and diffusivity multiplied by exp(`log_parameters`)."""
    fluid, step = (
        Fluid(problem.viscosity * jnp.exp(log_parameters[0]), problem.diffusivity * jnp.exp(log_parameters[1])),
        make_step(problem),
    )
    (dy, dx), diffusion = problem.spacing, jnp.maximum(*fluid)
    rate = 1.2 / time_stepping.stable_step(state, dataclasses.replace(problem, viscosity=0.0, diffusivity=0.0))
    count = jnp.nan_to_num(
        jnp.ceil(duration * (rate + 4 * diffusion * (dx**-2 + dy**-2) / time_stepping.DIFFUSION_LIMIT))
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
    """The solver that carries the members on.

    Attributes:
      problem: coarse, with the parameters at their expected `values`.
      start, log_parameters: the members before any observation, and the log of their parameters over `values`.
      exponents: the powers of each parameter to which the viscosity and the diffusivity are proportional.
      subgrid_mean, subgrid_variance: on the record's grid, of what the coarse one cannot hold.
      noise: the sensors' standard deviation, unless the user gives it.
      inflation: by channel, the factor on the error bars.
    """

    problem: Problem
    values: dict[str, float]
    exponents: Float[NDArray, "parameter 2"]
    cycle: float
    correction: Correction
    start: State
    log_parameters: Float[NDArray, "member parameter"]
    subgrid_mean: Float[NDArray, "channel y x"]
    subgrid_variance: Float[NDArray, "channel y x"]
    noise: Float[NDArray, " channel"]
    inflation: Float[NDArray, " channel"]

    @functools.cached_property
    def coarse(self) -> Grid:
        return Grid.from_axes(*self.problem.centres)

    @functools.cached_property
    def forward(self) -> Callable[[State, AnyArray, Array, AnyArray], tuple[State, Array]]:
        """(members, their log parameters, a key, a share of a cycle) -> the members then, and their fields."""

        @functools.partial(jax.jit, compiler_options=fusion.options())
        def forward(
            correction: Correction, members: State, log_parameters: Array, key: Array, fraction: Array
        ) -> tuple[State, Array]:
            def one(parts: tuple[State, Array, Array]) -> tuple[State, Array]:
                state = integrate(
                    self.problem,
                    parts[0],
                    fraction * self.cycle,
                    jnp.matmul(parts[1], self.exponents, precision="highest"),
                )
                state = add_increment(
                    self.problem, state, fraction * (model_error(correction, restart.at_centres(state)) + parts[2])
                )
                return state, restart.at_centres(state)

            noise = jax.random.choice(key, correction.residuals, (len(log_parameters),))
            return jax.lax.map(
                one, (members, log_parameters, noise - noise.mean(0, keepdims=True))
            )  # faster than vmap on a CPU

        return functools.partial(forward, jax.device_put(self.correction))

    @functools.cached_property
    def add_increments(self) -> Callable[[State, AnyArray], State]:
        """`add_increment`, for each member."""
        return jax.jit(lambda *both: jax.lax.map(lambda pair: add_increment(self.problem, *pair), both))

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


def fit_correction(
    problem: Problem, template: State, cycle: float, pairs: Iterable[Float[NDArray, "2 channel y x"]]
) -> tuple[Correction, NDArray, NDArray]:
    """The correction and the subgrid mean and variance, by least squares on pairs of fine frames a cycle apart."""

    @functools.partial(jax.jit, compiler_options=fusion.options())
    def forecast(pair: Array) -> tuple[Array, Array]:
        before, after = (restart.placed(fields, template, problem) for fields in pair)
        return restart.at_centres(integrate(problem, before, cycle, jnp.zeros(2))), restart.at_centres(after)

    forecasts, total, squares = [], np.zeros(()), np.zeros(())
    for pair in pairs:
        forecasts.append(jax.device_get(forecast(restart.resized(pair, problem.shape))))
        subgrid = np.nan_to_num(pair[1] - restart.resized(forecasts[-1][1], pair.shape[-2:]))
        total, squares = total + subgrid, squares + subgrid**2
    coarse, true = np.swapaxes(forecasts, 0, 1)
    mean, bias = coarse.mean(0), (true - coarse).mean(0)
    predictors = np.asarray(jax.vmap(_predictors)(coarse - mean))
    gram, moment = (
        np.einsum("nckyx,ncjyx->ckj", predictors, predictors),
        np.einsum("nckyx,ncyx->ck", predictors, true - coarse),
    )
    weights = np.array([np.linalg.lstsq(*system, rcond=1e-6)[0] for system in zip(gram, moment, strict=True)])
    residuals = true - coarse - bias - np.einsum("ck,nckyx->ncyx", weights, predictors)
    subgrid_mean = total / len(forecasts)
    subgrid_variance = ndimage.gaussian_filter(np.maximum(squares / len(forecasts) - subgrid_mean**2, 0), (0, 2, 4))
    return (
        Correction(mean, bias, weights, residuals + STIRRING * (coarse - mean)),
        subgrid_mean.astype(np.float32),
        subgrid_variance.astype(np.float32),
    )
