"""The stored, settled state of the default convection. `python -m t2f_jax.pipeline.settling FILE` makes it."""

import collections
import importlib.resources
import sys
from pathlib import Path

import jax
import numpy as np

from t2f_jax.configs import derive, loading
from t2f_jax.core import console, storage
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.projection import State

SEED = 7
# (cells across, time units). The flow is turned the right way after the first leg. The speed of the rolls settles in
# the second. The mean temperature settles to another level on each grid, so the last is on the full one.
LEGS = ((128, 100.0), (128, 1400.0), (256, 700.0))


def stored(name: str) -> State:
    with (importlib.resources.files("t2f_jax.configs") / name).open("rb") as file, np.load(file) as arrays:
        return State(*(arrays[field].astype(np.float32) for field in State._fields))


def write(path: Path, state: State) -> None:
    """At half the resolution and in half precision: the spin-up restores the detail."""
    small = {field: np.asarray(values, np.float16) for field, values in time_stepping.halved(state)._asdict().items()}
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **small)  # type: ignore[arg-type]


def moves() -> list[time_stepping.Move]:
    return [*time_stepping.schedule(list(LEGS[:1]), 1, 0.0), *time_stepping.schedule(list(LEGS[1:]), 0, 0.0)]


def main(path: Path) -> None:
    states = time_stepping.follow(derive.case(loading.load("rb")), jax.random.key(SEED), moves())
    with console.progress("settle", len(moves())) as bar:
        ((state, _),) = collections.deque((each for each in states if bar.update() or True), 1)
    write(path, state)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
