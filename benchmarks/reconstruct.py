"""Reconstruction against the release fe5d15a: python benchmarks/reconstruct.py RELEASE WORKDIR

RELEASE is a checkout of that commit, and WORKDIR a trained work folder that it can open. Both sides reconstruct the
folder's track.csv, given as arrays: alone, and in a batch of tracks that end at different readings.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]


def _timed(work: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """The median wall and CPU seconds of a call."""
    samples = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        samples.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = map(statistics.median, zip(*samples, strict=True))
    return wall, cpu


def _measure(workdir: Path, count: int, output: Path) -> None:
    """One side, whose code is first on the path."""
    import t2f_jax

    warnings.simplefilter("ignore", t2f_jax.TrackWarning)
    model = t2f_jax.load(workdir)
    track = {name: column.to_numpy() for name, column in pd.read_csv(workdir / "track.csv").items()}
    length = len(track["time"])
    ends = length - np.arange(count) % max(length // 4, 1)
    tracks = [{name: values[:end] for name, values in track.items()} for end in ends]
    single, batch = model.reconstruct(track), model.reconstruct_batch(tracks)
    np.savez(
        output,
        code=str(Path(t2f_jax.__file__).resolve().parents[1]),
        single=_timed(lambda: model.reconstruct(track), 100),
        batch=_timed(lambda: model.reconstruct_batch(tracks), 3),
        fields=np.concatenate([result[name].values.ravel() for result in (single, batch) for name in sorted(result)]),
    )


def _run_side(code: Path, workdir: Path, count: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "side.npz"
        command = [sys.executable, str(Path(__file__).resolve()), "--side", str(workdir), str(count), str(output)]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(code)}, check=True)
        with np.load(output) as stored:
            side = dict(stored)
    if side["code"] != str(code):
        raise RuntimeError(f"The code in {side['code']} ran instead of that in {code}.")
    return side


def reconstruct_vs_release(release: Path, workdir: Path, count: int = 1000) -> dict[str, float]:
    """Each ratio is the release's time over ours, after loading and compiling. A batch has `count` tracks."""
    old, new = (_run_side(Path(code).resolve(), Path(workdir).resolve(), count) for code in (release, ROOT))
    np.testing.assert_allclose(new["fields"], old["fields"], rtol=1e-5, atol=1e-6)
    result = {}
    for name, key, tracks in (("reconstruct", "single", 1), ("reconstruct_batch", "batch", count)):
        wall, cpu = old[key] / new[key]
        result |= {f"{name}_ratio": wall, f"{name}_cpu_ratio": cpu}
        result |= {f"{name}_ms": 1e3 * new[key][0] / tracks, f"{name}_release_ms": 1e3 * old[key][0] / tracks}
    return {name: float(value) for name, value in result.items()}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--side"]:
        _measure(Path(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
    elif len(sys.argv) == 3:
        print(json.dumps(reconstruct_vs_release(*map(Path, sys.argv[1:])), indent=1))
    else:
        sys.exit(__doc__)
