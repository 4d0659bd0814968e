"""The candidates for the new estimator. Each is made from the readings before the split, or finally from all."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t2f_jax.adaptation import bias_correction, holdout, simulation
from t2f_jax.adaptation.holdout import FROZEN, Innovations
from t2f_jax.adaptation.job import Job
from t2f_jax.adaptation.physics import Physics
from t2f_jax.assimilation.enkf.model import Model
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core.randomness import generator
from t2f_jax.pipeline.workdir import estimator_file

LEAST_LOG_STD = 0.1  # of a parameter's log among the members, even if it was given


class Candidate(NamedTuple):
    rom: ReducedOrderModel
    solver: Model | None = None

    def inflate(self, factors: np.ndarray) -> "Candidate":
        if self.solver:
            return self._replace(solver=dataclasses.replace(self.solver, inflation=self.solver.inflation * factors))
        return Candidate(dataclasses.replace(self.rom, inflation=self.rom.inflation * factors))

    def write(self, job: Job, path: Path) -> None:
        estimator_file.write_rom(path, self.rom, job.crs, self.solver)


def _frozen(job: Job, physics: Physics | None, final: bool) -> Candidate:
    return Candidate(job.rom, job.solver)


def _mean(job: Job, physics: Physics | None, final: bool) -> Candidate:
    return Candidate(bias_correction.correct(job.rom, job.correction(final)))


@functools.lru_cache(2)
def _simulation(job: Job, physics: Physics, final: bool) -> Candidate:
    return Candidate(bias_correction.correct(physics.rom, physics.correction(final)))


def _solver(job: Job, physics: Physics, final: bool) -> Candidate:
    settings, rom, path = job.config.adapt, _simulation(job, physics, final).rom, job.work / "solver.h5"
    if not path.exists():
        case = dataclasses.replace(physics.case, ny=min(settings.coarse_ny, physics.case.ny))
        log_stds = {name: max(estimate.log_std, LEAST_LOG_STD) for name, estimate in physics.estimates.items()}
        noise, random = np.nan_to_num(job.noise), generator(job.key("members"))
        Candidate(rom, simulation.fit(case, physics.run.record, log_stds, settings.members, noise, random)).write(
            job, path
        )
    return Candidate(rom, estimator_file.read(path)[2])


METHODS: dict[str, Callable[..., Candidate]] = {
    FROZEN: _frozen,
    "mean": _mean,
    "simulation": _simulation,
    "solver": _solver,
}


def innovations(job: Job, physics: Physics | None, method: str) -> Innovations:
    def work() -> Innovations:
        assimilator = estimator_file.assimilator_of(*METHODS[method](job, physics, False))
        return holdout.forecasts(assimilator, job.observations, job.split, job.rom, job.noise)

    return job.held_out_innovations(f"estimator_{method}", work)


def write(job: Job, physics: Physics | None, method: str, factors: np.ndarray, folder: Path) -> None:
    METHODS[method](job, physics, True).inflate(factors).write(job, folder / estimator_file.NAME)
