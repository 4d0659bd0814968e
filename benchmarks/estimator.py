"""The cost of the estimator from a record: python benchmarks/estimator.py --workdir=runs/rb

The folder must hold a finished run with t2f_plus. The readings are those of its trial.
"""

import argparse
import itertools
import json
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import measuring
import numpy as np
import pandas as pd

import t2f_jax
from t2f_jax.pipeline.workdir import estimator_file

VEHICLES, ROUND = 8, 100


def instants(workdir: Path) -> Iterator[dict[str, np.ndarray]]:
    """One reading of each vehicle at a time, for ever: at its end the log begins again."""
    experiment, rom = (
        estimator_file.read_trial(workdir / "trial.h5"),
        estimator_file.read_rom(workdir / "estimator.h5")[0],
    )
    log, step = experiment.log, experiment.log.time[experiment.given[1]] - experiment.log.time[0]
    for count, row in enumerate(itertools.cycle(experiment.given)):
        x, y = log.position[row, :VEHICLES].T
        values = dict(zip(rom.channels, log.values[row, :VEHICLES].T, strict=True))
        yield {
            "vehicle": np.arange(VEHICLES),
            "time": np.full(VEHICLES, log.time[0] + count * step),
            "x": x,
            "y": y,
            **values,
        }


def against_t2f_plus(workdir: Path) -> dict[str, float]:
    model, estimator, readings = t2f_jax.load(workdir), t2f_jax.estimate(workdir=workdir), instants(workdir)
    track = {name: column.to_numpy() for name, column in pd.read_csv(workdir / "track.csv").items()}
    works = {
        "update_ms": lambda: [estimator.update(next(readings)) and None for _ in range(ROUND)],
        "reconstruct_ms": lambda: [model.reconstruct(track) and None for _ in range(ROUND)],
    }
    results = {name: 1e3 * seconds / ROUND for name, seconds in measuring.in_turns(works, 5).items()}
    results["field_ms"] = 1e3 * measuring.median(lambda: estimator.field() and None, 3)
    return results | {"update_over_reconstruct": results["update_ms"] / results["reconstruct_ms"]}


def stream(workdir: Path, updates: int) -> tuple[float, float]:
    """Seconds, and the bytes that the estimator holds at the end: JAX's arrays, and what its last updates kept."""
    before = sum(array.nbytes for array in jax.live_arrays())
    estimator, readings = t2f_jax.estimate(workdir=workdir), instants(workdir)
    began = time.perf_counter()
    for each in itertools.islice(readings, updates):
        estimator.update(each)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    for each in itertools.islice(readings, 10):  # each update copies all the readings that are kept
        estimator.update(each)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return seconds, held + sum(array.nbytes for array in jax.live_arrays()) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, required=True)
    parser.add_argument("--updates", type=int, default=500, help="in the shorter log")
    options = parser.parse_args()
    results: dict[str, Any] = against_t2f_plus(options.workdir)
    (short, small), (long, large) = (stream(options.workdir, n * options.updates) for n in (1, 10))
    results |= {"ten_times_the_log": {"time": long / short, "memory": large / small, "megabytes": large / 1e6}}
    seconds = json.loads((options.workdir / "metrics.json").read_text())["seconds"]
    print(
        json.dumps(
            results | {"fit_over_training_t2f_plus": seconds["fit_estimator"] / seconds["train_t2f_plus"]}, indent=1
        )
    )


if __name__ == "__main__":
    main()
