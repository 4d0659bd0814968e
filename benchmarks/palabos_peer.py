"""The cylinder wake at 1024 x 512, here and in Palabos, at the highest lattice speed at which both agree."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import measuring
import numpy as np
import solver_runs

from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.cylinder import Cylinder
from t2f_jax.physics.solver.projection import State

HEADERS = Path("/usr/include/palabos")
INSTALL = "apt-get install libplb-dev libopenmpi-dev libtinyxml-dev libeigen3-dev"
FLAGS = ("-O3", "-march=native", "-std=c++14", "-w", "-DPLB_MPI_PARALLEL", "-DPLB_USE_POSIX", "-I/usr/include/eigen3")
CASE = Cylinder(512, 800.0)
SPEEDS = (0.1, 0.07, 0.05, 0.035)  # of the inflow on the lattice. A lower one is less compressible, and costs more
DURATION, SETTLING = 14, 3  # in D/U; what is left holds four periods
AGREEMENT = 0.03


def _between(fields: np.ndarray) -> np.ndarray:
    """From the centres of cells to their corners, or back."""
    return 0.25 * (fields[..., 1:, 1:] + fields[..., :-1, 1:] + fields[..., 1:, :-1] + fields[..., :-1, :-1])


def wake(time: np.ndarray, drag: np.ndarray, lift: np.ndarray) -> dict[str, float]:
    summary = CASE.summary(time[time > SETTLING], {"drag": drag[time > SETTLING], "lift": lift[time > SETTLING]})
    return {name: summary[name] for name in ("strouhal", "mean_drag")}


def ours(state: State, details: dict[str, Any]) -> np.ndarray:
    """The velocity after the first D/U."""
    advance, probe = time_stepping.make_advance(CASE.problem()), jax.jit(CASE.probe)
    details["compile_seconds"], _ = measuring.once(lambda: advance(state, 0.0))
    seconds, forces = 0.0, []
    for tenth in range(1, 10 * DURATION + 1):
        spent, (state, fields) = measuring.once(lambda state=state: advance(state, 0.1))
        seconds += spent
        forces.append([tenth / 10, *(float(probe(state)[name]) for name in ("drag", "lift"))])
        if tenth == 10:
            first = solver_runs.velocity(jax.device_get(fields))
    details.update(seconds=seconds / DURATION, **wake(*np.array(forces).T))
    return first


def prepare(folder: Path, start: solver_runs.Fields) -> None:
    fields = np.pad(np.stack([start[field] for field in "uvp"]), ((0, 0), (1, 1), (1, 1)), "edge")
    _between(fields).astype(np.float32).tofile(folder / "start.bin")
    source = str(Path(__file__).resolve().with_suffix(".cpp"))
    measuring.command(["mpicxx", *FLAGS, f"-I{HEADERS}", source, "-o", "wake", "-lplb", "-ltinyxml"], folder)


def peer(folder: Path, speed: float, duration: int, form: str, first: np.ndarray) -> dict[str, Any]:
    """Seconds for one D/U, the distance from our velocity after the first, and the wake's numbers if it lasts."""
    *lines, seconds = measuring.command(
        ["./wake", str(speed), str(duration), form], folder, measuring.CORES
    ).splitlines()
    forces, result = np.loadtxt(lines), dict[str, Any](form=form, speed=speed)
    result["seconds"] = float(seconds) / forces[-1, 0]
    if np.isfinite(forces[:10]).all():  # it lasted one D/U, and so wrote first.txt
        velocity, fluid = _between(np.loadtxt(folder / "first.txt").reshape(1025, 513, 2).T / speed), ~CASE.solid()
        result["peer_from_ours"] = measuring.distance(velocity[:, fluid], first[:, fluid])
    if not np.isfinite(forces).all():
        return result | {"blows_up_at": forces[-1, 0]}
    return result | (wake(*forces.T) if duration > SETTLING else {})


def measure(details: dict[str, Any]) -> float:
    measuring.require(INSTALL, programs=("mpicxx", "mpirun"))
    if not HEADERS.is_dir():
        raise measuring.MissingPeer(INSTALL)
    state = time_stepping.spin_up(CASE, jax.random.key(0), [(128, 40.0), (256, 12.0), (512, 8.0)])
    first = ours(state, details)
    with tempfile.TemporaryDirectory() as name:
        prepare(Path(name), jax.device_get(time_stepping.centred(state, CASE.problem())))
        runs = details["peer"] = [peer(Path(name), SPEEDS[0], 1, "plain", first)]
        for speed in SPEEDS:
            runs.append(peer(Path(name), speed, DURATION, "matched", first))
            print(runs[-1], flush=True)
            if all(abs(runs[-1].get(each, 0) / details[each] - 1) <= AGREEMENT for each in ("strouhal", "mean_drag")):
                return runs[-1]["seconds"] / details["seconds"]
    raise RuntimeError(f"Palabos's wake is not within {AGREEMENT:.0%} of ours at any speed: {details}")
