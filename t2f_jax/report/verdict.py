"""What a run's metrics say, in a few sentences that are as plain when the methods lose as when they win."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from t2f_jax.core import console
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.report.score_tables import ORACLE, Errors, error_table, ratio_table

HOLDS = (85, 95)  # the per cent of true values that a 90% interval may contain and still be said to hold
SAME = 0.005  # errors that differ by less than this share are a tie
IN_WORDS = {
    "estimator": "the estimator",
    "mean_field": "the time mean",
    "nearest": "the closest training example",
    "nearest_positions": "the closest training example by readings and positions",
    "nearest_reading": "the closest reading",
    "persistence": "the last estimate kept unchanged",
    "ridge": "linear regression",
    "ridge_positions": "linear regression with positions",
    "ridge_patches_positions": "linear regression with patches and positions",
}
PARTS = {"velocity": ("u", "v"), "temperature": ("T",)}


def in_words(method: str) -> str:
    return IN_WORDS.get(method, method)


def vehicles(count: int) -> str:
    return "one vehicle" if count == 1 else f"{count} vehicles"


def mean_error(errors: Errors, part: str) -> dict[str, float]:
    """By method, the mean error of a part's channels. It is infinite if the method failed, and absent if all did.

    A channel that is zero throughout has no relative error for any method, and is left out.
    """
    names = [name for name in PARTS[part] if any(row.get(name) is not None for row in errors.values())]
    return {
        method: sum(math.inf if (error := row[name]) is None else error for name in names) / len(names)
        for method, row in errors.items()
        if names
    }


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"


def _is_tie(error: float, other: float) -> bool:
    return error == other or abs(error - other) < SAME * min(error, other)


def _against(error: float, other: float) -> str:
    """Goes before "that of" the other."""
    if _is_tie(error, other):
        return "the same as"
    if error < other:
        return f"{min(1 - error / other, 0.99):.0%} below" if error > 0.005 * other else "over 99% below"
    if error < 2 * other:
        return f"{error / other - 1:.0%} above"
    return f"{error / other:.{0 if error > 10 * other else 1}f} times" if error < 1e3 * other else "far above"


def _comparison(errors: Errors, ours: Sequence[str], place: str, kind: str) -> list[str]:
    """The best of `ours` in velocity beside the best baseline, and then the same one in temperature."""
    velocity = mean_error(errors, "velocity")
    baselines = [name for name in velocity if name not in (*ours, ORACLE)]
    if not baselines:
        return [f"{place}, the velocity could not be scored."]
    best, rival = min(ours, key=velocity.__getitem__), min(baselines, key=velocity.__getitem__)
    error, name = velocity[best], in_words(best)
    if math.isinf(error):
        return [
            f"{place}, {name} failed: its velocity is not finite. The best method is a baseline, {in_words(rival)}."
        ]
    size = f"velocity error of {_percent(error)}, which is {_against(error, velocity[rival])} that of"
    if wins := error < velocity[rival] and not _is_tie(error, velocity[rival]):
        sentences = [f"{place}, the best {kind} is {name}. It has a {size} the best baseline, {in_words(rival)}."]
    else:
        loser = f"The best of them, {name}," if len(ours) > 1 else name.replace("the ", "The ")
        sentences = [
            f"{place}, no {kind} beats the best baseline, {in_words(rival)}. {loser} has a {size} the baseline."
        ]
    if heat := mean_error(errors, "temperature"):
        rival = min(baselines, key=heat.__getitem__)
        sentences.append(
            f"Its temperature error is {_against(heat[best], heat[rival])} that of the best baseline there, "
            f"{in_words(rival)}."
        )
    if math.isfinite(oracle := velocity.get(ORACLE, math.inf)):
        sentences.append(
            f"The test frames' own mean, which no vehicle could know, has a velocity error of {_percent(oracle)}"
            + ", so the gain may come from no more than a slow trend of the flow" * (wins and oracle < error)
            + "."
        )
    return sentences


def _domain(scores: Mapping[str, Any]) -> list[str]:
    rows = {int(row.split("_")[0]): row for row in scores["errors"] if row.endswith(("_vehicle", "_vehicles"))}
    if not rows:
        return ["The estimator could not be scored, since the frames of its trial hold no data."]
    place = f"Over the whole domain, with {vehicles(max(rows))}"
    sentences, row = _comparison(scores["errors"][rows[max(rows)]], ["estimator"], place, "method"), rows[max(rows)]
    plain, steered, smoothed = (
        mean_error(scores["errors"].get(row + kind, {}), "velocity") for kind in ("", "_steered", "_smoothed")
    )
    if "estimator" in plain and {"estimator", "fixed_patrol"} <= steered.keys():
        sentences.append(
            f"When they are steered, the velocity error is {_against(steered['estimator'], plain['estimator'])} that "
            f"on random waypoints, and {_against(steered['estimator'], steered['fixed_patrol'])} that on a fixed "
            "patrol."
        )
    if {"estimator", "filter"} <= smoothed.keys():
        sentences.append(
            "The smoother, which uses later readings too, has a velocity error "
            f"{_against(smoothed['estimator'], smoothed['filter'])} that of the filter."
        )
    return sentences


def _window(metrics: Mapping[str, Any], models: Sequence[str]) -> list[str]:
    sentences = _comparison(metrics["errors"]["later_time"], models, "In the window around one swimmer", "model")
    if strict := mean_error(metrics.get("errors_at_frames", {}).get("later_time", {}), "velocity"):
        best = min(models, key=strict.__getitem__)
        rival = min((name for name in strict if name not in (*models, ORACLE)), key=strict.__getitem__)
        sentences.append(
            "These readings are interpolated between frames, which flatters every method that uses them. With "
            f"readings at the frames' times only, the velocity error of {best} is "
            f"{_against(strict[best], strict[rival])} that of {in_words(rival)}, the best baseline."
        )
    shared = mean_error(metrics.get("estimator", {}).get("errors", {}).get("1_vehicle_window", {}), "velocity")
    if rivals := [name for name in models if name in shared]:
        best = min(rivals, key=shared.__getitem__)
        sentences.append(
            "In a separate trial with one vehicle, the estimator's velocity error in such a window is "
            f"{_against(shared['estimator'], shared[best])} that of {best}."
        )
    return sentences


def _error_bars(method: str, shares: Iterable[float | None]) -> str:
    known = [round(100 * share) for share in shares if share is not None]
    if not known:
        return f"The error bars of {in_words(method)} could not be checked."
    low, high = min(known), max(known)
    narrow, wide = low < HOLDS[0], high > HOLDS[1]
    if narrow and wide:
        judged = "do not hold, being too narrow in some tests and too wide in others"
    elif narrow:
        judged = "are too narrow" + " in some tests" * (high >= HOLDS[0])
    elif wide:
        judged = "are wider than they need be" + " in some tests" * (low <= HOLDS[1])
    else:
        judged = "hold"
    share = f"{low}%" if low == high else f"{low} to {high}%"
    return f"The error bars of {in_words(method)} {judged}: its 90% intervals contain {share} of the true values."


def verdict(metrics: Mapping[str, Any], models: Sequence[str]) -> list[str]:
    """Paragraphs on the whole domain, on one swimmer's window, and on the error bars, all for unseen frames."""
    bars = {name: list(shares.values()) for name, shares in metrics["coverage"]["later_time"].items()}
    paragraphs = [_window(metrics, models)]
    if scores := metrics.get("estimator"):
        bars = {"estimator": [share for row in scores["coverage"].values() for share in row.values()], **bars}
        paragraphs.insert(0, _domain(scores))
    paragraphs.append([_error_bars(*each) for each in bars.items()] or ["No method in this run gives error bars."])
    return [" ".join(sentences) for sentences in paragraphs]


def _peers(model: str, errors: Errors) -> tuple[str, list[str]]:
    """What the model reads, and the baselines of the table that read no more. The time mean needs the position."""
    entry, has_patches = MODELS[model], "ridge_patches_positions" in errors
    patches = entry.reads_patches and has_patches
    blind = ["nearest", "ridge"] if patches or not has_patches else []
    located = ["mean_field", "nearest_positions", "ridge_positions", *["ridge_patches_positions"] * patches]
    inputs = ("patches" if patches else "one sensor") + (" and positions" if entry.reads_positions else " alone")
    return inputs, [name for name in blind + located * entry.reads_positions if name in errors]


def _losses(errors: Errors, model: str, baselines: Sequence[str]) -> dict[str, str]:
    """The quantities in which some baseline does as well as the model, each with the best one."""
    lost = {}
    for quantity, error in errors[model].items():
        rivals = {name: value for name in baselines if (value := errors[name][quantity]) is not None}
        if rivals and (error is None or error >= min(rivals.values())):
            lost[quantity] = min(rivals, key=rivals.__getitem__)
    return lost


def _standing(errors: Errors, model: str, baselines: Sequence[str]) -> str:
    def listed(losses: Mapping[str, str]) -> str:
        by_rival = {rival: [name for name in losses if losses[name] == rival] for rival in losses.values()}
        return " and ".join(f"{rival} in {', '.join(names)}" for rival, names in by_rival.items())

    inputs, peers = _peers(model, errors)
    lost = _losses(errors, model, peers)
    won = [name for name, error in errors[model].items() if error is not None and name not in lost]
    outcomes = [f"beats every baseline with those inputs in {', '.join(won)}"] * bool(won and peers)
    outcomes += [f"is no better than {listed(lost)}"] * bool(lost)
    sentence = f"{model}, from {inputs}, {', but '.join(outcomes) or 'has no baseline with those inputs'}."
    others = {name: rival for name, rival in _losses(errors, model, baselines).items() if name not in lost}
    return sentence + f" Baselines that know more do as well or better: {listed(others)}." * bool(others)


def standings(errors: Errors, models: Sequence[str]) -> list[str]:
    """For each model, from the best in velocity on: how it does against the baselines that have its inputs."""
    velocity, baselines = mean_error(errors, "velocity"), [name for name in errors if name not in (*models, ORACLE)]
    return [_standing(errors, model, baselines) for model in sorted(models, key=lambda name: velocity.get(name, 0.0))]


def printout(metrics: Mapping[str, Any], models: Sequence[str]) -> str:
    """The errors as a run prints them when it ends."""
    lines, later = [], metrics["errors"]["later_time"]
    if scores := metrics.get("estimator"):
        lines += ["", "The estimator's errors, over those of own_mean:", console.table(*ratio_table(scores))]
    for test_set, errors in metrics["errors"].items():
        header, rows = error_table(errors)
        lines += ["", console.table([test_set, *header[1:]], rows)]
    return "\n".join([*lines, "", _comparison(later, models, "On later_time", "model")[0], *standings(later, models)])
