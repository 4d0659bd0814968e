"""The solver, the swimmers and drift, each as a run or a user calls it, on a flow that needs no data."""

import warnings
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.api.estimator import estimate
from t2f_jax.benchmark.timing import Timer, once
from t2f_jax.configs import derive
from t2f_jax.core import fusion
from t2f_jax.core.errors import TrackWarning, UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io.record_statistics import Overview
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.projection import State, make_step
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Flow, Navigation

SOLVER_STEPS = 20  # in one call
ITERATIONS = 50  # of SAC in one call, as in a run
FRAMES, CELLS = 64, 64  # of the swimmers' flow; the cells are across its height
MEMBERS = 100


def _eddies(time: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """(u, v) of a row of swaying eddies, each of size 1 and speed 1."""
    phase = np.pi * (x + 0.2 * np.sin(time))
    return np.stack([-np.sin(phase) * np.cos(np.pi * y), np.cos(phase) * np.sin(np.pi * y)])


def solver(config: ConfigDict, timer: Timer) -> dict[str, Any]:
    """Time steps on the config's grid, on one device. A step costs the same whatever the flow is doing."""
    case = derive.case(config)
    problem, state = case.problem(), time_stepping.start(case, jax.random.key(0), None)
    step, (ny, nx) = make_step(problem), problem.shape

    def advance(state: State) -> State:
        return jax.lax.fori_loop(
            0, SOLVER_STEPS, lambda _, old: step(old, time_stepping.stable_step(old, problem)), state.promote()
        )

    compiling, program = once(lambda: jax.jit(advance, compiler_options=fusion.options()).lower(state).compile())
    if not np.isfinite(program(state).u).all():
        raise UserError(f"The flow blew up on the grid with {ny} cells across. Raise flow.ny.")
    timing = timer("solver", lambda: program(state))
    rate = SOLVER_STEPS / timing["seconds"]
    return timing | {
        "compile_seconds": compiling,
        "per_second": rate,
        "unit": "time steps",
        "cells": [nx, ny],
        "cell_steps_per_second": rate * nx * ny,
    }


def _environment(config: ConfigDict) -> Navigation:
    width, height = derive.simulated_domain(config)[0].size
    cell = height / CELLS
    grid = Grid(cell / 2, cell / 2, cell, cell, round(width / cell), CELLS)
    x, y = np.moveaxis(grid.centres / height, -1, 0)
    velocity = config.swimmer.speed * _eddies(np.arange(FRAMES)[:, None, None] / 4, x, y).astype(np.float32)
    statistics = Overview(velocity.mean(1), np.ones(x.shape), np.zeros(2), np.ones(2), velocity, 1, 1)
    world = derive.world(config, grid, statistics)
    flow = Flow(velocity, world.solid, Interpolator((cell, cell)), FRAMES / 2 / world.task.max_steps)  # type: ignore[arg-type]
    return jax.device_put(Navigation(flow, world.start, world.target, world.task, FRAMES / 2 - 1))


def swimmer(config: ConfigDict, timer: Timer) -> dict[str, Any]:
    """The vmapped swimmers act, and SAC learns from them, on one device."""
    settings = sac.Settings(**{name: value for name, value in config.agent.items() if name != "iterations"})
    environment, key = _environment(config), jax.random.key(0)
    state = sac.init(settings, environment, key)
    compiling, program = once(lambda: sac.train.lower(settings, environment, state, key, ITERATIONS).compile())

    def work() -> sac.State:
        nonlocal state
        state, _ = program(environment, state, key)
        return state

    timing = timer("swimmer", work)
    return timing | {
        "compile_seconds": compiling,
        "per_second": ITERATIONS * settings.environments * environment.task.hold / timing["seconds"],
        "unit": "swimmer steps",
        "swimmers": settings.environments,
        "updates_per_second": ITERATIONS * settings.updates / timing["seconds"],
    }


def drift(config: ConfigDict, timer: Timer) -> dict[str, Any]:
    """`Estimator.drift` from tracks alone, on this host's devices. Compiling is the first call less a usual one."""
    random, points = np.random.default_rng(0), config.samples.test_tracks
    time, vehicle = np.tile(np.linspace(0, 1, 20), 12), np.repeat(np.arange(12), 20)
    centre, angle = random.uniform(0.2, 0.8, (2, 12))[:, vehicle], 4 * time + vehicle
    x, y = centre + 0.15 * np.stack([np.cos(angle), np.sin(angle)])
    u, v = 0.3 * _eddies(time, x, y) + random.normal(0, 0.003, (2, len(time)))
    start = random.uniform(0.3, 0.7, (2, points))
    with warnings.catch_warnings(action="ignore", category=TrackWarning):
        estimator = estimate({"vehicle": vehicle, "time": time, "x": x, "y": y, "u": u, "v": v})

        def work() -> int:
            return estimator.drift(start[0], start[1], 0.0, 1.0, MEMBERS).sizes["time"] - 1

        first, steps = once(work)
        timing = timer("drift", work)
    return timing | {
        "compile_seconds": max(first - timing["seconds"], 0.0),
        "per_second": points * MEMBERS * steps / timing["seconds"],
        "unit": "particle steps",
        "particles": points * MEMBERS,
    }
