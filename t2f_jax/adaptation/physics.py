"""What the equations add to an adaptation: the parameters, and a fresh simulation at them."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

from t2f_jax.adaptation import bias_correction, parameters, retraining, roughness, simulation
from t2f_jax.adaptation.job import Job
from t2f_jax.adaptation.parameters import Estimate
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.configs import derive, loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.core.randomness import generator
from t2f_jax.physics.solver.projection import Case
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import estimator_file, keys

USUAL = ("rayleigh", "reynolds")  # estimated, unless adapt.parameters names others
MOST_LOG_STD = 1.0  # of a parameter's log, beyond which the tracks are said to tell little


def unknowns(config: ConfigDict, given_parameters: dict[str, float]) -> list[str]:
    if strange := [name for name in config.adapt.parameters if name not in config.flow]:
        raise UserError(f"This flow has no {strange[0]} number to estimate. Leave it out of --config.adapt.parameters.")
    return [name for name in config.adapt.parameters or USUAL if name in config.flow and name not in given_parameters]


@dataclasses.dataclass(frozen=True, eq=False)
class Physics:
    """`estimates` holds every parameter that was estimated or given."""

    job: Job
    estimates: dict[str, Estimate]

    @property
    def values(self) -> dict[str, float]:
        return {name: estimate.value for name, estimate in self.estimates.items()}

    @property
    def changed(self) -> bool:
        """Whether an old value lies outside its interval."""
        return any(
            not e.interval[0] <= self.job.config.flow[name] <= e.interval[1] for name, e in self.estimates.items()
        )

    @property
    def config(self) -> ConfigDict:
        return loading.changed(self.job.config, {f"flow.{name}": value for name, value in self.values.items()})

    @property
    def case(self) -> Case:
        """On the grid of the fresh simulation."""
        c = self.job.config
        return simulation.at(derive.case(c), self.values, min(c.adapt.ny, c.flow.ny))

    @functools.cached_property
    def run(self) -> Run:
        job, c = self.job, self.config
        c = loading.changed(c, {"models": tuple(job.models)})
        config = retraining.shortened(c, job.old, min(c.adapt.frames, c.flow.frames), c.adapt.effort)

        def frames():  # type: ignore[no-untyped-def]
            console.say(f"Simulating the new flow with {self.case.ny} cells across.")
            return simulation.frames(self.case, job.start, c.adapt.spinup, c.flow.frame_dt)

        return retraining.begin(config, job.work / "simulation", keys.digest(self.values), frames)

    @functools.cached_property
    def rom(self) -> ReducedOrderModel:
        """The reduced-order model of the fresh simulation."""
        return estimator_file.read_rom(retraining.rom(self.run))[0]

    @functools.cached_property
    def correction(self) -> Callable[[bool], bias_correction.BiasCorrection]:
        """The cores of the rolls settle too slowly for a short simulation, so its mean is corrected from the tracks."""
        return functools.cache(lambda final: bias_correction.fit(self.rom, self.job.known(final)))


def infer_physics(job: Job) -> Physics | None:
    """None for a measured flow, and if the log is too sparse to tell the parameters."""
    config, given_parameters = job.config, {name: Estimate(value, 0.0) for name, value in job.given_parameters.items()}
    if is_imported(config):
        return None
    if not (names := unknowns(config, job.given_parameters)):
        return Physics(job, given_parameters)
    remedy = f"If you know its new value, give it with --config.flow.{names[0]}=VALUE."
    if not parameters.is_usable(job.stretches):
        warn(
            f"The readings are too few or too far apart to estimate {names[0]}, so the equations are not used. {remedy}"
        )
        return None

    def simulate(values: dict[str, float]) -> np.ndarray:
        def work() -> np.ndarray:
            case = simulation.at(derive.case(config), job.given_parameters | values, config.flow.ny)
            console.say(
                f"Trying {', '.join(f'{n} = {v:.3g}' for n, v in values.items())}, with {case.ny} cells across."
            )
            return parameters.simulate_roughness(case, job.start, job.stretches, generator(job.key("replicas")))

        return np.array(job.step(f"roughness_{keys.digest(values)}", work), float)

    old, seen = {name: config.flow[name] for name in names}, roughness.roughness(job.stretches.values)
    estimates = parameters.estimate(old, seen, simulate)
    if vague := [name for name in names if estimates[name].log_std > MOST_LOG_STD]:
        warn(f"The tracks say little about {vague[0]}; see its interval. {remedy}")
    return Physics(job, given_parameters | estimates)
