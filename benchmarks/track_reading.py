"""CPU time and peak memory of read_tracks at N and 10 N fixes: python benchmarks/track_reading.py [N]

The logs hold the dates and positions of 100 drifters, with 5 m of noise. Each is read with drifting=True in a fresh
process, after a warm-up that loads the libraries.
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

DRIFTERS = 100


def fleet(count: int) -> pd.DataFrame:
    step, drifter = np.divmod(np.arange(count), DRIFTERS)
    noise = np.random.default_rng(0).normal(0, 5 / 111e3, (2, count))
    angle = step / 700 + drifter
    return pd.DataFrame(
        {
            "buoy": drifter,
            "time": pd.Timestamp("2024") + pd.to_timedelta(60 * step, "s"),
            "lon": (0.1 * drifter + 0.1 * np.cos(angle) + noise[0]).round(6),
            "lat": (10 + 0.1 * np.sin(angle) + noise[1]).round(6),
        }
    )


def write(count: int, path: Path) -> None:
    fleet(count).to_csv(path, index=False)


def measure(count: int, path: Path | None) -> tuple[float, float]:
    t2f_jax.read_tracks(fleet(1000), drifting=True)
    source = path or fleet(count)
    start = time.process_time()
    t2f_jax.read_tracks(source, drifting=True)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(count: int) -> None:
    print("| Source | Fixes | Seconds | Ratio | Peak MB | Ratio |\n|---|---|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for name, path in (("DataFrame", None), ("CSV", Path(folder) / "fleet.csv")):
            measurements = []
            for size in (count, 10 * count):
                if path:
                    pool.apply(write, (size, path))
                measurements.append(pool.apply(measure, (size, path)))
            (t, m), (big_t, big_m) = measurements
            print(
                f"| {name} | {count:,} and {10 * count:,} | {t:.2f}, {big_t:.2f} | {big_t / t:.1f} "
                f"| {m:.0f}, {big_m:.0f} | {big_m / m:.1f} |"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
