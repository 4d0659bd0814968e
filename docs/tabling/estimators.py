"""The estimators' scores: with a record, from metrics.json; from tracks alone, from benchmarks/tracks_alone.py."""

from typing import Any

from scipy.stats import gmean

from t2f_jax.networks.catalogue import MODELS
from tabling.cells import ORACLE, best_baseline, block, number, numbers, percents, quantities_of, ratios, symbols
from tabling.networks import TITLES
from tabling.pages import Rows, table
from tabling.store import stored


def _place(row: str, scores: dict[str, Any]) -> list[str]:
    """The number of vehicles and the region, from a name such as 8_vehicles_forecast."""
    count, _, *where = row.split("_")
    regions = {"window": "its window", "forecast": f"whole domain, {scores['forecast_time']:.3g} ahead"}
    return [count, regions.get(where[0], " ".join(where)) if where else "whole domain"]


def _baselines(methods: dict[str, Any]) -> dict[str, Any]:
    return best_baseline({name: errors for name, errors in methods.items() if not name.startswith("estimator")})


@table
def estimator_scores(name: str) -> Rows:
    """Every method's error, over own_mean's."""
    scores = stored(name)["estimator"]
    quantities = quantities_of(next(iter(scores["errors"].values())))
    yield ["Vehicles", "Where", "Method", *symbols(quantities), "Coverage, %"]
    for row, methods in scores["errors"].items():
        for index, method in enumerate(sorted(methods.keys() - {ORACLE}, key=lambda m: (m != "estimator", m))):
            cells = numbers(ratios(methods[method], methods[ORACLE]), quantities)
            place, covered = (["", ""], "") if index else (_place(row, scores), percents(scores["coverage"][row]))
            yield [*place, f"`{method}`", *cells, covered]


@table
def estimator_headline(name: str) -> Rows:
    scores = stored(name)["estimator"]
    quantities = quantities_of(next(iter(scores["errors"].values())))
    yield ["Vehicles", "Where", "Method", *quantities]
    for row, methods in scores["errors"].items():
        if row.endswith("forecast"):
            continue
        shown = {"estimator": methods["estimator"]} | {f"`{m}`": methods[m] for m in methods if m in MODELS}
        for index, (method, errors) in enumerate((shown | {"best baseline": _baselines(methods)}).items()):
            cells = (number(value, 2) for value in ratios(errors, methods[ORACLE]).values())
            yield [*(["", ""] if index else _place(row, scores)), method, *cells]


@table
def estimator_records(*names: str) -> Rows:
    """Present estimates of the whole domain, over the error of mean_field."""
    yield ["Record", "Vehicles", "u", "v", "ω", "`own_mean`: u, v", "Coverage, %"]
    for name in names:
        scores, rows = stored(name)["estimator"], []
        for row, methods in scores["errors"].items():
            if not row.endswith(("window", "forecast")):
                ours, oracle = (ratios(methods[method], methods["mean_field"]) for method in ("estimator", ORACLE))
                cells = [*numbers(ours, ("u", "v", "vorticity")), ", ".join(numbers(oracle, "uv"))]
                rows.append([row.split("_")[0], *cells, percents(scores["coverage"][row])])
        yield from block(TITLES.get(name, name), rows)


@table
def ice_buoys(name: str) -> Rows:
    found = stored(name)
    ours, nearest = found["error"], found["nearest_error"]
    yield ["Our mean error", "The nearest buoy's", "Ratio", "Coverage of the 90% interval"]
    yield [f"{100 * ours:.3f} cm/s", f"{100 * nearest:.3f} cm/s", number(ours / nearest), f"{found['coverage']:.0%}"]


@table
def steady_cases(name: str) -> Rows:
    shares = {case: found["error"] / found["helmholtz_error"] for case, found in stored(name).items()}
    yield [*(f"`{case}`" for case in shares), "Geometric mean"]
    yield [number(share, 2) for share in (*shares.values(), gmean(list(shares.values())))]
