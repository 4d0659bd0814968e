"""Times and memory, from what the benchmarks write."""

from typing import Any

from tabling.pages import Rows, table
from tabling.store import stored

STAGES = {
    "simulating": "simulate",
    "the swimmer": "navigate",
    "readings from the solver": "readings",
    "training `t2f`": "train_t2f",
    "training `t2f_pinn`": "train_t2f_pinn",
    "training `t2f_plus`": "train_t2f_plus",
    "scoring the networks": "evaluate",
    "fitting the estimator": "fit_estimator",
    "its trial, with the second simulation": "score_estimator",
    "the report": "report",
}


@table
def printed(name: str) -> Rows:
    """The table that a benchmark printed."""
    return stored(name)["printed"]


def _details(name: str, benchmark: str) -> dict[str, Any]:
    return next(found for key, found in stored(name)["details"].items() if key.startswith(benchmark))


@table
def peers(*names: str) -> Rows:
    """From benchmarks/run.py, as are the next four."""
    yield ["Benchmark", "Our seconds", "The peer's", "The peer's time over ours"]
    for name in names:
        for benchmark, ratio in stored(name)["ratios"].items():
            ours = _details(name, benchmark)["seconds"]
            yield [f"`{benchmark}`", f"{ours:.3g}", f"{ratio * ours:.3g}", f"{ratio:.3g}"]


@table
def default_run(name: str) -> Rows:
    ours, peer = (_details(name, "default_run")[side] for side in ("ours", "peer"))
    yield ["`t2f --config=rb`", "This release", "Release 643e797", "That over this"]
    for title, key, unit in ("Minutes", "seconds", 60), ("CPU minutes", "cpu_seconds", 60), ("GB", "gigabytes", 1):
        yield [title, f"{ours[key] / unit:.3g}", f"{peer[key] / unit:.3g}", f"{peer[key] / ours[key]:.2f}"]
    for title, stage in STAGES.items():
        yield [f"Seconds of {title}", *(f"{run['stages'].get(stage, 0):.0f}" for run in (ours, peer)), ""]


@table
def reconstruction(name: str) -> Rows:
    found = stored(name)["reconstruction"]
    yield ["Work with `t2f_plus`", "Measured"]
    yield ["One call of `reconstruct`", f"{found['latency_ms']:.1f} ms"]
    yield ["A batch of 1000 tracks", f"{found['batched_per_second']:.0f} a second"]
    yield ["A Python script that loads the model, follows a short track and saves", f"{found['python_seconds']:.1f} s"]
    yield [
        "`--mode=reconstruct`, which also draws a picture",
        f"{found['command_seconds']:.1f} s, or {found['command_over_python']:.2f} times that",
    ]


@table
def train_step(name: str) -> Rows:
    found = _details(name, "train_step")
    yield ["Step of the paper's network", "Seconds", "Share of the ceiling", "Its buffers, GiB", "Seconds to compile"]
    for title, key in ("float32", "float32"), ("float32 with the physics loss", "physics"), ("bfloat16", "bfloat16"):
        own = found[key]
        share = f"{own['share_of_ceiling']:.0%}" if "share_of_ceiling" in own else ""
        yield [f"ours, {title}", f"{own['seconds']:.2f}", share, f"{own['gib']:.1f}", f"{own['compile_seconds']:.0f}"]
    yield from ([f"PyTorch, {form}", f"{seconds:.2f}", "", "", ""] for form, seconds in found["peer"].items())


@table
def wakes(name: str) -> Rows:
    def cells(run: dict[str, Any]) -> list[str]:
        return [
            f"{run[key]:.3f}" if key in run else "" for key in ("peer_from_ours", "strouhal", "mean_drag", "seconds")
        ]

    found = _details(name, "cylinder")
    yield ["Solver", "Distance from ours after one D/U", "Strouhal number", "Mean drag", "Seconds for one D/U"]
    yield ["ours", *cells(found)]
    for run in found["peer"]:
        end = f"; blows up after {run['blows_up_at']:.0f} D/U" if "blows_up_at" in run else ""
        yield [f"Palabos, {run['form']}, lattice speed {run['speed']}{end}", *cells(run)]


@table
def estimator_costs(name: str) -> Rows:
    """From benchmarks/estimator.py."""
    found = stored(name)
    longer, calls = found["ten_times_the_log"], found["update_over_reconstruct"]
    yield ["Work", "Measured"]
    yield [
        "An update with one reading from each of 8 vehicles",
        f"{found['update_ms']:.0f} ms, or {calls:.1f} calls of `t2f_plus`'s `reconstruct`",
    ]
    memory = f"{longer['memory']:.1f} times the memory ({longer['megabytes']:.0f} MB)"
    yield ["Ten times the log", f"{longer['time']:.1f} times the time, and {memory}"]
    yield ["One whole field with its error bars", f"{found['field_ms'] / 1e3:.2f} s"]
    yield ["Fitting", f"{found['fit_over_training_t2f_plus']:.1f} of the time that `t2f_plus` takes to train"]
