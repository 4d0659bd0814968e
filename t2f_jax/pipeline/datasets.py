"""The tracks, segments and samples of a run's four sets, each made when it is first needed."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.networks import baselines
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.networks.data.segments import Samples, Segments
from t2f_jax.networks.model import TrainingData
from t2f_jax.networks.training import Variables
from t2f_jax.physics.residuals import Equations
from t2f_jax.pipeline.workdir import track_file
from t2f_jax.swimmer.rollouts import SURVEYS, Order, Policy, Tracks


@dataclasses.dataclass(frozen=True, eq=False)
class Datasets:
    """`counts` is the config's group `samples`, and `path` gives the file of a stage that stores tracks."""

    builder: DatasetBuilder
    policy: Policy
    counts: ConfigDict
    mean_field: NDArray
    key: Array
    path: Callable[[str], Path]
    _tracks: dict[str, Tracks] = dataclasses.field(default_factory=dict, init=False)
    _samples: dict[str, Samples] = dataclasses.field(default_factory=dict, init=False)
    _means: dict[str, dict[str, baselines.Baseline]] = dataclasses.field(default_factory=dict, init=False)

    def order(self, name: str) -> Order:
        """The swimmers of one of the four sets, or one kind of survey in the later test block."""
        builder, counts = self.builder, self.counts
        if name in SURVEYS:
            return builder.order(name, 4 * counts.test_tracks, "later_time", named(self.key, "surveys", name))
        count = counts.tracks if name == "train" else counts.test_tracks
        order = builder.order("swimmer", count, name, named(self.key, "tracks", name))
        return builder.in_waves(order) if name != "train" and order.frames == builder.blocks["train"] else order

    def tracks(self, name: str) -> Tracks:
        """The vehicles of `order(name)`, as they are trained on or scored."""
        if name not in self._tracks:
            builder = self.builder
            if builder.is_live and name != "train":
                stage = "validation_readings" if name == "validation" else "test_readings"
                self._tracks.update(track_file.read(self.path(stage), builder.record))
            elif name in SURVEYS:
                self._tracks.update(zip(SURVEYS, builder.fly(self.policy, [*map(self.order, SURVEYS)]), strict=True))
            else:
                self._tracks[name] = track_file.read(self.path("tracks"), builder.record)[name]
        return self._tracks[name]

    def segments(self, name: str, lead: int = 0) -> Segments:
        tracks = self.tracks(name)
        count = len(tracks.launch) * self.counts.per_track
        return self.builder.cut(tracks, count, name, named(self.key, "segments", name), lead)

    def samples(self, name: str) -> Samples:
        """One of the four sets. The large training set is not kept."""
        samples = self._samples.get(name) or self.builder.gather(self.segments(name), name)
        if name != "train":
            self._samples[name] = samples
        return samples

    def means(self, test_set: str) -> dict[str, baselines.Baseline]:
        if test_set not in self._means:
            self._means[test_set] = baselines.means(self.builder, self.mean_field, test_set)
        return self._means[test_set]

    def fit_baselines(self) -> dict[str, baselines.Baseline]:
        grid = self.builder.record.grid
        return baselines.fitted(self.samples("train"), self.samples("validation"), self.mean_field, grid)

    def example_track(self) -> Segments:
        """The longest of the first few later-time tracks, up to the last frame that it passes."""
        tracks, sampler = self.tracks("later_time"), self.builder.sampler
        frames_per_step, which = sampler.dt / self.builder.record.frame_dt, int(np.argmax(tracks.lengths[:10]))
        if tracks.lengths[which] < 2 * sampler.steps:
            which = int(np.argmax(tracks.lengths))
        stride = max(1, round(1 / frames_per_step))
        end = (tracks.lengths[which] - 1) // stride * stride
        frame = tracks.launch[[which]] + round(end * frames_per_step)
        return Segments.of(tracks, frame, np.array([which]), np.arange(end + 1)[None])

    def training_data(self, extra: Sequence[Record], equations: Equations, parent: Variables | None) -> TrainingData:
        """The training set of tracks.h5, and one of the same size from each of the `extra` records."""
        builders, counts = [self.builder.through(record) for record in extra], self.counts

        def segments(lead: int) -> list[Segments]:
            more = (
                builder.swum(self.policy, counts.tracks, counts.per_track, "train", named(self.key, "extra", k), lead)
                for k, builder in enumerate(builders)
            )
            return [self.segments("train", lead), *more]

        validation = functools.partial(self.segments, "validation")
        return TrainingData(
            [self.builder, *builders], self.policy, segments, validation, equations, parent, self.mean_field
        )
