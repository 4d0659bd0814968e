"""The tables of the results page. Their arguments name files in docs/results/."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from t2f_jax.networks.catalogue import MODELS
from t2f_jax.report import paper
from t2f_jax.report.study_rows import case_name, distinct, errors_in, where
from tabling.pages import Rows, stored, table

Errors = Mapping[str, float | None]  # by quantity
QUANTITIES = {"u": "u", "v": "v", "T": "T", "vorticity": "ω", "dTdx": "T_x", "Q": "Q"}
MAIN = {name: QUANTITIES[name] for name in ("u", "v", "T", "vorticity")}
TITLES = {"rb": "convection", "cylinder": "wake", "openfoam": "OpenFOAM"}
PAPERS_MODELS = {"t2f": "T2F", "t2f_pinn": "T2F+PINN"}
BEST = "best baseline"


def title(name: str) -> str:
    return TITLES.get(name.split("_")[0], name)


def number(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def numbers(errors: Errors, quantities: Iterable[str], digits: int = 3) -> list[str]:
    """A quantity that the flow lacks gets an empty cell."""
    return [number(errors[name], digits) if name in errors else "" for name in quantities]


def ratios(errors: Errors, divisors: Errors, quantities: Iterable[str] = MAIN) -> list[str]:
    shares = {name: e / base if e is not None and (base := divisors[name]) else None for name, e in errors.items()}
    return numbers(shares, quantities, 2)


def spread(values: Sequence[float], digits: int = 3) -> str:
    """The mean, and the range if there are several."""
    low, mean, high = (number(summary(values), digits) for summary in (min, np.mean, max))
    return f"{mean} ({low} to {high})" if len(values) > 1 else mean


def percents(shares: Errors) -> str:
    return ", ".join(number(share and 100 * share, 0) for share in shares.values())


def interval(estimate: Mapping[str, float]) -> str:
    return "{value:.2f} ({low:.2f} to {high:.2f})".format(**estimate)


def block(heading: str, rows: Iterable[Sequence[str]]) -> Iterator[list[str]]:
    """Rows under one heading, which only the first of them shows."""
    return (["" if index else heading, *row] for index, row in enumerate(rows))


def with_best(methods: Mapping[str, Errors]) -> dict[str, Errors]:
    """Adds, for each quantity, the lowest error of all the baselines that a vehicle could use."""
    baselines = [errors for name, errors in methods.items() if name not in (*MODELS, "own_mean")]
    known = {name: [e[name] for e in baselines if e[name] is not None] for name in baselines[0]}
    return {**methods, BEST: {name: min(values, default=None) for name, values in known.items()}}


def label(method: str) -> str:
    return method if method == BEST else f"`{method}`"


def _window_rows(name: str, test_set: str, shown: Sequence[str], quantities: Iterable[str]) -> Iterator[list[str]]:
    """The method, its errors and its coverage."""
    run = stored(name)
    methods, coverage = with_best(run["errors"][test_set]), run["coverage"].get(test_set, {})
    for method in (method for method in shown if method in methods):
        yield [label(method), *numbers(methods[method], quantities), percents(coverage.get(method, {}))]


@table
def printed(name: str) -> Rows:
    """The table that a benchmark printed."""
    return stored(name)["printed"]


@table
def window_errors(*names: str) -> Rows:
    yield ["Flow", "Method", *QUANTITIES.values(), "Coverage, %"]
    for name in names:
        yield from block(
            title(name), _window_rows(name, "later_time", [*MODELS, "ridge", BEST, "own_mean"], QUANTITIES)
        )


@table
def imported_records(*names: str) -> Rows:
    yield ["Record", "Method", "u", "v", "ω", "Coverage, %"]
    for name in names:
        shown = ["t2f", "t2f_plus", BEST, "own_mean"]
        yield from block(title(name), _window_rows(name, "later_time", shown, ("u", "v", "vorticity")))


@table
def beside_the_paper(names: str, *test_sets: str) -> Rows:
    """`names` are those of one run for each seed, with commas between them."""
    runs = [stored(name) for name in names.split(",")]
    flow, patch = runs[0]["config"]["flow"]["kind"], runs[0]["config"]["samples"]["patch"]
    quantities = [quantity for quantity in QUANTITIES if quantity in runs[0]["errors"]["same_frames"]["t2f"]]

    def published(model: str) -> list[str]:
        return numbers(
            dict(zip(paper.PATCH_QUANTITIES[flow], paper.PATCH[flow, model][patch], strict=True)), quantities
        )

    def lines(test_set: str) -> Iterator[list[str]]:
        seeds = [with_best(run["errors"][test_set]) for run in runs]
        for method in (method for method in [*MODELS, BEST] if method in seeds[0]):
            yield [label(method), *(spread([seed[method][quantity] for seed in seeds]) for quantity in quantities)]

    yield ["Test", "Method", *(QUANTITIES[quantity] for quantity in quantities)]
    yield from block("the paper's", ([theirs, *published(model)] for model, theirs in PAPERS_MODELS.items()))
    for test_set in test_sets:
        yield from block(f"`{test_set}`", lines(test_set))


@table
def swimmers(*names: str) -> Rows:
    yield ["Flow", "SAC: arrivals", "Mean time", "Naive: arrivals", "Mean time"]
    for name in names:
        agent = stored(name)["agent"]
        pairs = (
            (f"{agent[f'{who}arrival_rate']:.0%}", number(agent[f"{who}travel_time"], 2)) for who in ("", "naive_")
        )
        yield [title(name), *(cell for pair in pairs for cell in pair)]


@table
def other_tracks(name: str, model: str = "t2f_plus") -> Rows:
    """Over the errors of own_mean. The window of noisy_positions gives the true position away, so it is left out."""
    run = stored(name)
    yield ["Track", *MAIN.values(), "Coverage, %"]
    for kind, methods in run["other_tracks"].items():
        if kind != "noisy_positions":
            track, coverage = kind.removesuffix("_recentred").replace("_", " "), run["other_coverage"][kind]
            yield [track, *ratios(methods[model], methods["own_mean"]), percents(coverage)]


@table
def beside_shred(name: str) -> Rows:
    """From benchmarks/shred.py."""
    methods = stored(name)["errors"]["later_time"]
    yield ["Error over that of `t2f_plus`", *QUANTITIES.values()]
    yield ["SHRED", *ratios(methods["shred"], methods["t2f_plus"], QUANTITIES)]


@table
def physics_losses(labelled: str, unlabelled: str) -> Rows:
    runs = {"the true field": labelled, "two predictions": unlabelled}
    plain = stored(unlabelled)["errors"]["later_time"]["t2f"]
    yield ["Error of `t2f_pinn` over that of `t2f`", *QUANTITIES.values()]
    for source, name in runs.items():
        errors = stored(name)["errors"]["later_time"]["t2f_pinn"]
        yield [f"time derivatives from {source}", *ratios(errors, plain, QUANTITIES)]


@table
def residual_kinds(*names: str) -> Rows:
    """Each run has a twin, NAME_spectral, in the same flow and with the same tracks."""
    yield ["Flow", "Physics loss", *QUANTITIES.values()]
    for name in names:
        usual, spectral = (stored(each)["errors"]["later_time"] for each in (name, f"{name}_spectral"))
        kinds = {"none": usual["t2f"], "finite differences": usual["t2f_pinn"], "spectral": spectral["t2f_pinn"]}
        yield from block(title(name), ([kind, *numbers(errors, QUANTITIES)] for kind, errors in kinds.items()))


@table
def noise_study(*names: str) -> Rows:
    """Each cell has the errors in u and in the vorticity."""
    scored = [{row["model"] for row in stored(f"{name}.noise")["rows"]} for name in names]
    shown = [*(model for model in MODELS if all(model in each for each in scored)), BEST]
    yield ["Flow", "Noise η", *map(label, shown)]

    def line(name: str, eta: float, form: str) -> list[str]:
        rows = where(stored(f"{name}.noise")["rows"], test_set="same_frames", eta=eta, form=form)
        methods = with_best({row["model"]: row["errors"] for row in rows})
        level = f"{eta:g}" + ", zero mean" * (form == "zero_mean")
        return [level, *(", ".join(numbers(methods[method], ("u", "vorticity"), 2)) for method in shown)]

    for name in names:
        levels = (0.0, "biased"), (0.1, "biased"), (0.5, "biased"), (0.5, "zero_mean")
        yield from block(title(name), (line(name, *level) for level in levels))


@table
def patch_study(*names: str) -> Rows:
    """The mean and half the range of the seeds, for the smallest and the largest patch."""
    columns = [(model, quantity) for model in PAPERS_MODELS for quantity in ("u", "vorticity")]
    yield ["Flow", "l_p", *(f"`{model}`, {QUANTITIES[quantity]}" for model, quantity in columns)]

    def line(rows: list[dict[str, Any]], size: int) -> list[str]:
        seeds = (errors_in(rows, quantity, model=model, patch=size) for model, quantity in columns)
        return [str(size), *(f"{values.mean():.3f} ± {np.ptp(values) / 2:.3f}" for values in seeds)]

    for name in names:
        rows = where(stored(f"{name}.patch")["rows"], test_set="same_frames")
        sizes = distinct(rows, "patch")
        yield from block(title(name), (line(rows, size) for size in (min(sizes), max(sizes))))


def _case(row: dict[str, Any]) -> str:
    return case_name(row).replace(", Γ 2", "").replace(" *", r"\*")


@table
def transfer_study(name: str) -> Rows:
    """The error in u."""
    rows = where(stored(f"{name}.transfer")["rows"], test_set="same_frames")
    yield ["Case", "Paper: applied, retrained", "`t2f`", "`t2f_plus`", "`mean_field`"]
    for case in distinct(rows, "case"):
        own = where(rows, case=case)
        ours = (
            ", ".join(number(errors_in(own, "u", model=model, training=way)[0]) for way in ("applied", "retrained"))
            for model in ("t2f", "t2f_plus")
        )
        theirs = ", ".join(number(error) for error in paper.TRANSFER[case - 1][3:])
        yield [_case(own[0]), theirs, *ours, number(errors_in(own, "u", model="mean_field")[0])]


@table
def generalise_study(name: str) -> Rows:
    """The flows that the model has not seen, over the errors of own_mean."""
    rows = where(stored(f"{name}.generalise")["rows"], seen=False)
    yield ["Unseen flow", *MAIN.values()]
    for ours, mean in zip(where(rows, model="t2f_plus"), where(rows, model="own_mean"), strict=True):
        yield [_case(ours), *ratios(ours["errors"], mean["errors"])]


@table
def estimator_scores(*names: str) -> Rows:
    """Over the errors of own_mean. A window is shown for the first run only, and a forecast likewise."""
    yield ["Flow", "Estimate", *MAIN.values(), "Coverage, %"]

    def lines(scores: dict[str, Any], in_full: bool) -> Iterator[list[str]]:
        for row, methods in scores["errors"].items():
            count, vehicles, *kind = row.split("_")
            if not kind:
                whole = methods
            elif not in_full or kind[0] in ("steered", "smoothed"):
                continue
            place = {"window": ", in its window", "forecast": f", {scores['forecast_time']:.3g} ahead"}
            cells = ratios(methods["estimator"], methods["own_mean"])
            yield [f"{count} {vehicles}{place[kind[0]] if kind else ''}", *cells, percents(scores["coverage"][row])]
            if kind == ["window"] and "t2f_plus" in methods:
                yield ["`t2f_plus` in that window", *ratios(methods["t2f_plus"], methods["own_mean"]), ""]
        yield ["`mean_field`", *ratios(whole["mean_field"], whole["own_mean"]), ""]

    for name in names:
        yield from block(title(name), lines(stored(name)["estimator"], name == names[0]))


def _power(value: float, digits: int = 2) -> str:
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


@table
def adapt_study(name: str) -> Rows:
    """The errors in u and in T, with a column for each Rayleigh number. A method that won is in bold."""
    rows = stored(f"{name}.adapt")["rows"]
    flows = [where(rows, rayleigh=rayleigh) for rayleigh in distinct(rows, "rayleigh")]

    def cell(flow: list[dict[str, Any]], model: str, method: str) -> str:
        won = where(flow, model=model, chosen=method)
        scores = won or where(flow, model=model, method=method)
        text = ", ".join(numbers(scores[0]["errors"], "uT", 2)) if scores else ""
        return f"**{text}**" if won else text

    def lines(model: str, own: str) -> Iterator[list[str]]:
        for method in "frozen", "mean", own, "simulation", "retrained", "own_mean":
            yield [f"`{method}`", *(cell(flow, model, method) for flow in flows)]
        yield [
            "the winner's coverage, %",
            *(percents(where(f, model=model, method="adapt")[0]["coverage"]) for f in flows),
        ]

    yield ["Model", "Method", *(f"Ra {_power(flow[0]['rayleigh'])}" for flow in flows)]
    yield from block("Kalman filter", lines("estimator", "solver"))
    yield from block("`t2f_plus`", lines("t2f_plus", "physics_loss"))
    results = [next(row["found"] for row in flow if "found" in row) for flow in flows]
    yield ["Ra", "estimate", *(_power(result["rayleigh"]) for result in results)]
    yield ["", "90% interval", *(" to ".join(map(_power, result["rayleigh_interval"])) for result in results)]


@table
def drift_scores(*names: str) -> Rows:
    yield ["Flow", "Vehicles", "Error over that of `own_mean`", "In the 90% circle"]
    for name in names:
        (row,) = where(stored(f"{name}.navigate")["rows"], part="drift")
        inside = f"{row['coverage']['circle']['value']:.0%}"
        yield [title(name), str(row["vehicles"]), interval(row["ratios"]["own_mean"]), inside]


@table
def mission_scores(*names: str) -> Rows:
    """Arrivals by the way of steering, and the time of a vehicle that replans on its own readings."""
    ways = {"straight": "Straight", "mean": "Plan on the mean", "estimate": "Replan", "truth": "True future"}
    yield ["Flow", "Relative speed", "Missions", *ways.values(), "Time of Replan over Plan on the mean"]

    def line(rows: list[dict[str, Any]]) -> list[str]:
        by_way = {row["method"]: row for row in rows}
        counts = [rows[0]["missions"], *(by_way[way]["arrived"] for way in ways)]
        return [f"{rows[0]['relative_speed']:g}", *map(str, counts), interval(by_way["estimate"]["time_ratio"])]

    for name in names:
        rows = where(stored(f"{name}.navigate")["rows"], part="missions")
        yield from block(title(name), (line(where(rows, speed=speed)) for speed in distinct(rows, "speed")))


@table
def solver_checks(name: str) -> Rows:
    """From t2f_jax.validation, without the rows that compare the solver with itself, unless they fail."""
    header, *rows = printed(name)
    yield header[:3]
    for case, measured, reference, passes in rows:
        if passes != "yes" or not case.startswith(("The same from", "Growth rate")):
            yield [case, measured, reference.split(" (off")[0] + ("" if passes == "yes" else ": **fails**")]


@table
def peers(*names: str) -> Rows:
    """From benchmarks/run.py, as is the next."""
    yield ["Benchmark", "Our seconds", "The peer's time over ours"]
    for name in names:
        for benchmark, ratio in stored(name)["ratios"].items():
            yield [f"`{benchmark}`", f"{stored(name)['details'][benchmark]['seconds']:.3g}", f"{ratio:.3g}"]


@table
def estimator_costs(name: str) -> Rows:
    """From benchmarks/estimator.py."""
    costs = stored(name)
    longer = costs["ten_times_the_log"]
    yield ["Work of the Kalman filter", "Measured"]
    yield ["An update with one reading from each of 8 vehicles", f"{costs['update_ms']:.0f} ms"]
    yield ["Ten times the log", f"{longer['time']:.1f} times the time, and {longer['memory']:.1f} times the memory"]
    yield ["One whole field with its error bars", f"{costs['field_ms'] / 1e3:.2f} s"]
