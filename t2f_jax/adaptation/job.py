"""One adaptation: the old folder, the observations, and the steps that are done."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.adaptation import bias_correction, roughness
from t2f_jax.adaptation.holdout import Innovations
from t2f_jax.assimilation import cross_validation, quality_control
from t2f_jax.assimilation.enkf.model import Model
from t2f_jax.assimilation.interface import Observations
from t2f_jax.assimilation.kalman import preprocessing
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.configs import legacy, loading
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.core import storage
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.randomness import generator, named
from t2f_jax.pipeline.workdir import adapted

WORK = ".adapting"  # in the new folder, until it is finished
SHORTEST_STEP = 3  # between the readings whose differences give the roughness, in steps of the swimmer


def stored_config(workdir: Path) -> ConfigDict:
    """The config of a work folder. Fields that are newer than the folder have their earliest defaults."""
    adapted.require_finished(workdir)
    if not (workdir / "config.json").is_file():
        raise UserError(f"{workdir} holds no config.json. Name the work folder of a finished run with --workdir.")
    stored = ConfigDict(storage.read_json(workdir / "config.json")["config"])
    config = flow_of(stored).get_config()
    known = dict(loading.leaves(config))
    values = {field: tuple(v) if isinstance(v, list) else v for field, v in loading.leaves(stored) if field in known}
    return loading.changed(config, legacy.former_defaults(config) | values).lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`observations` ascend in time. `given_parameters` holds the new values that the user has given."""

    config: ConfigDict
    old: Path
    output: Path
    rom: ReducedOrderModel
    crs: CoordinateSystem
    solver: Model | None
    observations: Observations
    given_parameters: dict[str, float]

    @property
    def work(self) -> Path:
        return self.output / WORK

    @property
    def models(self) -> list[str]:
        return [name for name in self.config.models if (self.old / "checkpoints" / name / "model.json").is_file()]

    def key(self, *names: str) -> Array:
        return named(jax.random.key(self.config.seed), "adapt", *names)

    def step(self, name: str, work: Callable[[], Any]) -> Any:
        """The result of `work` as JSON gives it back, now or from an earlier attempt."""
        path = self.work / f"{name}.json"
        if not path.exists():
            began = time.perf_counter()
            storage.write_json(path, {"result": work(), "seconds": time.perf_counter() - began})
        return storage.read_json(path)["result"]

    def held_out_innovations(self, name: str, work: Callable[[], Innovations]) -> Innovations:
        block, innovation, std = self.step(f"misses_{name}", work)
        return Innovations(np.array(block, int), np.array(innovation, float), np.array(std, float))

    @functools.cached_property
    def split(self) -> float:
        """The readings from this time on are held out."""
        return float(np.quantile(self.observations.time, 1 - self.config.adapt.held_out, method="higher"))

    def known(self, final: bool) -> Observations:
        """What a candidate is fitted to: before it is judged, and after."""
        return self.observations if final else self.observations.take(self.observations.time < self.split)

    @functools.cached_property
    def correction(self) -> Callable[[bool], bias_correction.BiasCorrection]:
        """The bias correction of the old model, from `known`."""
        return functools.cache(lambda final: bias_correction.fit(self.rom, self.known(final)))

    @functools.cached_property
    def start(self) -> NDArray:
        """The first fields of every simulation."""
        return bias_correction.first_fields(self.rom, self.known(False), generator(self.key("start")))

    @functools.cached_property
    def stretches(self) -> roughness.Stretches:
        log, rom = self.observations, self.rom
        log = log._replace(values=log.values[:, : len(rom.channels)])
        return roughness.stretches(log, SHORTEST_STEP * self.config.swimmer.dt)

    @functools.cached_property
    def noise(self) -> NDArray:
        """The most that the sensors' standard deviation can be. NaN if the log does not tell."""
        return roughness.noise(self.stretches)


FEWEST = 20  # readings on each side of the split
SHORTEST = 8  # frames of the record that the log must span
STRONGEST = 20.0  # the readings' typical size over the largest in the old flow, from which their units are doubted


def _spikes(observations: Observations) -> np.ndarray:
    """A spike must exceed the range of nearly all values, since thin plumes are what `roughness` measures."""
    is_spike, tracks = np.zeros(observations.values.shape, bool), cross_validation.by_vehicle(observations)
    for c, values in enumerate(observations.values.T):
        if np.isfinite(values).any() and (usual_range := float(np.ptp(np.nanquantile(values, [0.02, 0.98])))):
            for rows in tracks:
                is_spike[rows, c] = quality_control.spikes(values[rows], 1.5 * usual_range / quality_control.SPIKE)
    return is_spike


def usable_observations(
    rom: ReducedOrderModel, observations: Observations, held_out: float
) -> tuple[Observations, list[str]]:
    """The usable readings in order of time, and a sentence for each kind that is left out."""
    observations = observations.take(np.lexsort((observations.vehicle, observations.time)))
    is_unknown = np.arange(observations.values.shape[1]) >= len(rom.channels)
    is_repeat = np.isfinite(preprocessing.earlier_values(Observations.none(), observations))
    observations = preprocessing.without(observations, is_repeat | is_unknown)
    inside = preprocessing.in_fluid(rom, observations.position)
    observations = observations.take(inside)
    stuck, spikes = preprocessing.stuck(rom, observations), _spikes(observations)
    observations = preprocessing.without(observations, stuck | spikes)
    counts = {
        "lie where the record has no data": np.sum(~inside),
        "come from a stuck sensor": stuck.any(1).sum(),
        "are spikes": spikes.any(1).sum(),
    }
    cautions = [f"{count} readings {what}, and are not used." for what, count in counts.items() if count]

    needed, span = SHORTEST * rom.dt, np.ptp(observations.time) if len(observations.time) else 0.0
    early = np.sum(observations.time < np.quantile(observations.time, 1 - held_out, method="higher")) if span else 0
    if min(early, len(observations.time) - early) < FEWEST or span < needed:
        raise UserError(
            f"The tracks hold {len(observations.time)} usable readings over {span:.4g} time units, too few to adapt on "
            f"and to judge the result. {' '.join([*cautions, ''])}"
            f"Give at least {2 * FEWEST} readings over {needed:.4g}."
        )
    for name, column, mean, largest in zip(
        rom.channels, observations.values.T, rom.mean, rom.largest_anomaly, strict=False
    ):
        known = column[np.isfinite(column)]
        if len(known) and np.median(np.abs(known - mean.mean())) > STRONGEST * max(largest, mean.std()):
            raise UserError(
                f"The tracks' {name} is typically {np.median(np.abs(known)):.3g}, far beyond anything in the old flow. "
                "Check its unit, and state it with --track_units."
            )
    return observations, cautions
