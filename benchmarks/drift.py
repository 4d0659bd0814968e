"""Drift beside OpenDrift, as JSON: python benchmarks/drift.py [--peer=PYTHON] [--paths=100000]

PYTHON is an interpreter that has OpenDrift. Each time is that of a whole fresh process with no compilation cache. Both
sides follow the same points for 24 hours through the record of examples/bay.py, by RK4 with hourly steps and no coast.
From the example's tracks alone, a hundredth as many points have 100 members each.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
START, HOURS, MEMBERS = "2026-01-02T00:00", 24, 100
BOX = (-2.8, 50.32), (-2.3, 50.42)  # from which no path leaves the record
OURS = """
import datetime, sys, numpy, t2f_jax
points, output = numpy.load(sys.argv[1]), sys.argv[2]
paths = {estimator}.drift(*points, {start!r}, datetime.timedelta(hours={hours}), members={members})
numpy.save(output, [paths.x.values[:, 0].T, paths.y.values[:, 0].T])
"""


def timed(*command: Any) -> float:
    began = time.perf_counter()
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return time.perf_counter() - began


def metres(difference: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return 111_200 * np.hypot(difference[0] * np.cos(np.deg2rad(latitude)), difference[1])


def drift_vs_opendrift(peer: str, count: int, folder: Path) -> dict[str, float]:
    record = runpy.run_path(str(ROOT / "examples" / "bay.py"))["record"]()
    for name, direction in ("u", "eastward"), ("v", "northward"):
        record[name].attrs["standard_name"] = f"{direction}_sea_water_velocity"
    record.to_netcdf(currents := folder / "currents.nc")
    points, output = folder / "points.npy", folder / "paths.npy"

    def ours(arguments: str, start: str | None, count: int, members: int) -> float:
        np.save(points, np.random.default_rng(0).uniform(*BOX, (count, 2)).T)
        code = OURS.format(estimator=f"t2f_jax.estimate({arguments})", start=start, hours=HOURS, members=members)
        return timed(sys.executable, "-c", code, points, output)

    seconds = {"background": ours(f"background={str(currents)!r}, land='none'", START, count, 1)}
    paths = np.load(output)
    job = {"files": [str(currents)], "points": str(points), "start": START, "hours": HOURS, "windage": 0}
    job |= {"step": 3600 * HOURS / (paths.shape[1] - 1), "output": str(output)}
    seconds["opendrift"] = timed(peer, Path(__file__).with_name("opendrift_peer.py"), json.dumps(job))
    apart = metres(np.load(output) - paths[:, -1], paths[1, -1]) / metres(np.diff(paths, axis=1), paths[1, 1:]).sum(0)
    tracks = f"{str(ROOT / 'examples' / 'drifters.csv')!r}, drifting=True"
    seconds["tracks"] = ours(tracks, None, count // MEMBERS, MEMBERS)
    seconds["ten_times"] = ours(tracks, None, 10 * count // MEMBERS, MEMBERS)
    return {
        "paths": count,
        "drift_vs_opendrift": seconds["opendrift"] / seconds["background"],
        "largest_distance_over_length": float(apart.max()),
        "tracks_alone_vs_opendrift": seconds["opendrift"] / seconds["tracks"],
        "ten_times_the_paths": seconds["ten_times"] / seconds["tracks"],
        **{f"{name}_seconds": value for name, value in seconds.items()},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--paths", type=int, default=100_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(drift_vs_opendrift(options.peer, options.paths, Path(scratch)), indent=1))
