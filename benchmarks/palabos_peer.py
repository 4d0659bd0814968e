"""One D/U of the cylinder wake at 1024 x 512, here and in Palabos."""

import tempfile
from pathlib import Path
from typing import Any

import measuring
import numpy as np
import solver_runs

from t2f_jax.solvers.cylinder import Cylinder

HEADERS = Path("/usr/include/palabos")
INSTALL = "apt-get install libplb-dev libopenmpi-dev libtinyxml-dev libeigen3-dev"


def measure(details: dict[str, Any]) -> float:
    case = Cylinder(512, 800.0)
    start, ours = solver_runs.one_time_unit(case, 30.0, details)
    measuring.require(INSTALL, programs=("mpicxx", "mpirun"))
    if not HEADERS.is_dir():
        raise measuring.MissingPeer(INSTALL)
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(__file__).resolve().with_suffix(".cpp")
        np.stack([start[field] for field in "uvp"]).astype(np.float32).tofile(folder / "start.bin")
        flags = [
            "-O3",
            "-march=native",
            "-std=c++14",
            "-w",
            "-DPLB_MPI_PARALLEL",
            "-DPLB_USE_POSIX",
            f"-I{HEADERS}",
            "-I/usr/include/eigen3",
        ]
        measuring.command(["mpicxx", *flags, str(source), "-o", "wake", "-lplb", "-ltinyxml"], folder)
        details["peer_seconds"], speed = map(float, measuring.command(["./wake"], folder, measuring.CORES).split()[-2:])
        peer = np.loadtxt(folder / "end.txt").reshape(1024, 512, 2).T / speed
    fluid = ~case.solid()
    details.update(
        measuring.agreement(*(f[:, fluid] for f in (peer, solver_runs.velocity(ours), solver_runs.velocity(start))))
    )
    return details["peer_seconds"] / details["seconds"]
