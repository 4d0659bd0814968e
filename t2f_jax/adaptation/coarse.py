"""The coarse solver with its learned correction, from a finer simulation at the estimated parameters."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import NDArray

from t2f_jax.estimation.solver import model
from t2f_jax.estimation.solver.model import Model
from t2f_jax.flows.record import Record
from t2f_jax.solvers import regrid
from t2f_jax.solvers.case import Case

PAIRS = 96  # of frames, behind the correction


def _slopes(case: Case, name: str) -> list[float]:
    """Both coefficients are powers of each parameter."""
    old, new = case.equations, dataclasses.replace(case, **{name: math.e * getattr(case, name)}).equations
    return [
        math.log(new.viscosity / old.viscosity),
        math.log(new.diffusivity / old.diffusivity) if old.diffusivity else 0,
    ]


def fit(
    case: Case, record: Record, doubts: Mapping[str, float], members: int, noise: NDArray, random: np.random.Generator
) -> Model:
    """`case` is coarse. `doubts` names the parameters in the state, each with the standard deviation of its log."""
    problem = dataclasses.replace(case.problem(), upwind=True)  # central differences ring on a grid this coarse
    stride = int(np.clip(round(model.CYCLE * min(problem.spacing) / record.frame_dt), 1, record.frames // 8))
    template, cycle = case.first_state(jax.random.key(0)), stride * record.frame_dt

    def frames(first: int, count: int) -> NDArray:
        return record.read(range(first, first + count * stride, stride), record.channels).swapaxes(0, 1)

    firsts = np.linspace(0, record.frames - 2 * stride, PAIRS).astype(int)
    correction, offset, finer = model.learned(problem, template, cycle, (frames(first, 2) for first in firsts))
    starts = [regrid.resized(frames(k, 1)[0], problem.shape) for k in np.linspace(0, firsts[-1], members).astype(int)]
    start = jax.jit(jax.vmap(lambda fields: regrid.placed(fields, template, problem)))(np.array(starts))
    logs = random.standard_normal((members, len(doubts)))
    return Model(
        problem=problem,
        values={name: getattr(case, name) for name in doubts},
        slopes=np.array([_slopes(case, name) for name in doubts], np.float32).reshape(-1, 2),
        cycle=cycle,
        correction=correction,
        start=jax.device_get(start),
        logs=(logs - logs.mean(0)) * list(doubts.values()),
        offset=offset,
        finer=finer,
        noise=noise,
        widening=np.ones(len(noise)),
    )
