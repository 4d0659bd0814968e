"""One adaptation: the old folder, the readings, and the steps that are done."""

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

from t2f_jax.adaptation import recentring, texture
from t2f_jax.adaptation.holdout import Misses
from t2f_jax.base import storage
from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator, named
from t2f_jax.configs import derive, loading
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.estimation.belief import Readings
from t2f_jax.estimation.record.prior import Prior
from t2f_jax.estimation.solver.model import Model
from t2f_jax.flows.reference import Reference
from t2f_jax.workdir import adapted

WORK = "work"  # in the new folder, until it is finished
SHORTEST_STEP = 3  # between the readings whose differences give the roughness, in steps of the swimmer


def stored_config(workdir: Path) -> ConfigDict:
    """That of a work folder. Fields that are newer than the folder have their earliest defaults."""
    adapted.require_finished(workdir)
    if not (workdir / "config.json").is_file():
        raise UserError(f"{workdir} holds no config.json. Name the work folder of a finished run with --workdir.")
    stored = ConfigDict(storage.read_json(workdir / "config.json")["config"])
    config = flow_of(stored).get_config()
    known = dict(loading.leaves(config))
    values = {field: tuple(v) if isinstance(v, list) else v for field, v in loading.leaves(stored) if field in known}
    return loading.changed(config, derive.former_defaults(config) | values).lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`readings` ascend in time. `told` holds the parameters whose new values the user has given."""

    config: ConfigDict
    old: Path
    output: Path
    prior: Prior
    reference: Reference
    solver: Model | None
    readings: Readings
    told: dict[str, float]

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

    def judged(self, name: str, work: Callable[[], Misses]) -> Misses:
        block, miss, std = self.step(f"misses_{name}", work)
        return Misses(np.array(block, int), np.array(miss, float), np.array(std, float))

    @functools.cached_property
    def split(self) -> float:
        """The readings from this time on are held out."""
        return float(np.quantile(self.readings.time, 1 - self.config.adapt.held_out, method="higher"))

    def known(self, final: bool) -> Readings:
        """What a candidate is fitted to: before it is judged, and after."""
        return self.readings if final else self.readings.take(self.readings.time < self.split)

    @functools.cached_property
    def change(self) -> Callable[[bool], recentring.Change]:
        """Of the old mean and spread, from `known`."""
        return functools.cache(lambda final: recentring.change(self.prior, self.known(final)))

    @functools.cached_property
    def start(self) -> NDArray:
        """Of every simulation."""
        return recentring.first_fields(self.prior, self.known(False), generator(self.key("start")))

    @functools.cached_property
    def stretches(self) -> texture.Stretches:
        log, prior = self.readings, self.prior
        log = log._replace(position=log.position - prior.grid.corner, values=log.values[:, : len(prior.channels)])
        return texture.stretches(log, SHORTEST_STEP * self.config.swimmer.dt)

    @functools.cached_property
    def noise(self) -> NDArray:
        """The most that the sensors' standard deviation can be. NaN if the log does not tell."""
        return texture.noise(self.stretches)
