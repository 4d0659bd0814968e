"""Whole commands, each in a process of its own and with no compiled programs cached."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import measuring

ROOT = Path(__file__).parents[1]
RELEASE = "643e797"
# What --mode=reconstruct does, but for its picture.
FROM_PYTHON = "import sys, t2f_jax; t2f_jax.load(sys.argv[1]).reconstruct_along(sys.argv[2]).to_netcdf(sys.argv[3])"
ROWS = 100  # of the short track


def _timed(arguments: Sequence[object], code: Path) -> dict[str, float]:
    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as cache:
        settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(code)}
        began, used = time.perf_counter(), cpu()
        subprocess.run([sys.executable, *map(str, arguments)], cwd=code, env=settings, check=True, stdout=sys.stderr)
        return {"seconds": time.perf_counter() - began, "cpu_seconds": cpu() - used}


def _default_run(code: Path, folder: Path) -> dict[str, Any]:
    found = _timed(["main.py", "--config=rb", f"--workdir={folder}"], code)
    metrics = json.loads((folder / "metrics.json").read_text())
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    return found | {"gigabytes": size / 1e9, "stages": metrics["seconds"]}


def default_run(details: dict[str, Any], keep: Path | None = None) -> float:
    """`keep` is a new folder that receives our run."""
    with tempfile.TemporaryDirectory() as name:
        old, archive = Path(name) / "code", Path(name) / "code.tar"
        if not shutil.which("git") or subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT).returncode:
            raise measuring.MissingPeer("clone the repository with its history")
        shutil.unpack_archive(archive, old)
        details["ours"] = _default_run(ROOT, (keep or Path(name) / "ours").absolute())
        details["peer"] = _default_run(old, Path(name) / "theirs")
    return details["peer"]["seconds"] / details["ours"]["seconds"]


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
        rounds = [{label: _timed(each, ROOT)["seconds"] for label, each in commands.items()} for _ in range(4)]
    found = {f"{label}_seconds": statistics.median(row[label] for row in rounds[1:]) for label in commands}
    return found | {"command_over_python": found["command_seconds"] / found["python_seconds"]}
