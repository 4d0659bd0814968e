"""One config in one work folder, and everything that its stages share, each made when first needed."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core.grid import Grid
from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import Overview, overview
from t2f_jax.networks import baselines
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.networks.data.builder import DatasetBuilder, Split, ticks
from t2f_jax.networks.data.segments import Sampler, Samples, Segments
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.workdir import keys, model_files, track_file
from t2f_jax.pipeline.workdir.folder import Folder
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Region, Task
from t2f_jax.swimmer.fleet import Patrol
from t2f_jax.swimmer.rollouts import SURVEYS, Order, Policy, Tracks, World


class Run:
    """A run of a study also uses whatever its `parents` have finished with the same settings."""

    def __init__(
        self,
        config: ConfigDict,
        folder: Folder,
        flow_key: str,
        parents: Sequence["Run"] = (),
        studies: Iterable[str] = (),
    ):
        self.given, self.folder, self.parents = config, folder, parents
        self.stages = keys.stages(config, flow_key, studies)
        self._flown: dict[str, Tracks] = {}
        self._samples: dict[str, Samples] = {}
        self._means: dict[str, dict[str, baselines.Baseline]] = {}
        self._models: dict[str, Trained] = {}

    def _home(self, stage: str) -> Folder:
        folders = (self.folder, *(parent._home(stage) for parent in self.parents))
        return next((folder for folder in folders if folder.results(self.stages[stage]) is not None), self.folder)

    def results(self, stage: str) -> dict[str, Any] | None:
        return self._home(stage).results(self.stages[stage])

    def path(self, stage: str) -> Path:
        return self._home(stage).path / self.stages[stage].outputs[0]

    def key(self, *names: str | int) -> Array:
        return named(jax.random.key(self.given.seed), *names)

    @functools.cached_property
    def record(self) -> Record:
        return Record.open(self.path("flow"))

    @functools.cached_property
    def config(self) -> ConfigDict:
        return derive.resolved(self.given, self.record)

    def blocks(self) -> dict[str, range]:
        """Refuses a record that is too short."""
        record, c = self.record, self.config
        return Split(**c.split).blocks(record.frames, record.frame_dt, c.samples.steps * c.swimmer.dt)

    @property
    def ticks(self) -> int:
        """Of a simulated flow, before it is made: the vehicles' steps in a frame."""
        return ticks(self.given.swimmer.dt, self.given.flow.frame_dt)

    @functools.cached_property
    def overview(self) -> Overview:
        twins = (parent for parent in self.parents if parent.stages["agent"] == self.stages["agent"])
        twin = next(twins, None)
        return twin.overview if twin else overview(self.record, self.blocks()["train"])

    @functools.cached_property
    def world(self) -> World:
        grid, s, presence = self.record.grid, self.config.swimmer, self.overview.presence
        task = Task(
            size=(float(grid.size[0]), float(grid.size[1])),
            speed=s.speed,
            dt=s.dt,
            hold=s.hold,
            max_steps=round(s.max_time / s.dt),
            arrival_radius=s.arrival_radius * float(grid.size[1]),
            fatal_edges=s.fatal_edges,
            time_unit=float(grid.size.min()) / (2 * s.speed) if is_imported(self.config) else 1.0,
        )
        cells = np.argwhere(self.overview.fluid)[:, ::-1]
        anywhere = Region((cells + 0.5) * grid.cell, grid.cell / 2)
        start, target = (
            Region(np.array([point]) - grid.corner, np.full(2, s.spread)) if s.spread else anywhere
            for point in ((s.start_x, s.start_y), (s.target_x, s.target_y))
        )
        return World(task, start, target, anywhere, presence == 0, s.interpolation == "advected")

    @property
    def patrol(self) -> Patrol:
        """How the estimator's fleets move."""
        imported = is_imported(self.given)
        if imported:
            c, grid, fluid = self.config, self.record.grid, self.overview.fluid
        else:  # without the record, so that the second simulation can run beside the first
            c, case = self.given, derive.case(self.given)
            grid, fluid = Grid.from_axes(*case.problem().centres), ~case.solid()
        return Patrol(grid, fluid, 0.0 if c.estimator.drifters else c.swimmer.speed, c.swimmer.fatal_edges or imported)

    @property
    def agent_settings(self) -> sac.Settings:
        return sac.Settings(**{name: value for name, value in self.given.agent.items() if name != "iterations"})

    @functools.cached_property
    def pilot(self) -> Policy:
        checkpoints = Checkpoints(self.path("agent").parent)
        return Policy(self.agent_settings, jax.device_put(checkpoints.restore(self.given.agent.iterations, "actor")))

    @functools.cached_property
    def builder(self) -> DatasetBuilder:
        c = self.config
        sampler = Sampler(c.samples.steps, c.swimmer.dt, c.samples.patch, c.samples.window)
        case = None if is_imported(c) else derive.case(c)
        return DatasetBuilder(self.record, Split(**c.split), self.world, sampler, c.swimmer.launch == "together", case)

    def order(self, name: str) -> Order:
        """The swimmers of one of the four sets, or one kind of survey in the later test block."""
        counts = self.config.samples
        if name in SURVEYS:
            return self.builder.order(name, 4 * counts.test_tracks, "later_time", self.key("surveys", name))
        count = counts.tracks if name == "train" else counts.test_tracks
        order = self.builder.order("swimmer", count, name, self.key("tracks", name))
        return self.builder.in_waves(order) if name != "train" and order.frames == self.blocks()["train"] else order

    @functools.cached_property
    def tracks(self) -> dict[str, Tracks]:
        return track_file.read(self.path("tracks"), self.record)

    def flown(self, name: str) -> Tracks:
        """The vehicles of `order(name)`, as they are trained on or scored."""
        if name not in self._flown:
            if self.builder.is_live and name != "train":
                stage = "validation_readings" if name == "validation" else "test_readings"
                self._flown |= track_file.read(self.path(stage), self.record)
            elif name in SURVEYS:
                self._flown |= zip(SURVEYS, self.builder.fly(self.pilot, [*map(self.order, SURVEYS)]), strict=True)
            else:
                self._flown[name] = self.tracks[name]
        return self._flown[name]

    @property
    def reading_source(self) -> str:
        """Where the test readings come from: solver, frames or interpolated."""
        if self.builder.is_live:
            return (self.results("test_readings") or {})["source"]
        return "frames" if self.builder.ticks == 1 else "interpolated"

    def segments(self, name: str, lead: int = 0) -> Segments:
        tracks = self.flown(name)
        count = len(tracks.launch) * self.config.samples.per_track
        return self.builder.cut(tracks, count, name, self.key("segments", name), lead)

    def samples(self, name: str) -> Samples:
        """One of the four sets. The large training set is not kept."""
        found = self._samples.get(name) or self.builder.gather(self.segments(name), name)
        if name != "train":
            self._samples[name] = found
        return found

    def means(self, test_set: str) -> dict[str, baselines.Baseline]:
        if test_set not in self._means:
            self._means[test_set] = baselines.means(self.builder, self.overview.mean_field, test_set)
        return self._means[test_set]

    def model(self, name: str) -> Trained:
        if name not in self._models:
            self._models[name] = model_files.read(self.path(name).parent)
        return self._models[name]
