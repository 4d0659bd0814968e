"""Time and memory of a map from tracks alone, at N and 10 N readings: python benchmarks/estimate_scaling.py [N]

A hundred vehicles cross travelling eddies, and the longer log lasts ten times as long. They read too seldom for their
readings to be averaged. Each run is a fresh process that reads a CSV file, fits, checks itself and makes one field.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import t2f_jax

VEHICLES, STEP, NOISE = 100, 0.25, 0.02


def velocity(t: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """u + iv of forty waves, with a standard deviation of 1 in each component."""
    random, total = np.random.default_rng(0), np.zeros(np.shape(x), complex)
    for kx, ky, frequency, phase in random.standard_normal((40, 4)):
        total += (ky - 1j * kx) * np.cos(kx * x + ky * y + 0.5 * frequency * t + 9 * phase)
    return total / np.sqrt(20)


def write(path: Path, readings: int) -> None:
    random = np.random.default_rng(1)
    vehicle, step = np.divmod(np.arange(readings), readings // VEHICLES)
    rates, phases = random.uniform(0.05, 0.15, (2, VEHICLES)), random.uniform(0, 7, (2, VEHICLES))
    x, y = 8 * np.sin(rates[:, vehicle] * STEP * step + phases[:, vehicle])
    read = velocity(STEP * step, x, y) + NOISE * random.standard_normal((readings, 2)) @ (1, 1j)
    columns = {"vehicle": vehicle, "time": STEP * step, "x": x, "y": y, "u": read.real, "v": read.imag}
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.7g")


def measure(path: Path) -> tuple[float, float, float]:
    """CPU seconds, GiB at the peak, and the field's root mean square error."""
    estimate = t2f_jax.estimate  # imports the libraries
    start = time.process_time()
    field = estimate(path).field().sel(x=slice(-8, 8), y=slice(-8, 8))
    seconds = time.process_time() - start
    error = field.u.values + 1j * field.v.values - velocity(field.time.values, *np.meshgrid(field.x, field.y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return seconds, peak, float(np.sqrt(np.mean(abs(error) ** 2) / 2))


def main() -> None:
    count, results = int(sys.argv[1]) if sys.argv[1:] else 100_000, []
    print("| Readings | CPU seconds | Peak GiB | Error |\n|---|---|---|---|")
    for readings in count, 10 * count:
        with (
            tempfile.TemporaryDirectory() as scratch,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            path = Path(scratch) / "tracks.csv"
            pool.apply(write, (path, readings))
            results.append(pool.apply(measure, (path,)))
        print("| {:,} | {:.0f} | {:.2f} | {:.2f} |".format(readings, *results[-1]), flush=True)
    print("| Ratio | {:.1f} | {:.1f} | |".format(*np.divide(results[1], results[0])))


if __name__ == "__main__":
    main()
