"""What the commands that estimate share: opening the logs, and saying how good the estimate is."""

import dataclasses

from absl import flags

from t2f_jax.api import estimator
from t2f_jax.api.estimator import Opened
from t2f_jax.cli import usage
from t2f_jax.cli.quantities import Quantities
from t2f_jax.core import console, runtime


def _self_check(opened: Opened) -> str:
    checks, units = opened.estimator.check(), opened.transform.crs.units
    if checks.empty:
        return "There are too few readings for the estimate to check itself. Its error bars are untested."
    rows, verdicts = [], []
    for name, score in checks.iterrows():
        unit = units.get("u" if name == "velocity" else "T")
        errors = (f"{value:.3g}" for value in (score.error, score.nearest, score.fleet_mean))
        rows.append(
            [f"{name} ({unit})" if unit else str(name), *errors, f"{score.coverage:.0%}", f"{score.widening:.2f}"]
        )
        if not score.skill:
            verdicts.append(f"The map of {name} has no skill: it is hardly closer than the fleet's mean.")
        elif score.error >= score.nearest:
            verdicts.append(f"The map of {name} beats the fleet's mean, but not the nearest reading.")
        else:
            verdicts.append(
                f"The map of {name} has skill: its error is {score.error / score.nearest:.2g} of the nearest's."
            )
    fleet = checks.left_out.iloc[0] == "vehicles"
    header = [
        "",
        "this map",
        f"nearest {'vehicle' if fleet else 'reading'}",
        "fleet's mean",
        "90% coverage",
        "bars scaled by",
    ]
    opening = f"Self-check: the mean error where {'vehicles' if fleet else 'stretches of track'} were left out in turn."
    return "\n".join([opening, console.table(header, rows), *verdicts])


def open_estimator(given: flags.FlagValues, quantities: Quantities) -> tuple[Opened, dict[str, str]]:
    """Reads the logs, and says what was understood and how good the estimate is. The same is returned as attributes."""
    options = dataclasses.asdict(usage.track_options(given)) | {"noise": quantities.noise()}
    runtime.prepare()
    opened = estimator.opened(given.input, given.workdir or None, **options)
    understood = quantities.confirm(opened.transform, opened.readings)
    attributes = {"notes": "\n".join(filter(None, [*opened.estimator.notes, understood]))}
    attributes |= {} if given.workdir else {"self_check": _self_check(opened)}
    console.say("\n".join(filter(None, attributes.values())))
    return opened, attributes
