"""The tables of maps and drift from tracks alone. Their arguments name files in docs/results/."""

import numpy as np
from scipy.stats import gmean

from tabling.pages import Rows, stored, table
from tabling.scores import number

RULES = ("stays put", "persistence", "harmonic")


@table
def forecasts(name: str) -> Rows:
    """From benchmarks/forecasts.py."""
    results, ratios = stored(name), []
    yield ["Fleet", "Forecasts", *(f"{lead} h" for lead in results["leads"]), "In the 90% circle"]
    for fleet, scores in results["fleets"].items():
        ratios.append(scores["ours"] / np.min([scores[rule] for rule in RULES], 0))
        cells = (f"{ratio:.2f} ({km:.1f} km)" for ratio, km in zip(ratios[-1], scores["ours"], strict=True))
        yield [f"`{fleet}`", str(scores["forecasts"]), *cells, f"{np.mean(scores['coverage']):.0%}"]
    coverage = np.mean([scores["coverage"] for scores in results["fleets"].values()])
    yield ["geometric mean", "", *(number(ratio, 2) for ratio in gmean(ratios)), f"{coverage:.0%}"]


@table
def ice_buoys(name: str) -> Rows:
    """From benchmarks/tracks_alone.py, as is the next."""
    scores = stored(name)
    yield ["Our mean error", "Over the nearest buoy's", "Coverage of the 90% interval"]
    share = scores["error"] / scores["nearest_error"]
    yield [f"{100 * scores['error']:.3f} cm/s", number(share, 2), f"{scores['coverage']:.0%}"]


@table
def steady_cases(name: str) -> Rows:
    shares = {case: scores["error"] / scores["helmholtz_error"] for case, scores in stored(name).items()}
    yield [*(f"`{case}`" for case in shares), "Geometric mean"]
    yield [number(share, 2) for share in (*shares.values(), gmean(list(shares.values())))]


@table
def map_speed(drift: str, maps: str, reconstruct: str) -> Rows:
    """From benchmarks/drift.py, maps.py and reconstruct.py."""
    times = stored(drift) | stored(maps) | stored(reconstruct)
    yield ["Work", "Our time", "Against", "Its time over ours"]
    for work, seconds, rival, ratio in (
        ("100,000 paths for a day in a background", "background", "OpenDrift", "drift_vs_opendrift"),
        ("1,000 points of 100 members, from tracks alone", "tracks", "OpenDrift's run", "tracks_alone_vs_opendrift"),
        ("", "tracks", "ourselves with ten times the points", "ten_times_the_paths"),
        ("The README's map with 49 hourly fields", "hourly", "version 0.1.0", "hourly_ratio"),
        ("The same with 3 fields", "three_fields", "version 0.1.0", "three_fields_ratio"),
    ):
        yield [work, f"{times[f'{seconds}_seconds']:.1f} s", rival, number(times[ratio], 1)]
    for work, key in ("One call of `reconstruct`", "reconstruct"), ("A track in a batch of 1000", "reconstruct_batch"):
        yield [work, f"{times[f'{key}_ms']:.2g} ms", "version 0.1.0", number(times[f"{key}_ratio"], 1)]
