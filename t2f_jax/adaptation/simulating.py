"""Simulations that start from what the tracks say of the mean flow."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.flows.grid import Grid
from t2f_jax.solvers import march, regrid
from t2f_jax.solvers.case import Case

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
    state, advance = regrid.state_of(start, case), march.make_advance(case.problem())
    for interval in itertools.chain([lead], itertools.cycle(steps)):
        for piece in march.pieces(interval) or [0.0]:
            state, fields = advance(state, piece)
        frame = np.stack([fields[name] for name in "uvT" if name in fields])
        if not np.isfinite(frame).all():
            raise UserError(
                f"The simulation of {case} blew up, as its grid is too coarse. Raise --config.adapt.ny, or check the "
                "tracks' units."
            )
        yield frame
