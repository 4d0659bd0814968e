"""The networks' errors in their windows, from metrics.json."""

from collections.abc import Iterator, Mapping

from t2f_jax.networks.catalogue import MODELS
from t2f_jax.studies import paper
from tabling.cells import (
    ORACLE,
    Errors,
    best_baseline,
    block,
    number,
    numbers,
    percents,
    quantities_of,
    symbols,
)
from tabling.pages import Rows, table
from tabling.store import is_stored, stored

TITLES = {
    "rb": "Convection",
    "cylinder": "Cylinder wake",
    "jet": "Impinging jet",
    "radar": "Monterey Bay radar",
    "openfoam": "OpenFOAM convection",
}
PAPERS_MODELS = {"t2f": "T2F", "t2f_pinn": "T2F+PINN"}
MAIN = ("u", "v", "T", "vorticity")


def _methods(methods: Mapping[str, Errors], quantities: list[str]) -> Iterator[list[str]]:
    return ([f"`{name}`", *numbers(errors, quantities)] for name, errors in methods.items())


def _published(flow: str, model: str, patch: int) -> Errors:
    return dict(zip(paper.PATCH_QUANTITIES[flow], paper.PATCH[flow, model][patch], strict=True))


def _beside_baselines(methods: Mapping[str, Errors], models: list[str]) -> Iterator[list[str]]:
    yield from _methods({name: methods[name] for name in models if name in methods}, list(MAIN))
    yield ["best baseline", *numbers(best_baseline(methods), MAIN)]
    yield [f"`{ORACLE}`", *numbers(methods[ORACLE], MAIN)]


@table
def headline() -> Rows:
    """Unseen time first. The last block is the paper's own protocol if that run is stored, else the default's."""
    yield ["Test", "Method", "u", "v", "T", "vorticity"]
    for name in ["rb", *filter(is_stored, ["cylinder"])]:
        methods = stored(name)["errors"]["later_time"]
        yield from block(f"{TITLES[name]}, unseen time", _beside_baselines(methods, list(MODELS)[::-1]))
    name, how = ("rb_paper_cpu", "the paper's protocol") if is_stored("rb_paper_cpu") else ("rb", "our longer record")
    best = best_baseline({f"{m} {size}": _published("rb", m, size) for m in PAPERS_MODELS for size in (1, 2, 4, 8)})
    rows = _beside_baselines(stored(name)["errors"]["same_frames"], list(PAPERS_MODELS)[::-1])
    yield from block(f"Convection, frames seen in training ({how})", rows)
    yield ["The paper, frames seen in training", "its best", *numbers(best, MAIN)]


@table
def window_errors(name: str, *test_sets: str) -> Rows:
    """Every method of a run. An imported record's second scoring, with readings at frame times only, follows."""
    run = stored(name)
    quantities = quantities_of(run["errors"]["later_time"])
    yield ["Test set", "Method", *symbols(quantities)]
    for key, note in ("errors", ""), ("errors_at_frames", ", readings at frames only"):
        for test_set in test_sets or ("later_time", "same_frames"):
            yield from block(f"`{test_set}`{note}", _methods(run.get(key, {}).get(test_set, {}), quantities))


@table
def beside_the_paper(name: str) -> Rows:
    config, errors = stored(name)["config"], stored(name)["errors"]
    flow, patch, quantities = config["flow"]["kind"], config["samples"]["patch"], quantities_of(errors["later_time"])
    header, *ours = window_errors(name, "same_frames", "later_time")
    theirs = ([title, *numbers(_published(flow, model, patch), quantities)] for model, title in PAPERS_MODELS.items())
    return [header, *block("the paper", theirs), *ours]


@table
def run_facts(name: str) -> Rows:
    """What a simulated run measured besides its errors."""
    run = stored(name)
    flow, agent, spread = run["flow"], run["agent"], run["reliability"]["u"]["error"]
    residuals = {key[9:].replace("_", " "): value for key, value in flow.items() if key.startswith("residual_")}
    covered = run["coverage"]["later_time"]["t2f_plus"]
    yield ["Quantity", "Measured"]
    yield from ([f"{key.title()} number", f"{flow[key]:.3g}"] for key in ("nusselt", "strouhal") if key in flow)
    yield [
        "Residual of each equation on the last frame, over its largest term",
        ", ".join(f"{value:.1%} ({key})" for key, value in residuals.items()),
    ]
    yield ["Change of kinetic energy from the first third to the last", f"{run['drift']['kinetic_energy']:+.1%}"]
    for who, key in ("Trained", ""), ("Naive", "naive_"):
        arrivals = f"{agent[f'{key}arrival_rate']:.1%} in {number(agent[f'{key}travel_time'], 2)}"
        yield [f"{who} swimmers that arrive, and their mean time", arrivals]
    yield [f"Coverage of `t2f_plus` on `later_time` ({', '.join(covered)}), %", percents(covered)]
    yield ["Its rms error in u where it is most and least sure (a tenth each)", f"{spread[0]:.3f}, {spread[-1]:.3f}"]
    yield [
        "Divergence, relative to the velocity gradient",
        ", ".join(f"{number(value)} ({key})" for key, value in run["divergence"].items()),
    ]


@table
def other_tracks(name: str) -> Rows:
    run = stored(name)
    quantities = quantities_of(run["errors"]["later_time"])
    yield ["Track", *symbols(quantities), "Coverage, %"]
    for kind, methods in run["other_tracks"].items():
        pairs = (f"{number(methods['t2f_plus'][q])} ({number(methods[ORACLE][q])})" for q in quantities)
        yield [kind.replace("_", " "), *pairs, percents(run["other_coverage"][kind])]


@table
def imported_records(*names: str) -> Rows:
    yield ["Record", "Method", "u", "v", "ω", "Coverage, %"]
    for name in names:
        run = stored(name)
        for key, note in ("errors", ""), ("errors_at_frames", ", readings at frames only"):
            covered = {} if note else run["coverage"]["later_time"]
            rows = (
                [f"`{method}`", *numbers(errors, ("u", "v", "vorticity")), percents(covered.get(method, {}))]
                for method, errors in run.get(key, {}).get("later_time", {}).items()
            )
            yield from block(TITLES.get(name, name) + note, rows)


@table
def beside_shred(name: str) -> Rows:
    """From benchmarks/shred.py."""
    found = stored(name)
    methods = found["errors"]["later_time"]
    cost = f"SHRED, after {found['steps']} steps and {found['cpu_seconds'] / 60:.0f} CPU minutes"
    yield ["On `later_time`", *symbols(quantities_of(methods))]
    for title, method in ("`t2f_plus`", "t2f_plus"), (cost, "shred"):
        yield [title, *numbers(methods[method], quantities_of(methods))]


@table
def physics_losses(labelled: str, unlabelled: str) -> Rows:
    first, second = (stored(name)["errors"]["later_time"] for name in (labelled, unlabelled))
    rows = {
        "`t2f`": second["t2f"],
        "`t2f_pinn`, from the true field": first["t2f_pinn"],
        "`t2f_pinn`, from two predictions": second["t2f_pinn"],
        "`ridge`": first["ridge"],
        "best baseline": best_baseline(first),
    }
    yield ["Method", *symbols(quantities_of(first))]
    yield from ([title, *numbers(errors, quantities_of(first))] for title, errors in rows.items())
