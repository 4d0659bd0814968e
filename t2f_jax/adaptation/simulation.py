"""Simulations that start from what the tracks say of the mean flow, and the coarse solver that is fitted to one."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.enkf import model
from t2f_jax.assimilation.enkf.model import Model
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.io.record import Record
from t2f_jax.physics.solver import restart, time_stepping
from t2f_jax.physics.solver.projection import Case

SMALLEST = 32  # cells across, and the step between the grids that are used


def at(case: Case, values: Mapping[str, float], most_ny: int) -> Case:
    """`case` with other parameters, on a grid that about resolves them but has at most `most_ny` cells across."""
    case = dataclasses.replace(case, **values)
    ny = SMALLEST * max(math.ceil(0.9 * case.resolving_ny() / SMALLEST), 1)
    return dataclasses.replace(case, ny=min(ny, most_ny))


def grid_of(case: Case) -> Grid:
    return Grid.from_axes(*case.problem().centres)


def frames(
    case: Case, start: Float[NDArray, "channel y x"], lead: float, *steps: float
) -> Iterator[Float[NDArray, "channel y x"]]:
    """Fields without end: `lead` after the start, and then after each of `steps` in turn."""
    state, advance = restart.state_of(start, case), time_stepping.make_advance(case.problem())
    for interval in itertools.chain([lead], itertools.cycle(steps)):
        for piece in time_stepping.pieces(interval) or [0.0]:
            state, fields = advance(state, piece)
        frame = np.stack([fields[name] for name in "uvT" if name in fields])
        if not np.isfinite(frame).all():
            raise UserError(
                f"The simulation of {case} blew up, as its grid is too coarse. Raise --config.adapt.ny, or check the "
                "tracks' units."
            )
        yield frame


PAIRS = 96  # of frames, behind the correction


def _exponents(case: Case, name: str) -> list[float]:
    """Both coefficients are powers of each parameter."""
    old, new = case.equations, dataclasses.replace(case, **{name: math.e * getattr(case, name)}).equations
    return [
        math.log(new.viscosity / old.viscosity),
        math.log(new.diffusivity / old.diffusivity) if old.diffusivity else 0,
    ]


def fit(
    case: Case, record: Record, log_stds: Mapping[str, float], members: int, noise: NDArray, random: np.random.Generator
) -> Model:
    """`case` is coarse. `log_stds` names the parameters in the state, each with the standard deviation of its log."""
    problem = dataclasses.replace(case.problem(), upwind=True)  # central differences ring on a grid this coarse
    stride = int(np.clip(round(model.CYCLE * min(problem.spacing) / record.frame_dt), 1, record.frames // 8))
    template, cycle = case.first_state(jax.random.key(0)), stride * record.frame_dt

    def frames(first: int, count: int) -> NDArray:
        return record.read(range(first, first + count * stride, stride), record.channels).swapaxes(0, 1)

    firsts = np.linspace(0, record.frames - 2 * stride, PAIRS).astype(int)
    correction, subgrid_mean, subgrid_variance = model.fit_correction(
        problem, template, cycle, (frames(first, 2) for first in firsts)
    )
    starts = [restart.resized(frames(k, 1)[0], problem.shape) for k in np.linspace(0, firsts[-1], members).astype(int)]
    start = jax.jit(jax.vmap(lambda fields: restart.placed(fields, template, problem)))(np.array(starts))
    log_parameters = random.standard_normal((members, len(log_stds)))
    return Model(
        problem=problem,
        values={name: getattr(case, name) for name in log_stds},
        exponents=np.array([_exponents(case, name) for name in log_stds], np.float32).reshape(-1, 2),
        cycle=cycle,
        correction=correction,
        start=jax.device_get(start),
        log_parameters=(log_parameters - log_parameters.mean(0)) * list(log_stds.values()),
        subgrid_mean=subgrid_mean,
        subgrid_variance=subgrid_variance,
        noise=noise,
        inflation=np.ones(len(noise)),
    )
