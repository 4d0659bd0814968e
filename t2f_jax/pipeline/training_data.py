"""The samples that each model trains on, from the training frames of one record or several."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from t2f_jax.base.errors import UserError
from t2f_jax.base.randomness import generator, named
from t2f_jax.flows.record import Record
from t2f_jax.models import basis
from t2f_jax.models.predict import modal_offset
from t2f_jax.models.spec import Spec
from t2f_jax.pipeline.run import Run
from t2f_jax.samples import segments
from t2f_jax.samples.segments import Samples, Segments, join
from t2f_jax.samples.splits import commensurate
from t2f_jax.training.plus_loss import Batch
from t2f_jax.vehicles.tracks import SURVEYS
from t2f_jax.workdir.stages import flow_file

SEGMENTS_PER_TRACK = {"swimmer": 15, **dict.fromkeys(SURVEYS, 3)}
BASIS_WINDOWS = 6000


def extra_records(run: Run) -> list[Record]:
    records, own, dt = (
        [Record.open(flow_file(name)) for name in run.config.train.extra_flows],
        run.record,
        run.sampler.dt,
    )
    for record in records:
        same_grid = np.allclose(dataclasses.astuple(record.grid), dataclasses.astuple(own.grid), rtol=1e-6, atol=0)
        if not (same_grid and record.fields == own.fields and math.isclose(commensurate(dt, record.frame_dt), dt)):
            raise UserError(
                f"train.extra_flows: {record.path} has the fields {record.fields} on {record.grid}, with frames "
                f"{record.frame_dt:g} apart. It must have {own.fields} on {own.grid}, and frames a whole multiple "
                f"or fraction of swimmer.dt = {dt:g} apart."
            )
    return records


def paper_samples(run: Run, reference: bool) -> Samples:
    """The training set of tracks.h5, and one of the same size from each extra record."""
    parts, counts = [run.gather(run.segments("train"), "train", reference=reference)], run.config.samples
    for number, record in enumerate(extra_records(run)):
        key = run.key("extra", number)
        (tracks,) = run.fly([run.order("swimmer", counts.tracks, "train", key, record)], record)
        cuts = run.cut(tracks, counts.tracks * counts.per_track, "train", key, record)
        parts.append(run.gather(cuts, "train", record, reference=reference))
    return join(parts) if len(parts) > 1 else parts[0]


def _rich_segments(run: Run, key: Array) -> Iterator[tuple[Record, Segments]]:
    """New tracks of every kind, in random order, through each record and each of its mirror images."""
    plus = run.config.plus
    records = [dataclasses.replace(r, mirror=m) for r in (run.record, *extra_records(run)) for m in ("", *plus.mirrors)]
    shares = {
        "swimmer": 1 - plus.surveys,
        **dict.fromkeys(SURVEYS if plus.surveys else (), plus.surveys / len(SURVEYS)),
    }
    counts = {kind: math.ceil(share * plus.samples / len(records)) for kind, share in shares.items()}
    for number, record in enumerate(records):
        orders = [
            run.order(kind, math.ceil(count / SEGMENTS_PER_TRACK[kind]), "train", named(key, number, kind), record)
            for kind, count in counts.items()
        ]
        flown = zip(orders, run.fly(orders, record), strict=True)
        cuts = join([run.cut(tracks, counts[order.kind], "train", order.key, record) for order, tracks in flown])
        yield record, cuts.take(generator(key, number).permutation(len(cuts.frame)))


def encoded(spec: Spec, modes: basis.Basis, samples: Samples) -> Batch:
    """Windows shrink to their coefficients, so that many more samples fit in memory."""
    count = len(samples.window)
    spare = [(0, -count % 64), *[(0, 0)] * 3]  # few distinct shapes, so few compilations
    windows = np.pad(samples.window, spare) if count % 64 else samples.window
    coefficients = jax.device_get(basis.project(modes, windows, modal_offset(spec)))
    return Batch(spec.inputs(samples), {group: values[:count] for group, values in coefficients.items()})


def modal_data(
    run: Run, spec: Spec, counts: dict[str, int], modes: basis.Basis | None, key: Array
) -> tuple[basis.Basis, Batch]:
    """A basis, unless one is given, and the training samples in it."""
    if not run.config.plus.samples:
        samples = paper_samples(run, reference=False)
        modes = modes or basis.fit(samples.window[:BASIS_WINDOWS] - modal_offset(spec), counts, key)
        return modes, encoded(spec, modes, samples)

    sources, sampler = list(_rich_segments(run, key)), dataclasses.replace(run.sampler, patch=1)
    if modes is None:
        share = slice(BASIS_WINDOWS // len(sources))
        windows = join([run.gather(cuts.take(share), "train", record, patch=1).window for record, cuts in sources])
        modes = basis.fit(windows - modal_offset(spec), counts, key)
    chunks = (
        chunk
        for record, cuts in sources
        for _, chunk in segments.read(record, run.world.interpolator(record), sampler, cuts)
    )
    return modes, join([encoded(spec, modes, chunk) for chunk in chunks if len(chunk.frame)])
