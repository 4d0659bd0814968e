"""Times and memory, from what the benchmarks write."""

from tabling.pages import Rows, table
from tabling.store import stored


@table
def printed(name: str) -> Rows:
    """The table that a benchmark printed."""
    return stored(name)["printed"]


@table
def peers(name: str) -> Rows:
    """From benchmarks/run.py."""
    yield ["Benchmark", "The peer's time over ours"]
    yield from ([f"`{benchmark}`", f"{ratio:.1f}"] for benchmark, ratio in stored(name)["ratios"].items())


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
