"""The samples that t2f_plus trains on, from the training frames of one record or several."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from t2f_jax.base.randomness import generator, named
from t2f_jax.models.model import Material
from t2f_jax.models.plus import basis
from t2f_jax.models.plus.loss import Batch
from t2f_jax.models.plus.network import modal_network, modal_offset
from t2f_jax.models.spec import Spec
from t2f_jax.samples import segments
from t2f_jax.samples.course import Course
from t2f_jax.samples.segments import Samples, Segments, join
from t2f_jax.vehicles.tracks import SURVEYS

SEGMENTS_PER_TRACK = {"swimmer": 15, **dict.fromkeys(SURVEYS, 3)}
BASIS_WINDOWS = 6000


@dataclasses.dataclass(frozen=True)
class Mix:
    """How many segments to train on, the share of them from surveys, and the reflections of the flow to use."""

    samples: int
    surveys: float
    mirrors: tuple[str, ...]


def _rich_segments(material: Material, mix: Mix, key: Array) -> Iterator[tuple[Course, Segments]]:
    """New tracks of every kind, in random order, through each record and each of its mirror images."""
    courses = [c.through(dataclasses.replace(c.record, mirror=m)) for c in material.courses for m in ("", *mix.mirrors)]
    shares = {"swimmer": 1 - mix.surveys, **dict.fromkeys(SURVEYS if mix.surveys else (), mix.surveys / len(SURVEYS))}
    counts = {kind: math.ceil(share * mix.samples / len(courses)) for kind, share in shares.items()}
    for number, course in enumerate(courses):
        orders = [
            course.order(kind, math.ceil(count / SEGMENTS_PER_TRACK[kind]), "train", named(key, number, kind))
            for kind, count in counts.items()
        ]
        flown = zip(orders, course.fly(material.pilot, orders), strict=True)
        cuts = join([course.cut(tracks, counts[order.kind], "train", order.key) for order, tracks in flown])
        yield course, cuts.take(generator(key, number).permutation(len(cuts.frame)))


def encoded(spec: Spec, modes: basis.Basis, samples: Samples) -> Batch:
    """Windows shrink to their coefficients, so that many more samples fit in memory."""
    count = len(samples.window)
    spare = [(0, -count % 64), *[(0, 0)] * 3]  # few distinct shapes, so few compilations
    windows = np.pad(samples.window, spare) if count % 64 else samples.window
    coefficients = jax.device_get(basis.project(modes, windows, modal_offset(spec)))
    return Batch(spec.inputs(samples), {group: values[:count] for group, values in coefficients.items()})


def modal_data(
    material: Material, mix: Mix, spec: Spec, modes: basis.Basis | None, key: Array
) -> tuple[basis.Basis, Batch]:
    """A basis, unless one is given, and the training samples in it."""
    counts = modal_network(spec).modes
    if not mix.samples:
        samples = material.samples()
        modes = modes or basis.fit(samples.window[:BASIS_WINDOWS] - modal_offset(spec), counts, key)
        return modes, encoded(spec, modes, samples)

    sources = list(_rich_segments(material, mix, key))
    if modes is None:
        share = slice(BASIS_WINDOWS // len(sources))
        windows = join([course.gather(cuts.take(share), "train", patch=1).window for course, cuts in sources])
        modes = basis.fit(windows - modal_offset(spec), counts, key)
    chunks = (
        chunk
        for course, cuts in sources
        for _, chunk in segments.read(
            course.record, course.interpolator, dataclasses.replace(course.sampler, patch=1), cuts
        )
    )
    return modes, join([encoded(spec, modes, chunk) for chunk in chunks if len(chunk.frame)])
