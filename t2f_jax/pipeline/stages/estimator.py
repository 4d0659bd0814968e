"""The stages that fit the estimator, run the twin experiments that test it, and score it."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.assimilation.kalman import fitting, scoring
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.twin_experiment import Flight, Schedule, TwinExperiment, conduct
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.core import console
from t2f_jax.core.randomness import named
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import Overview, overview
from t2f_jax.navigation.steered_fleets import SteeredFleet, Together, fixed_patrol
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline import unseen_flows
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.unseen_flows import UnseenFlow
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.pipeline.workdir.progress import Progress
from t2f_jax.swimmer.fleet import Fleet, Patrol


@contextlib.contextmanager
def _progress(run: Run, stage: str) -> Iterator[Progress]:
    """It is kept unless the block ends well."""
    yield (progress := Progress(run.folder.path / "checkpoints" / stage))
    progress.clear()


def _training_data(record: Record, blocks: Mapping[str, range], statistics: Overview) -> fitting.TrainingData:
    """`statistics` are those of the training frames."""
    train, validation = blocks["train"], blocks["validation"]
    if validation == train:  # error bars need frames that the modes have not seen
        train, validation = train[: len(train) * 3 // 4], train[-max(len(train) // 6, 2) :]
        statistics = overview(record, train)
    return fitting.TrainingData(record, train, validation, statistics.mean_field, statistics.std)


def fit(run: Run) -> dict[str, Any]:
    """A user's own record also gives a model from all its frames, which is used but never scored."""
    settings, data, key = (
        run.given.estimator,
        _training_data(run.record, run.blocks(), run.overview),
        run.key("estimator"),
    )
    choices = fitting.choices(len(data.train), settings.modes) if settings.tune else {}

    def steered(rom: ReducedOrderModel, size: int, key: Array) -> Fleet:
        schedule = Schedule.like(len(data.validation), checks=1)
        return SteeredFleet(run.patrol, size, key, PODKalmanFilter.of(rom).without_monitor(), schedule, rom.dt)

    fleet, steering = (run.patrol, max(settings.fleets)), steered if settings.tune and run.patrol.speed else None
    may_blend = settings.tune and is_imported(run.given)
    with _progress(run, "estimator") as progress:
        with console.progress("estimator", fitting.tries(choices), unit="setting") as bar:
            rom, chosen = fitting.fit(
                data, *fleet, settings.modes, choices, key, bar.update, progress.once, steering, may_blend
            )
        whole = fitting.refit(data, rom, chosen, settings.modes, key) if is_imported(run.given) else None
        estimator_file.write_rom(run.path("estimator"), rom, run.record.crs, whole=whole)
    return {"settings": chosen}


def _unseen_flow(run: Run) -> UnseenFlow:
    if is_imported(run.given):
        return unseen_flows.later_frames(run.record, run.blocks(), run.given.estimator.checks)
    return unseen_flows.second_simulation(run.given, run.key("second flow"))


def trial(run: Run) -> dict[str, Any]:
    settings, flow = run.given.estimator, _unseen_flow(run)
    vehicles = max(scoring.groups(size, settings.repeats)[-1].stop for size in settings.fleets)
    flight = Flight(flow.schedule, Fleet(run.patrol, vehicles, run.key("fleet")))
    with _progress(run, "trial") as progress:
        start = unseen_flows.fly(flow, flight, progress)
        estimator_file.write_trial(run.path("trial"), flight.experiment(flow.frame_dt), start)
    return {}


def steered_scores(
    rom: ReducedOrderModel,
    mean: NDArray,
    patrol: Patrol,
    sizes: Sequence[int],
    flow: UnseenFlow,
    start: unseen_flows.Bookmark,
    key: Array,
    progress: Progress,
) -> dict[str, Any]:
    """The filter steers a fleet of each of some ascending `sizes`. One of the largest also keeps to a fixed patrol."""
    unread, largest = PODKalmanFilter.of(rom), sizes[-1]
    steered = [SteeredFleet(patrol, n, named(key, n), unread, flow.schedule, flow.frame_dt) for n in sizes]
    flight = Flight(flow.schedule, Together([*steered, fixed_patrol(patrol, largest, named(key, largest), unread)]))
    unseen_flows.fly(flow, flight, progress, start)
    experiment, parts = flight.experiment(flow.frame_dt), []
    for size, stop in zip(sizes, itertools.accumulate(sizes), strict=True):
        places = slice(stop - size, stop)
        work = functools.partial(scoring.score_fleet, rom, mean, experiment, places, "steered", named(key, "scores"))
        parts.append(progress.once(scoring.row_name(size), work))
    if errors := parts[-1]["errors"].get(scoring.row_name(largest, "steered")):
        errors["fixed_patrol"] = scoring.filter_errors(rom, experiment, slice(sum(sizes), None))
    return scoring.joined(*parts)


def steering(run: Run) -> dict[str, Any]:
    """The trial's flow again, now that there is an estimator to steer. A single repeat steers one fleet only."""
    rom, start = estimator_file.read_rom(run.path("estimator"))[0], estimator_file.read_start(run.path("trial"))
    settings = run.given.estimator
    fleet = run.patrol, sorted({max(settings.fleets), *[1] * (settings.repeats > 1)})
    with _progress(run, "steering") as progress:
        scores = steered_scores(
            rom, run.overview.mean_field, *fleet, _unseen_flow(run), start, run.key("steering"), progress
        )
    return {"metrics": scores}


def showing(run: Run, rom: ReducedOrderModel, moments: int, stride: int) -> TwinExperiment:
    """The largest fleet in the first of the later frames, with the truth at every `stride`-th, for the animation.

    Vehicles that swim are steered.
    """
    flow = unseen_flows.later_frames(run.record, run.blocks(), moments, moments * stride)
    arguments = run.patrol, max(run.given.estimator.fleets), run.key("showing")
    steered = PODKalmanFilter.of(rom), flow.schedule, flow.frame_dt
    fleet = SteeredFleet(*arguments, *steered) if run.patrol.speed else Fleet(*arguments)
    return conduct(flow.schedule, (instant for _, instant in flow.ticks({}) if instant), fleet, flow.frame_dt)


def single_sensor_models(config: ConfigDict) -> list[str]:
    """The models that read one sensor, as the twin experiment's vehicles do."""
    return [name for name in config.models if config.samples.patch == 1 or not MODELS[name].reads_patches]


def score(run: Run) -> dict[str, Any]:
    settings, rom = run.given.estimator, estimator_file.read_rom(run.path("estimator"))[0]
    models = {name: dataclasses.replace(run.model(name), batch_sizes=(1,)) for name in single_sensor_models(run.given)}
    experiment = estimator_file.read_trial(run.path("trial"), rom.grid)
    with _progress(run, "estimates") as progress:
        scores = scoring.score(
            rom,
            run.overview.mean_field,
            experiment,
            settings.fleets,
            settings.repeats,
            run.builder.sampler,
            models,
            run.key("scores"),
            progress.once,
        )
    return {"metrics": scores | {"settings": (run.results("estimator") or {})["settings"]}}
