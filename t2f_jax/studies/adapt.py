"""The frozen models, each way of adapting them, and models retrained on true fields, in flows that have changed."""

import dataclasses
import functools
import itertools
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from t2f_jax.adaptation import retraining, scoring, selection, simulation
from t2f_jax.adaptation.holdout import FROZEN
from t2f_jax.adaptation.job import Job, usable_observations
from t2f_jax.adaptation.scoring import Evaluation
from t2f_jax.adaptation.selection import ESTIMATOR
from t2f_jax.assimilation.twin_experiment import Schedule, TwinExperiment, conduct
from t2f_jax.configs import derive, loading
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.physics.solver import restart
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir import adapted, estimator_file, keys
from t2f_jax.report.page import Item, Table
from t2f_jax.report.score_tables import number
from t2f_jax.report.study_rows import Row, Rows, where
from t2f_jax.studies.common import Study, variant
from t2f_jax.swimmer.fleet import Fleet, Patrol

FACTORS = (0.1, 0.3, 1.0, 3.0)  # on the Rayleigh number
VEHICLES, ALL_VEHICLES = 4, 16  # that give the log; and those along which a network is scored
CHECKS = 17
FINEST = 1.5  # times study.ny, for a flow that it does not resolve
ADAPTED, RETRAINED, OWN_MEAN = "adapt", "retrained", "own_mean"


def flow_name(rayleigh: float) -> str:
    return f"{rayleigh:.3g}".replace("e+0", "e").replace("e+", "e")


def _changed_flow(run: Run, rayleigh: float, name: str) -> Run:
    """From rest and with another seed, so that it owes nothing to the old flow."""
    c = run.given
    needed = dataclasses.replace(derive.case(c), rayleigh=rayleigh).resolving_ny()  # type: ignore[call-arg]
    ny = int(np.clip(simulation.SMALLEST * math.ceil(needed / simulation.SMALLEST), c.study.ny, FINEST * c.study.ny))
    changes = {"flow.rayleigh": rayleigh, "flow.ny": ny, "flow.frames": c.study.frames or c.flow.frames}
    changes |= {"seed": c.seed + 2, "flow.start": "conduction", "samples.window": 0}
    return variant(run, run, f"{name}/flow", changes, "simulate")


def _twin_experiment(run: Run, true: Run, path: Path, frames: int) -> TwinExperiment:
    """The simulation goes on past the record that is retrained on, and the vehicles read it as it runs."""
    if not path.exists():
        c, grid, record = run.config, run.record.grid, true.record
        ticks = max(round(c.flow.frame_dt / c.swimmer.dt), 1)
        schedule, step = Schedule(frames - frames // 3, frames // 3, 1, CHECKS, ticks), c.flow.frame_dt / ticks
        last = record.read(range(record.frames - 1, record.frames), record.channels)[:, 0]
        fields = simulation.frames(derive.case(true.given), last, c.split.gap, step)
        instants = ((k * step, restart.resized(next(fields), (grid.ny, grid.nx))) for k in range(frames * ticks))
        fleet = Fleet(
            Patrol(grid, ~run.world.solid, c.swimmer.speed, False), ALL_VEHICLES, run.key("adapt", "vehicles")
        )
        estimator_file.write_trial(path, conduct(schedule, instants, fleet, c.flow.frame_dt))
    return estimator_file.read_trial(path, run.record.grid)


def _retrain(run: Run, true: Run, folder: Path, part: str) -> Path:
    """Fitted or fine-tuned as adapting does it, but on all of the true record."""
    c, record = run.config, true.record
    config = loading.changed(
        c, {"flow.rayleigh": true.given.flow.rayleigh, "models": () if part == ESTIMATOR else (part,)}
    )
    config = retraining.shortened(
        config, run.folder.path, record.frames, (c.study.steps or c.train.steps) / c.train.steps
    )

    def frames() -> Iterator[np.ndarray]:
        return (record.read(range(k, k + 1), record.channels)[:, 0] for k in itertools.count())

    again = retraining.begin(config, folder, true.stages["flow"].key, frames)
    retraining.rom(again) if part == ESTIMATOR else retraining.model(again, part)
    return folder


def _score(evaluation: Evaluation, part: str, method: str, folder: Path) -> dict[str, Any]:
    if part == ESTIMATOR:
        rom, _, solver = estimator_file.read(folder / estimator_file.NAME)
        assimilator = None if method == OWN_MEAN else estimator_file.assimilator_of(rom, solver)
        return scoring.whole_domain(assimilator, evaluation, time_warning=method == FROZEN)
    model = adapted.read_model(folder / "checkpoints" / part)
    warning = {"warned_after": scoring.warned_after(model, evaluation)} if method == FROZEN else {}
    return scoring.in_windows(model, evaluation, method == OWN_MEAN) | warning


def _cached(path: Path, key: str, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if not path.exists() or storage.read_json(path)["key"] != key:
        storage.write_json(path, {"key": key, "scores": work()})
    return storage.read_json(path)["scores"]


def case(run: Run, factor: float, models: tuple[str, ...]) -> Iterator[Row]:
    c, old, frames = run.config, run.folder.path, len(run.blocks()["later_time"])
    rayleigh = float(f"{factor * c.flow.rayleigh:.3g}")
    name = f"adapt/ra{flow_name(rayleigh)}"
    place, true = old / "studies" / name, None if factor == 1 else _changed_flow(run, rayleigh, name)
    if true is None:
        experiment = estimator_file.read_trial(run.path("trial"), run.record.grid)
    else:
        key = keys.digest(true.stages["flow"].key, run.stages["agent"].key)
        experiment = _twin_experiment(run, true, place / f"trial-{key}.h5", frames)
    begin, frame_dt = experiment.log.time[0], c.flow.frame_dt
    evaluation = Evaluation(
        experiment, VEHICLES, begin + (frames - frames // 3 - 0.5) * frame_dt, begin + frames * frame_dt
    )

    rom, crs = estimator_file.read_rom(run.path("estimator"))
    log = usable_observations(rom, evaluation.log(evaluation.split), c.adapt.held_out)[0]
    job = Job(loading.changed(c, {"models": models}), old, place / ADAPTED, rom, crs, None, log, {})
    results = selection.adapt(job, overwrite=True, every=place / "methods" if true else None)
    key = keys.digest(storage.read_json(job.output / adapted.NAME)["key"], c.study.steps)
    settings = {"rayleigh": rayleigh, "ny": (true or run).given.flow.ny}
    yield settings | {"found": results}

    for part in (ESTIMATOR, *models):
        tried, chosen = results["held_out"][part] if true else (), results["chosen"][part]
        folders: dict[str, Callable[[], Path]] = {FROZEN: lambda: old}
        folders |= {m: functools.partial(place.joinpath, "methods", m) for m in tried if m not in (FROZEN, chosen)}
        folders[ADAPTED] = lambda: job.output
        folders |= {RETRAINED: functools.partial(_retrain, run, true, place / RETRAINED, part)} if true else {}
        folders[OWN_MEAN] = lambda: old
        for method, folder in folders.items():
            path = place / "scores" / f"{part}-{method}.json"
            scores = _cached(path, key, lambda: _score(evaluation, part, method, folder()))  # noqa: B023
            yield (
                settings
                | {"model": part, "method": method, **scores}
                | ({"chosen": chosen} if method == ADAPTED else {})
            )
    shutil.rmtree(place / RETRAINED, ignore_errors=True)  # its record is as large as the run's own


def _rows(run: Run) -> Iterator[Row]:
    c = run.config
    if not c.estimator.modes or c.swimmer.dt > c.flow.frame_dt:
        raise UserError("--study=adapt needs estimator.modes above 0, and a swimmer.dt no longer than flow.frame_dt.")
    models = tuple(name for name in c.models if run.model(name).spec.patch == 1)  # the vehicles have one sensor
    for factor in FACTORS:
        yield from case(run, factor, models)


def gap_closed(rows: Rows, row: Row, quantity: str) -> float | None:
    """The share of the way from the frozen model's error to the retrained one's."""
    ends = [where(rows, rayleigh=row["rayleigh"], model=row["model"], method=method) for method in (FROZEN, RETRAINED)]
    if not ends[1] or row["method"] in (FROZEN, RETRAINED, OWN_MEAN):
        return None
    frozen, retrained = (end[0]["errors"][quantity] for end in ends)
    return (frozen - row["errors"][quantity]) / (frozen - retrained) if frozen > retrained else None


def _table(run: Run, rows: Rows) -> Table:
    def share(value: float | None) -> str:
        return "-" if value is None else f"{value:.0%}"

    cells = [
        [
            flow_name(row["rayleigh"]),
            row["model"],
            row["method"] + (f": {row['chosen']}" if "chosen" in row else ""),
            *map(number, row["errors"].values()),
            ", ".join(share(gap_closed(rows, row, name)) for name in "uv"),
            ", ".join(map(share, row.get("coverage", {}).values())),
        ]
        for row in rows
        if "method" in row
    ]
    caption = (
        f"Errors after adapting on the log of {VEHICLES} vehicles: the estimator's over the whole domain, and a "
        "network's in its windows. The gap is that between frozen and retrained."
    )
    return Table("adapt", caption, ["Ra", "model", "method", "u", "v", "T", "gap closed in u, v", "coverage"], cells)


def _section(run: Run, rows: Rows) -> list[Item]:
    def cells(row: Row) -> list[str]:
        results, frozen = row["found"], where(rows, rayleigh=row["rayleigh"], method=FROZEN)
        warnings = ", ".join(
            f"{each['model']} {number(each['warned_after'])}" for each in frozen if each["warned_after"]
        )
        interval = " to ".join(map(flow_name, results.get("rayleigh_interval", ())))
        return [flow_name(row["rayleigh"]), flow_name(results.get("rayleigh", math.nan)), interval, warnings or "none"]

    header = ["Ra", "estimated", "90% interval", "warning after"]
    caption = "The Rayleigh number that adapting found, and when the frozen models warned."
    return [_table(run, rows), Table("adapt_found", caption, header, [cells(row) for row in rows if "found" in row])]


STUDY = Study(_rows, _table, _section, flows=("rb",))
