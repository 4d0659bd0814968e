"""Whole commands, each in a process of its own and with no compiled programs cached."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
# What --mode=reconstruct does, but for its picture.
FROM_PYTHON = "import sys, t2f_jax; t2f_jax.load(sys.argv[1]).reconstruct_along(sys.argv[2]).to_netcdf(sys.argv[3])"
ROWS = 100  # of the short track


def _seconds(arguments: Sequence[object]) -> float:
    with tempfile.TemporaryDirectory() as cache:
        settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(ROOT)}
        began = time.perf_counter()
        subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, env=settings, check=True, stdout=sys.stderr)
        return time.perf_counter() - began


def quick_start(workdir: Path) -> dict[str, float]:
    """The median seconds of --mode=reconstruct on a short track, and of the same from Python."""
    with tempfile.TemporaryDirectory() as name:
        workdir, track, output = workdir.absolute(), Path(name) / "track.csv", Path(name) / "field.nc"
        track.write_text("".join((workdir / "track.csv").read_text().splitlines(keepends=True)[: 1 + ROWS]))
        commands = {
            "command": [
                "main.py",
                "--mode=reconstruct",
                f"--workdir={workdir}",
                f"--input={track}",
                f"--output={output}",
            ],
            "python": ["-c", FROM_PYTHON, workdir, track, output],
        }
        rounds = [{label: _seconds(each) for label, each in commands.items()} for _ in range(4)]
    medians = {f"{label}_seconds": statistics.median(row[label] for row in rounds[1:]) for label in commands}
    return medians | {"command_over_python": medians["command_seconds"] / medians["python_seconds"]}
