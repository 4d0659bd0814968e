"""The samples that t2f_plus trains on, from the training frames of one record or several."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.base.randomness import generator, named
from t2f_jax.flows.gaps import nearest_known
from t2f_jax.models.model import Material
from t2f_jax.models.plus import basis
from t2f_jax.models.plus.loss import Batch
from t2f_jax.models.plus.network import MeanField, modal_network, modal_offset
from t2f_jax.models.spec import Spec
from t2f_jax.samples import segments
from t2f_jax.samples.course import Course
from t2f_jax.samples.segments import Samples, Segments, join
from t2f_jax.vehicles.tracks import SURVEYS

SEGMENTS_PER_TRACK = {"swimmer": 15, "patrol": 8, **dict.fromkeys(SURVEYS, 3)}
BASIS_WINDOWS = 6000


@dataclasses.dataclass(frozen=True)
class Mix:
    """How many segments to train on; the share from surveys, and of the rest from patrols; the flow's reflections."""

    samples: int
    surveys: float
    mirrors: tuple[str, ...]
    patrols: float = 0.0


def training_mean(material: Material, mix: Mix) -> MeanField:
    """The time mean of the run's own record and its mirror images, with the nearest value in cells that have none."""
    record = material.courses[0].record
    images = [dataclasses.replace(record, mirror=mirror) for mirror in ("", *mix.mirrors)]

    def channel(name: str, field: NDArray) -> NDArray:
        filled = field[nearest_known(np.isnan(field))]
        return np.mean([image.reflected(filled, name) for image in images], 0)

    return jax.device_put(np.stack(list(map(channel, record.channels, material.mean_field))))


def _rich_segments(material: Material, mix: Mix, key: Array) -> Iterator[tuple[Course, Segments]]:
    """New tracks of every kind, in random order, through each record and each of its mirror images."""
    courses = [c.through(dataclasses.replace(c.record, mirror=m)) for c in material.courses for m in ("", *mix.mirrors)]
    surveys = dict.fromkeys(SURVEYS, mix.surveys / len(SURVEYS))
    shares = {"swimmer": (1 - mix.surveys) * (1 - mix.patrols), **surveys, "patrol": (1 - mix.surveys) * mix.patrols}
    counts = {kind: math.ceil(share * mix.samples / len(courses)) for kind, share in shares.items() if share}
    for number, course in enumerate(courses):
        orders = [
            course.order(kind, math.ceil(count / SEGMENTS_PER_TRACK[kind]), "train", named(key, number, kind))
            for kind, count in counts.items()
        ]
        flown = zip(orders, course.fly(material.pilot, orders), strict=True)
        cuts = join([course.cut(tracks, counts[order.kind], "train", order.key) for order, tracks in flown])
        yield course, cuts.take(generator(key, number).permutation(len(cuts.frame)))


@functools.partial(jax.jit, static_argnums=0)
def _coefficients(
    spec: Spec, modes: basis.Basis, mean: MeanField | None, windows: Array, centre: Array
) -> dict[str, Array]:
    return basis.project(modes, windows, modal_offset(spec, mean, centre))


def encoded(spec: Spec, modes: basis.Basis, mean: MeanField | None, samples: Samples) -> Batch:
    """Windows shrink to their coefficients, so that many more samples fit in memory."""
    count, inputs = len(samples.window), spec.inputs(samples)
    rows = np.arange(count + -count % 64) % count if count % 64 else slice(None)  # few shapes, so few compilations
    coefficients = jax.device_get(_coefficients(spec, modes, mean, samples.window[rows], inputs.centre[rows]))
    return Batch(inputs, {group: values[:count] for group, values in coefficients.items()})


def modal_data(
    material: Material, mix: Mix, spec: Spec, modes: basis.Basis | None, mean: MeanField | None, key: Array
) -> tuple[basis.Basis, Batch]:
    """A basis, unless one is given, and the training samples in it."""

    def fitted(samples: Samples) -> basis.Basis:
        offset = np.asarray(modal_offset(spec, mean, spec.centre(samples.corner)))
        return basis.fit(samples.window - offset, modal_network(spec).modes, key)

    if not mix.samples:
        samples = material.samples()
        modes = modes or fitted(samples.take(slice(BASIS_WINDOWS)))
        return modes, encoded(spec, modes, mean, samples)

    sources = list(_rich_segments(material, mix, key))
    share = slice(BASIS_WINDOWS // len(sources))
    modes = modes or fitted(join([course.gather(cuts.take(share), "train", patch=1) for course, cuts in sources]))
    chunks = (
        chunk
        for course, cuts in sources
        for _, chunk in segments.read(
            course.record, course.interpolator, dataclasses.replace(course.sampler, patch=1), cuts
        )
    )
    return modes, join([encoded(spec, modes, mean, chunk) for chunk in chunks if len(chunk.frame)])
