"""What the benchmarks share."""

import importlib.util
import os
import shutil
import statistics
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.benchmark.timing import once
from t2f_jax.core.workers import cores

CORES = len(cores())


class MissingPeer(Exception):
    """Says what to install."""


def require(install: str, modules: tuple[str, ...] = (), programs: tuple[str, ...] = ()) -> None:
    if not all(map(importlib.util.find_spec, modules)) or not all(map(shutil.which, programs)):
        raise MissingPeer(install)


def median(work: Callable[[], Any], repeats: int) -> float:
    """Seconds, after one call that is not counted."""
    once(work)
    return statistics.median(once(work)[0] for _ in range(repeats))


def in_turns(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds of each. Taking turns spreads a busy machine's slow spells over all of them.

    The first two rounds are not counted: the heap is still growing then, and new pages are slow.
    """
    seconds = [{name: once(work)[0] for name, work in works.items()} for _ in range(2 + rounds)]
    return {name: statistics.median(row[name] for row in seconds[2:]) for name in works}


def distance(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def agreement(peer: np.ndarray, ours: np.ndarray, start: np.ndarray) -> dict[str, float]:
    """Two solvers that began from one state must end much closer to each other than to that state."""
    distances = {"peer_from_ours": distance(peer, ours), "start_from_ours": distance(start, ours)}
    if not distances["peer_from_ours"] < 0.5 * distances["start_from_ours"]:
        raise RuntimeError(f"the peer computes something else: {distances}")
    return distances


def command(arguments: list[str], folder: Path, ranks: int = 0) -> str:
    launcher = ["mpirun", "--oversubscribe", "-n", str(ranks)] if ranks else []
    if ranks and os.geteuid() == 0:
        launcher.append("--allow-run-as-root")
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    done = subprocess.run([*launcher, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments[0]} failed:\n{done.stdout[-1500:]}{done.stderr[-1500:]}")
    return done.stdout
