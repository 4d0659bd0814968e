"""The estimator's twin experiments in further simulations: python benchmarks/steering.py --config=rb --workdir=runs/rb

The folder must hold the estimator of that config. Each seed gives another simulation and other vehicles, with the
run's own code. It prints the scores of each seed as JSON, and the cost of `steer` over that of `field`.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import measuring
import numpy as np
from ml_collections import ConfigDict

import t2f_jax
from t2f_jax.assimilation.kalman import scoring
from t2f_jax.assimilation.twin_experiment import Flight, TwinExperiment
from t2f_jax.configs import derive, loading
from t2f_jax.core import runtime
from t2f_jax.core.randomness import named
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.pipeline import unseen_flows
from t2f_jax.pipeline.stages import estimator
from t2f_jax.pipeline.workdir import estimator_file
from t2f_jax.pipeline.workdir.progress import Progress
from t2f_jax.swimmer.fleet import Fleet


def steer_over_field(workdir: Path, experiment: TwinExperiment, size: int, speed: float) -> float:
    vehicle, time, position, values = scoring.observations_of(experiment, slice(size)).take(slice(50 * size))
    log = {"vehicle": vehicle, "time": time, "x": position[:, 0], "y": position[:, 1]}
    made = t2f_jax.estimate(log | dict(zip("uvT", values.T, strict=False)), workdir)
    works = {"steer": lambda: made.steer(*position[-size:].T, speed) and None, "field": lambda: made.field() and None}
    seconds = measuring.in_turns(works, 3)
    return seconds["steer"] / seconds["field"]


def scores(config: ConfigDict, workdir: Path, seed: int, scratch: Path) -> dict[str, Any]:
    rom, key = estimator_file.read_rom(workdir / estimator_file.NAME)[0], jax.random.key(seed)
    patrol, fleets = derive.patrol(config, *derive.simulated_domain(config)), config.estimator.fleets
    repeats, flow = config.estimator.repeats, unseen_flows.second_simulation(config, named(key, "second flow"))
    vehicles = max(scoring.groups(size, repeats)[-1].stop for size in fleets)
    flight = Flight(flow.schedule, Fleet(patrol, vehicles, named(key, "fleet")))
    start = unseen_flows.fly(flow, flight, Progress(scratch / "trial"))
    experiment = flight.experiment(flow.frame_dt)

    def only_rows(name: str, work: Callable[[], Any]) -> Any:
        return work() if name in map(scoring.row_name, fleets) else {}

    sampler = Sampler(config.samples.steps, config.swimmer.dt, 1, config.samples.window or rom.grid.ny // 4)
    plain = scoring.score(rom, rom.mean, experiment, fleets, repeats, sampler, {}, named(key, "scores"), only_rows)
    progress = Progress(scratch / "steering")
    steered = estimator.steered_scores(
        rom, rom.mean, patrol, sorted({1, max(fleets)}), flow, start, named(key, "steering"), progress
    )
    cost = steer_over_field(workdir, experiment, max(fleets), patrol.speed)
    return scoring.joined(plain, steered) | {"forecast_time": experiment.ahead, "steer_over_field": cost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--workdir", type=Path, required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    options = parser.parse_args()
    runtime.prepare()
    results = {}
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            results[seed] = scores(loading.load(options.config), options.workdir, seed, Path(scratch))
    print(json.dumps({"seeds": results}, indent=1, default=np.ndarray.tolist))


if __name__ == "__main__":
    main()
