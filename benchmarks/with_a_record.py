"""What an imported record does for drifters: python benchmarks/with_a_record.py --workdir=runs/bay

It prints rms errors of the velocity in cm/s as JSON. In the record's later frames, which the scored model has not seen,
it compares the filter with the Gaussian process, and drifters that `deploy` placed with as many placed at random.
With --example, the folder is that of examples/bay.py, and its own drifters' maps are compared with its true flow.
"""

import argparse
import json
import runpy
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import t2f_jax
from t2f_jax.assimilation.gp.assimilator import GaussianProcess
from t2f_jax.assimilation.interface import Assimilator, Observations, Surroundings
from t2f_jax.assimilation.kalman import scoring
from t2f_jax.assimilation.kalman.assimilator import PODKalmanFilter
from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.assimilation.twin_experiment import Schedule, TwinExperiment, conduct
from t2f_jax.configs import derive, loading
from t2f_jax.core.land import LandMask
from t2f_jax.io.record import Record
from t2f_jax.navigation import sampling
from t2f_jax.pipeline import unseen_flows
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.swimmer.fleet import Fleet, Patrol

EXAMPLES = Path(__file__).parents[1] / "examples"
FLEETS, DRAWS, DEPLOYED, FRAMES = (8, 30), 10, 8, 12


def rms(errors: Any) -> float:
    return float(100 * np.sqrt(np.nanmean(np.square(errors))))


def misses(made: Assimilator, experiment: TwinExperiment, fluid: NDArray, causal: bool = False) -> NDArray:
    """A `causal` estimate is given only the readings up to each time."""
    rows, points = [], experiment.grid.centres[fluid]
    for time, truth in zip(experiment.log.time[experiment.checks], experiment.truth, strict=True):
        known = made.as_of(made.observations.take(made.observations.time <= time)) if causal else made
        estimate = known.at(np.full(len(points), time), points)
        rows.append(np.array([estimate["u"], estimate["v"]]) - truth[:2, fluid])
    return np.array(rows)


def beside_tracks_alone(rom: ReducedOrderModel, record: Record, blocks: dict[str, range], patrol: Patrol) -> dict:
    flow, results = unseen_flows.later_frames(record, blocks, 7), {}
    latitude = record.crs.origin[1] if record.crs.origin else np.nan
    for size in FLEETS:
        fleet = Fleet(patrol, size, jax.random.key(size))
        experiment = conduct(flow.schedule, (tick for _, tick in flow.ticks({}) if tick), fleet, flow.frame_dt)
        log = scoring.observations_of(experiment, slice(None))
        padded = log._replace(values=np.column_stack([log.values[:, :2], np.nan * log.time]))
        process = GaussianProcess().within(Surroundings(latitude=lambda at: np.full(len(at), latitude)))
        results[f"{size} drifters"] = {
            "record": rms(misses(PODKalmanFilter.of(rom).update(log)[0], experiment, patrol.fluid)),
            "alone": rms(misses(process.update(padded)[0], experiment, patrol.fluid, causal=True)),
        }
    return results


def released(rom: ReducedOrderModel, record: Record, first: int, patrol: Patrol, places: NDArray) -> float:
    """The error while drifters from these places are followed. One that is lost is not replaced."""
    fleet = Fleet(patrol, len(places), jax.random.key(0))
    fleet.restore(fleet.state() | {"position": places})
    frames = ((record.time[k], record.read(range(k, k + 1), record.channels)[:, 0]) for k in first + np.arange(FRAMES))
    experiment = conduct(Schedule(1, FRAMES - 1, 1, 4), frames, fleet, record.frame_dt)
    log: Observations = scoring.observations_of(experiment, slice(None))
    return rms(misses(PODKalmanFilter.of(rom).update(log.take(log.vehicle < len(places)))[0], experiment, patrol.fluid))


def deployed_beside_random(rom: ReducedOrderModel, record: Record, later: range, patrol: Patrol) -> dict:
    """Each draw has another time of release, and other random places. There are no earlier readings."""
    area = sampling.Area(rom.grid, LandMask.on(rom.grid, rom.solid), True, PODKalmanFilter.outlook_points)
    random = np.random.default_rng(0)
    chosen = sampling.deploy(PODKalmanFilter.of(rom), area, DEPLOYED, np.zeros((0, 2)), 0.0, FRAMES * rom.dt)
    errors: dict[str, list[float]] = {"deployed": [], "random": []}
    for first in np.linspace(later.start, later.stop - FRAMES, DRAWS).round().astype(int):
        anywhere = random.choice(rom.grid.centres[patrol.fluid], DEPLOYED, replace=False)
        for name, places in ("deployed", chosen), ("random", anywhere):
            errors[name].append(released(rom, record, first, patrol, places))
    return errors


def example(workdir: Path) -> dict:
    """At every second cell of the record, every six hours."""
    bay, log = runpy.run_path(str(EXAMPLES / "bay.py")), pd.read_csv(EXAMPLES / "drifters.csv")
    made = {"record": t2f_jax.estimate(log, workdir, drifting=True), "alone": t2f_jax.estimate(log, drifting=True)}
    field = made["record"].field().u[::2, ::2]
    lon, lat = (axis[field.notnull()] for axis in np.meshgrid(field.x, field.y))
    hours = bay["RECORD_HOURS"] + np.arange(6, bay["LOG_HOURS"] + 1, 6)
    truth, results = np.array([bay["velocity"](hour, lon, lat) for hour in hours]), {}
    for name, estimator in made.items():
        maps = [estimator.at(bay["START"] + pd.Timedelta(hours=hour), lon, lat) for hour in hours]
        results[name] = rms(np.array([[each.u, each.v] for each in maps]) - truth)
    return {"12 drifters": results}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, required=True)
    parser.add_argument("--example", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", t2f_jax.TrackWarning)
    if options.example:
        return print(json.dumps({"maps": example(options.workdir)}, indent=1))
    rom = estimator_file.read_rom(options.workdir / estimator_file.NAME)[0]
    record = Record.open(options.workdir / "flow.h5")
    blocks = derive.record_blocks(derive.resolve(loading.load("own_data"), record), record)
    patrol = Patrol(rom.grid, ~rom.solid, 0.0, open_edges=True)
    maps = beside_tracks_alone(rom, record, blocks, patrol)
    print(json.dumps({"maps": maps} | deployed_beside_random(rom, record, blocks["later_time"], patrol), indent=1))


if __name__ == "__main__":
    main()
