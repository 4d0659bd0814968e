"""One config in one work folder: which stages are done, and their results, each opened when it is first needed.

Only the scheduler and the entry of each stage see a `Run`. The entry hands on the arrays and settings that are used.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array
from ml_collections import ConfigDict

from t2f_jax.configs import derive, legacy
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import host_memory, storage
from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import Overview, overview
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.datasets import Datasets
from t2f_jax.pipeline.workdir import keys, model_files
from t2f_jax.pipeline.workdir.folder import Folder, version_summary
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.fleet import Patrol
from t2f_jax.swimmer.rollouts import Policy, World

# In each process, frames stay unpacked up to so many bytes, and up to this share of the free memory.
UNPACKED_BYTES, UNPACKED_SHARE = 1.4e9, 0.1


def gather_metrics(results: Mapping[str, dict[str, Any]], models: Sequence[str]) -> dict[str, Any]:
    """The content of metrics.json, from the results of the stages that are done."""
    groups = {
        "simulate": ["flow"],
        "navigate": ["agent", "tracks"],
        "readings": ["validation_readings", "test_readings"],
        "train": models,
        **{f"train_{name}": [name] for name in models},
        "evaluate": ["evaluation"],
        "fit_estimator": ["estimator"],
        "score_estimator": ["trial", "estimates"],
        "steer": ["steering"],
        "report": ["report"],
    }
    scores = dict(results["estimates"]["metrics"]) if "estimates" in results else {}
    for table, rows in results["steering"]["metrics"].items() if scores and "steering" in results else ():
        scores[table] = scores[table] | rows
    return {
        **{key: results[name]["metrics"] for key, name in (("flow", "flow"), ("agent", "tracks")) if name in results},
        **results.get("evaluation", {}).get("metrics", {}),
        **({"estimator": scores} if scores else {}),
        "seconds": {
            group: round(sum(results[name]["seconds"] for name in names), 2)
            for group, names in groups.items()
            if all(name in results for name in names)
        },
    }


class Run:
    """`given` is the user's config, and `config` adds what is derived from the record.

    A run of a study also uses whatever its `parents` have finished with the same settings.
    """

    def __init__(
        self,
        config: ConfigDict,
        folder: Folder,
        flow_key: str,
        parents: Sequence["Run"] = (),
        studies: Iterable[str] = (),
    ):
        self.given, self.folder, self.parents = config, folder, parents
        self.studies = tuple(studies)
        self.stages = keys.stages(config, flow_key, self.studies)
        self._models: dict[str, Trained] = {}

    def _home(self, stage: str) -> Folder:
        folders = (self.folder, *(parent._home(stage) for parent in self.parents))
        return next((folder for folder in folders if folder.results(self.stages[stage]) is not None), self.folder)

    def results(self, stage: str) -> dict[str, Any] | None:
        return self._home(stage).results(self.stages[stage])

    def path(self, stage: str) -> Path:
        return self._home(stage).path / self.stages[stage].outputs[0]

    def finished_studies(self) -> dict[str, str]:
        """With the key of each."""
        stages = {name: self.stages[f"study_{name}"] for name in self.studies}
        return {name: stage.key for name, stage in stages.items() if self.results(stage.name) is not None}

    def is_due(self, stage: str) -> bool:
        if (results := self.results(stage)) is None or self.folder.is_outdated(self.stages[stage]):
            return True
        if stage != "report":
            return False
        if "studies" in results:
            return results["studies"] != self.finished_studies()
        return legacy.studies_in_report(self.path("report"), self.studies) != list(self.finished_studies())

    def begin(self, stage: str) -> None:
        self.folder.begin(self.stages[stage])

    def finish(self, stage: str, results: dict[str, Any]) -> None:
        self.folder.finish(self.stages[stage], results)
        self.write_summaries()

    def metrics(self) -> dict[str, Any]:
        done = {name: results for name in self.stages if (results := self.results(name)) is not None}
        return gather_metrics(done, self.given.models)

    def write_summaries(self, config: ConfigDict | None = None) -> None:
        """Brings config.json and metrics.json up to date. Without `config`, the stored settings stay."""
        if jax.process_index() == 0:
            folder, path = self.folder, self.folder.path / "config.json"
            done = {name: folder.made_with(s) for name, s in self.stages.items() if folder.results(s) is not None}
            settings = storage.read_json(path)["config"] if config is None else config.to_dict()
            storage.write_json(path, {"config": settings, **version_summary(done)})
            storage.write_json(folder.path / "metrics.json", self.metrics())

    def key(self, *names: str | int) -> Array:
        return named(jax.random.key(self.given.seed), *names)

    @functools.cached_property
    def record(self) -> Record:
        room = 0 if self.parents else int(min(UNPACKED_BYTES, UNPACKED_SHARE * host_memory.free_bytes()))
        return Record.open(self.path("flow"), room)

    @functools.cached_property
    def config(self) -> ConfigDict:
        return derive.resolve(self.given, self.record)

    def blocks(self) -> dict[str, range]:
        return derive.record_blocks(self.config, self.record)

    @functools.cached_property
    def overview(self) -> Overview:
        """Of the training frames."""
        twins = (parent for parent in self.parents if parent.stages["agent"] == self.stages["agent"])
        twin = next(twins, None)
        return twin.overview if twin else overview(self.record, self.blocks()["train"])

    @functools.cached_property
    def world(self) -> World:
        return derive.world(self.config, self.record.grid, self.overview)

    @property
    def patrol(self) -> Patrol:
        """For a simulated flow this needs no record, so that the second simulation can run beside the first."""
        if is_imported(self.given):
            return derive.patrol(self.config, self.record.grid, self.overview.fluid)
        return derive.patrol(self.given, *derive.simulated_domain(self.given))

    @property
    def agent_settings(self) -> sac.Settings:
        return sac.Settings(**{name: value for name, value in self.given.agent.items() if name != "iterations"})

    @functools.cached_property
    def builder(self) -> DatasetBuilder:
        return derive.builder(self.config, self.record, self.world)

    @functools.cached_property
    def datasets(self) -> Datasets:
        """Needs the trained swimmer."""
        actor = Checkpoints(self.path("agent").parent).restore(self.given.agent.iterations, "actor")
        policy = Policy(self.agent_settings, jax.device_put(actor))
        return Datasets(self.builder, policy, self.config.samples, self.overview.mean_field, self.key(), self.path)

    def samples(self, name: str) -> Samples:
        return self.datasets.samples(name)

    def model(self, name: str) -> Trained:
        if name not in self._models:
            self._models[name] = model_files.read(self.path(name).parent)
        return self._models[name]

    @property
    def models(self) -> dict[str, Trained]:
        return {name: self.model(name) for name in self.given.models}
