"""Drift and missions, from studies/navigate.json. Each takes the names of the runs that hold the study."""

from t2f_jax.report.navigation_section import METHODS, amount, beside_the_mean, interval
from t2f_jax.report.study_rows import distinct, where
from tabling.cells import block
from tabling.pages import Rows, table
from tabling.store import stored


@table
def drift_scores(*names: str) -> Rows:
    yield [
        *("Flow", "Vehicles", "Ahead", "Points (releases)", "Error", "Over the own mean's", "Over the record mean's"),
        *("In the 90% circle", "In the 90% ellipse"),
    ]
    for name in names:
        rows = stored(f"{name}.navigate")["rows"]
        (row,) = where(rows, part="drift")
        yield [
            f"`{name}`",
            str(row["vehicles"]),
            amount(row["duration"], "time", rows),
            f"{row['points']} ({row['releases']})",
            amount(row["errors"]["estimator"], "x", rows),
            *(interval(row["ratios"][mean], ".2f") for mean in ("own_mean", "record_mean")),
            *(interval(row["coverage"][region], ".0%") for region in ("circle", "ellipse")),
        ]


@table
def mission_scores(*names: str) -> Rows:
    yield ["Flow, speed", "Steering", "Arrived", "Gained, forfeited", "Time over that on the mean"]
    for name in names:
        rows = stored(f"{name}.navigate")["rows"]
        for speed in distinct(where(rows, part="missions"), "speed"):
            lines = (
                [METHODS[row["method"]][0], f"{row['arrived']} of {row['missions']}", *beside_the_mean(row)]
                for row in where(rows, part="missions", speed=speed)
            )
            yield from block(f"`{name}`, {amount(speed, 'u', rows)}", lines)
