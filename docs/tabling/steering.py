"""The tables of steering, smoothing and deploying. Their arguments name files in docs/results/."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tabling.pages import Rows, stored, table
from tabling.scores import block, number, spread, title

CHANNELS = ("u", "v", "T")
# By label: the row and the method whose errors are divided, and those that divide them.
RATIOS = {
    "8 steered, over 8 on waypoints": ("8_vehicles_steered", "estimator", "8_vehicles", "estimator"),
    "8 steered, over 8 on a fixed patrol": ("8_vehicles_steered", "estimator", "8_vehicles_steered", "fixed_patrol"),
    "The smoother over the filter, 8 on waypoints": (
        "8_vehicles_smoothed",
        "estimator",
        "8_vehicles_smoothed",
        "filter",
    ),
    **{
        f"{label}, over `own_mean`": (row, "estimator", row, "own_mean")
        for label, row in {
            "8 on waypoints": "8_vehicles",
            "8 steered": "8_vehicles_steered",
            "8 steered and smoothed": "8_vehicles_steered_smoothed",
            "1 on waypoints": "1_vehicle",
            "1 steered and smoothed": "1_vehicle_steered_smoothed",
        }.items()
    },
}


def _simulations(name: str) -> list[Any]:
    """Of benchmarks/steering.py, or the one of a run."""
    run = stored(name)
    return list(run["seeds"].values()) if "seeds" in run else [run["estimator"]]


@table
def steering_gains(*names: str) -> Rows:
    """Each cell has the mean over the seeds, and their range."""
    yield ["Flow", "Errors of", *CHANNELS]

    def lines(seeds: list[Any]) -> Iterator[list[str]]:
        for label, (row, method, other_row, other) in RATIOS.items():
            pairs = [(seed["errors"][row][method], seed["errors"][other_row][other]) for seed in seeds]
            yield [label, *(spread([a[c] / b[c] for a, b in pairs], 2) if c in pairs[0][0] else "" for c in CHANNELS)]

    for name in names:
        yield from block(title(name), lines(_simulations(name)))


@table
def steering_coverage(*names: str) -> Rows:
    """The least and the most of any channel and seed."""
    runs = [_simulations(name) for name in names]
    yield ["Coverage, %", *map(title, names)]
    for row in runs[0][0]["coverage"]:
        shares = ([100 * share for seed in seeds for share in seed["coverage"][row].values()] for seeds in runs)
        yield [f"`{row}`", *(f"{min(each):.0f} to {max(each):.0f}" for each in shares)]


@table
def record_beside_tracks(*names: str) -> Rows:
    """From benchmarks/with_a_record.py, as is the next."""
    yield ["Record", "Fleet", "With the record", "From the tracks alone"]
    for name in names:
        maps = stored(name)["maps"].items()
        yield from block(
            name.split("_")[0], ([size, number(e["record"], 1), number(e["alone"], 1)] for size, e in maps)
        )


@table
def deployed(name: str) -> Rows:
    ours, random = (np.array(stored(name)[way]) for way in ("deployed", "random"))
    yield ["Placed by `deploy`", "Placed at random", "Draws that `deploy` wins"]
    yield [number(ours.mean(), 1), number(random.mean(), 1), f"{np.sum(ours < random)} of {len(ours)}"]
