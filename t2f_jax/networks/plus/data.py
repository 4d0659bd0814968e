"""The samples that t2f_plus trains on, from the training frames of one record or several."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.grid import nearest_known
from t2f_jax.core.randomness import generator, named
from t2f_jax.networks.data import segments
from t2f_jax.networks.data.builder import DatasetBuilder
from t2f_jax.networks.data.segments import Samples, Segments, join
from t2f_jax.networks.model import Inputs, Spec, TrainingData
from t2f_jax.networks.plus import network
from t2f_jax.networks.plus.network import MeanField, background_window, modal_network
from t2f_jax.swimmer.rollouts import SURVEYS

SEGMENTS_PER_TRACK = {"swimmer": 15, "patrol": 8, **dict.fromkeys(SURVEYS, 3)}
BASIS_WINDOWS = 6000


class Batch(NamedTuple):
    inputs: Inputs
    coefficients: dict[str, Float[Array, "batch mode"]]


@dataclasses.dataclass(frozen=True)
class Mix:
    """How many segments to train on; the share from surveys, and of the rest from patrols; the flow's reflections."""

    samples: int
    surveys: float
    mirrors: tuple[str, ...]
    patrols: float = 0.0


def training_mean(training_data: TrainingData, mirrors: Sequence[str]) -> MeanField:
    """The time mean of the run's own record and its mirror images, with the nearest value in cells that have none."""
    record = training_data.builders[0].record
    images = [dataclasses.replace(record, mirror=mirror) for mirror in ("", *mirrors)]

    def channel(name: str, field: NDArray) -> NDArray:
        filled = field[nearest_known(np.isnan(field))]
        return np.mean([image.reflected(filled, name) for image in images], 0)

    return jax.device_put(np.stack(list(map(channel, record.channels, training_data.mean_field))))


def _rich_segments(training_data: TrainingData, mix: Mix, key: Array) -> Iterator[tuple[DatasetBuilder, Segments]]:
    """New tracks of every kind, in random order, through each record and each of its mirror images."""
    builders = [
        builder.through(dataclasses.replace(builder.record, mirror=mirror))
        for builder in training_data.builders
        for mirror in ("", *mix.mirrors)
    ]
    surveys = dict.fromkeys(SURVEYS, mix.surveys / len(SURVEYS))
    shares = {"swimmer": (1 - mix.surveys) * (1 - mix.patrols), **surveys, "patrol": (1 - mix.surveys) * mix.patrols}
    counts = {kind: math.ceil(share * mix.samples / len(builders)) for kind, share in shares.items() if share}
    for number, builder in enumerate(builders):
        orders = [
            builder.order(kind, math.ceil(count / SEGMENTS_PER_TRACK[kind]), "train", named(key, number, kind))
            for kind, count in counts.items()
        ]
        rollouts = zip(orders, builder.fly(training_data.policy, orders), strict=True)
        cuts = join([builder.cut(tracks, counts[order.kind], "train", order.key) for order, tracks in rollouts])
        yield builder, cuts.take(generator(key, number).permutation(len(cuts.frame)))


@functools.partial(jax.jit, static_argnums=0)
def _coefficients(
    spec: Spec, modes: network.Basis, mean: MeanField | None, windows: Array, centre: Array
) -> dict[str, Array]:
    return network.project(modes, windows, background_window(spec, mean, centre))


def encode(spec: Spec, modes: network.Basis, mean: MeanField | None, samples: Samples) -> Batch:
    """Windows shrink to their coefficients, so that many more samples fit in memory."""
    count, inputs = len(samples.window), spec.inputs(samples)
    rows = np.arange(count + -count % 64) % count if count % 64 else slice(None)  # few shapes, so few compilations
    coefficients = jax.device_get(_coefficients(spec, modes, mean, samples.window[rows], inputs.centre[rows]))
    return Batch(inputs, {group: values[:count] for group, values in coefficients.items()})


def modal_data(
    training_data: TrainingData, mix: Mix, spec: Spec, modes: network.Basis | None, mean: MeanField | None, key: Array
) -> tuple[network.Basis, Batch]:
    """A basis, unless one is given, and the training samples in it."""

    def fit_basis(samples: Samples) -> network.Basis:
        background = np.asarray(background_window(spec, mean, spec.centre(samples.corner)))
        return network.fit(samples.window - background, modal_network(spec).modes, key)

    if not mix.samples:
        samples = training_data.samples()
        modes = modes or fit_basis(samples.take(slice(BASIS_WINDOWS)))
        return modes, encode(spec, modes, mean, samples)

    sources = list(_rich_segments(training_data, mix, key))
    share = slice(BASIS_WINDOWS // len(sources))
    modes = modes or fit_basis(join([builder.gather(cuts.take(share), "train", patch=1) for builder, cuts in sources]))
    chunks = (
        chunk
        for builder, cuts in sources
        for _, chunk in segments.read(
            builder.record, builder.interpolator, dataclasses.replace(builder.sampler, patch=1), cuts
        )
    )
    return modes, join([encode(spec, modes, mean, chunk) for chunk in chunks if len(chunk.frame)])
