"""What the commands that estimate share: opening the logs, and saying how good the estimate is."""

import dataclasses

import pandas as pd
from absl import flags

from t2f_jax.api import estimator
from t2f_jax.api.estimator import Opened
from t2f_jax.assimilation.interface import SKILL
from t2f_jax.cli import usage
from t2f_jax.cli.quantities import Quantities, with_unit
from t2f_jax.core import console, threads
from t2f_jax.core.messages import warn

OURS = "ours"


def _verdict(name: str, score: pd.Series, nearest: str) -> str:
    if score.skill:
        return f"The map of {name} has skill: its error is {score.error / score.nearest:.2g} of the {nearest}'s."
    if score.error < SKILL * score.fleet_mean:
        return f"The map of {name} beats the fleet's mean, but is not clearly closer than the {nearest}."
    return f"The map of {name} has no skill: it is hardly closer than the fleet's mean."


def _map_check(opened: Opened, of_record: bool) -> str:
    checks, units = opened.estimator.check(), opened.transform.crs.units
    if not opened.vehicles:
        if of_record:
            return "There are no tracks, so the flow is the record's mean."
        return "There are no tracks, so the flow is the background itself, and its error is unknown."
    if checks.empty:
        return "There are too few readings for the estimate to check itself. Its error bars are untested."
    fleet, rows = checks.left_out.iloc[0] == "vehicles", []
    nearest = f"nearest {'vehicle' if fleet else 'reading'}"
    for name, score in checks.iterrows():
        unit = units.get("u" if name == "velocity" else "T")
        errors = (f"{value:.3g}" for value in (score.error, score.nearest, score.fleet_mean))
        title = f"{name} ({unit})" if unit else str(name)
        rows.append([title, *errors, f"{score.coverage:.0%}", f"{score.widening:.2f}"])
    opening = f"Self-check: the mean error where {'vehicles' if fleet else 'stretches of track'} were left out in turn."
    table = console.table(["", "this map", nearest, "fleet's mean", "90% coverage", "bars scaled by"], rows)
    return "\n".join([opening, table, *(_verdict(str(name), score, nearest) for name, score in checks.iterrows())])


def open_estimator(given: flags.FlagValues, quantities: Quantities) -> tuple[Opened, dict[str, str]]:
    """Reads the logs, and says what was understood and how good the map is. The same is returned as attributes."""
    options = dataclasses.asdict(usage.track_options(given)) | {
        "noise": quantities.noise(),
        "history": quantities.size("history", "time"),
        "background": given.background or None,
        "land": given.land or "auto",
        "wind": quantities.wind(),
        "medium": given.medium,
        "smooth": given.smooth,
    }
    threads.keep_freed_memory()
    if given.workdir or given.mode != "estimate":
        from t2f_jax.core import runtime  # it imports JAX, which a map from tracks alone never calls

        runtime.prepare()
    opened = estimator.opened(given.input or None, given.workdir or None, **options)
    understood = quantities.confirm(opened.transform, opened.readings)
    console.say(notes := "\n".join(filter(None, [*opened.estimator.notes, understood])))
    console.say(check := _map_check(opened, bool(given.workdir)))
    return opened, {"notes": notes, "self_check": check}


def forecast_check(opened: Opened, scores: pd.DataFrame, lead: float = 0.0) -> str:
    """Prints and returns the scores of replayed forecasts. It warns if a simple rule is as good at about `lead`."""
    if scores.empty:
        text = "The forecast is untested: that needs a longer log of vehicles that drift." if lead else ""
        if text:
            console.say(text)
        return text
    units, methods = opened.transform.crs.units, scores.index.unique("method")
    separation = scores.separation.unstack()[methods]
    in_km = opened.transform.degrees or (units.get("x") == "m" and separation.max(axis=None) > 1e3)
    size, unit = (1e3, "km") if in_km else (1.0, units.get("x", ""))
    leads = {each: with_unit(each, units.get("time"), 3) for each in separation.index}
    rows = []
    for each, words in leads.items():
        own = scores.loc[each]
        cells = (f"{own.separation[name] / size:.3g} ({own.liu_weisberg[name]:.2f})" for name in methods)
        rows.append([words, *cells, f"{own.coverage[OURS]:.0%}", f"{own.forecasts[OURS]:.0f}"])
    rules = separation.drop(columns=OURS)
    beaten = [words for each, words in leads.items() if separation[OURS][each] >= rules.loc[each].min()]
    lines = [
        f"Forecast check: the mean separation{f' in {unit}' * bool(unit)} (and the Liu-Weisberg score, best at 1) "
        "where the log was replayed from earlier times.",
        console.table(["lead", *methods, "in our 90% circle", "forecasts"], rows),
        f"The forecast does not beat the best simple rule at {', '.join(beaten)}."
        if beaten
        else "The forecast beats all three simple rules at every lead.",
    ]
    nearest = min(leads, key=lambda each: abs(each - lead))
    if lead > 1.5 * max(leads):
        lines.append(f"The log is too short to test a forecast of {with_unit(lead, units.get('time'), 3)}.")
    console.say(text := "\n".join(lines))
    if lead and leads[nearest] in beaten:
        ours, theirs = (
            f"{each / size:.3g} {unit}".strip() for each in (separation[OURS][nearest], rules.min(axis=1)[nearest])
        )
        warn(
            f"This forecast cannot beat a simple rule. Replayed on the log, it missed by {ours} after "
            f"{leads[nearest]}, and '{rules.loc[nearest].idxmin()}' by {theirs}."
        )
    return text
