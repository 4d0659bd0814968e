"""t2f benchmark: the speed of these devices, printed and written as JSON."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import flags

from t2f_jax.benchmark import suite
from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.checks import checked
from t2f_jax.core import console, devices, runtime, storage
from t2f_jax.core.errors import UserError


def _is_benchmark(path: Path) -> bool:
    try:
        return {"devices", "train_step"} <= set(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        return False


def _output(given: flags.FlagValues) -> Path:
    output = Path(given.output if given["output"].present else "benchmark.json")
    if output.is_dir() or output.suffix.lower() != ".json":
        raise UserError(f"--output={output} must name a file that ends in .json.")
    storage.require_writable(output, "--output")
    if output.exists() and not given["output"].present and not _is_benchmark(output):
        raise UserError(f"{output} holds something else than a benchmark, and is left alone. Name another --output.")
    return output


def _most_gib(text: str) -> float:
    try:
        if (gib := float(text or math.inf)) > 0:
            return gib
    except ValueError:
        pass
    raise UserError(f"--memory={text} must be a positive number of GiB, as in --memory=8.")


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    name = given.config or "rb:paper"
    config = checked(loading.overridden(loading.load(name), rest))
    if is_imported(config):
        raise UserError(f"--config={name} has no solver to time. Use rb or cylinder, as in --config=rb:paper.")
    output, most_gib, trace = _output(given), _most_gib(given.memory), Path(given.trace) if given.trace else None
    if trace:
        storage.require_writable(trace / "solver", "--trace")
    runtime.prepare(given.distributed, config.quick_compile)
    devices.announce()
    with runtime.single_precision(), runtime.without_cache():
        results = suite.measure(config, most_gib, trace)
    console.say(suite.summary(results))
    if jax.process_index() == 0:
        storage.write_json(output, {"config": " ".join([name, *rest]), **results})
    devices.barrier()
    console.say(f"\nWrote {output}" + (f", and the traces to {trace}." if trace else "."))
