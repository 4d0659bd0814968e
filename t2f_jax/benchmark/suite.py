"""All the measurements in turn, as the content of the JSON file."""

import math
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from t2f_jax.benchmark import memory, timing, train_step, workloads
from t2f_jax.benchmark.timing import Timer
from t2f_jax.benchmark.train_step import Size, Steps
from t2f_jax.configs import loading
from t2f_jax.core import console, workers
from t2f_jax.core.errors import UserError
from t2f_jax.networks import training
from t2f_jax.pipeline.workdir.folder import installed

PAPER = {"steps": 40_000, "batch": 256, "p100_hours": 4.0}
DURATION, BRIEF = 2.0, 0.2  # seconds for which each program is repeated; the second with quick_compile
WORKLOADS = {"solver": workloads.solver, "swimmer": workloads.swimmer, "drift": workloads.drift}

Results = dict[str, Any]


def _announced(name: str, result: Results) -> Results:
    console.say(
        f"{name:<40}{result['compile_seconds']:>10.1f}{result['seconds']:>12.4g}"
        f"{result['per_second']:>12,.{0 if result['per_second'] > 100 else 1}f} {result['unit']}"
    )
    return result


def _ceilings(brief: bool, free_gib: float, duration: float) -> dict[str, float]:
    on_cpu, largest = jax.default_backend() == "cpu", 2 ** int(math.log2(free_gib * memory.GIB / 32) / 2)
    side, mesh = min(512 if brief else 2048 if on_cpu else 8192, largest), training.make_mesh()
    products = [name for name in timing.PRODUCTS if not (on_cpu and name == "default")]  # a CPU does not round
    rates = {name: timing.matmul_ceiling(name, side, mesh, duration) for name in products}
    return {"default": rates["float32"]} | rates


def _time_step(steps: Steps, loss: str, precision: str, timer: Timer, name: str) -> Results:
    work, costs = steps.compile(loss, precision)
    result = timer(name.replace(", ", "_").replace(" ", "_"), work, collective=steps.spans_hosts) | costs
    if not math.isfinite(steps.loss):
        raise UserError(f"The {loss} loss in {precision} became {steps.loss}. Go back to the config's own values.")
    return _announced(name, result | {"per_second": steps.size.batch / result["seconds"], "unit": "samples"})


def _variants(config: ConfigDict, size: Size, timer: Timer, ceilings: dict[str, float]) -> Results:
    steps, results = Steps(config, size, training.make_mesh()), {}  # type: Steps, Results
    for precision in train_step.PRECISIONS:
        least = train_step.least_seconds(size, precision, ceilings)
        for loss in train_step.LOSSES:
            result = _time_step(steps, loss, precision, timer, f"train step, {precision}, {loss}")
            results.setdefault(precision, {})[loss] = result | {"share_of_ceiling": least / result["seconds"]}
    return results


def _scaling(config: ConfigDict, size: Size, timer: Timer, free_gib: float, on_all: Results) -> list[Results]:
    """The plain step with the same batch on 1, 2, 4, ... of a host's devices, where it fits, and on all devices."""
    local, rows = jax.local_devices(), {}
    for count in sorted({len(local), *(2**k for k in range(len(local).bit_length()))} - {jax.device_count()}):
        room = free_gib * (len(local) / count if jax.default_backend() == "cpu" else 1)
        if size.batch % count == 0 and size.fits(count, room):
            name, mesh = f"train step on {count} of {jax.device_count()} devices", training.make_mesh(local[:count])
            rows[count] = _time_step(Steps(config, size, mesh), "plain", "float32", timer, name)
    rows[jax.device_count()] = on_all
    fewest = rows[min(rows)]["seconds"]
    return [
        {
            "devices": count,
            "seconds": row["seconds"],
            "per_second": row["per_second"],
            "speedup": fewest / row["seconds"],
        }
        for count, row in rows.items()
    ]


def projection(size: Size, variants: Results) -> Results:
    """Hours for as many samples as the paper trained on. There are none for another network than the paper's."""
    papers = Size.of(loading.load("rb:paper")).spec
    if any(getattr(papers, name) != getattr(size.spec, name) for name in ("network", "steps", "patch", "window")):
        return PAPER | {"hours": None}
    samples = PAPER["steps"] * PAPER["batch"]
    hours = {
        precision: {loss: samples / result["per_second"] / 3600 for loss, result in losses.items()}
        for precision, losses in variants.items()
    }
    return PAPER | {"hours": hours}


def measure(config: ConfigDict, most_gib: float = math.inf, trace: Path | None = None) -> Results:
    """Every host calls this together. Each also runs the work that needs no other, so that none waits for long."""
    if config.train.batch % (devices := jax.device_count()):
        raise UserError(f"train.batch = {config.train.batch} cannot be shared among {devices} devices. Use a multiple.")
    free_gib, wanted = min(memory.free_gib(), most_gib), Size.of(config)
    size, duration = wanted.within(devices, free_gib), BRIEF if config.quick_compile else DURATION
    timer = Timer(duration, trace)
    if size != wanted:
        console.say(f"The step of this config does not fit into {free_gib:.3g} GiB a device, so it is made smaller.")
    sharded = ", with sharded weights" * (size.shard_parameters and devices > 1)
    console.say(f"The network has {size.parameters:,} parameters, and the batch is {size.batch}{sharded}.")
    ceilings = _ceilings(config.quick_compile, free_gib, duration)
    console.say(
        "Large matrix products reach {float32:,.0f} GFLOP/s, and {bfloat16:,.0f} in bfloat16.".format(**ceilings)
    )
    console.say(f"\n{'':<40}{'compile, s':>10}{'a call, s':>12}{'a second':>12}")
    variants = _variants(config, size, timer, ceilings)
    plain = variants["float32"]["plain"]
    step = {"batch": size.batch, "parameters": size.parameters, "gflop": sum(size.gflop().values())}
    step |= {"shard_parameters": size.shard_parameters, "shrunk": size != wanted}
    return {
        "devices": [device.device_kind for device in jax.devices()],
        "processes": jax.process_count(),
        "cores": len(workers.cores()),
        "versions": installed(),
        "free_gib": free_gib,
        "matmul_gflops": ceilings,
        "train_step": plain | step | {"variants": variants},
        "scaling": _scaling(config, size, timer, free_gib, plain),
        "paper": projection(size, variants),
        **{name: _announced(name, workload(config, timer)) for name, workload in WORKLOADS.items()},
        "peak_gib": memory.peak_gib(),
    }


def summary(results: Results) -> str:
    """What follows from the timings, which were printed as they came."""
    variants, paper = results["train_step"]["variants"], results["paper"]
    shares = " and ".join(f"{each['plain']['share_of_ceiling']:.0%} in {name}" for name, each in variants.items())
    lines = [
        "",
        f"Of the matmul ceiling, the plain step reaches {shares}.",
        f"Peak memory: {results['peak_gib']:.1f} GiB.",
    ]
    if len(scaling := results["scaling"]) > 1:
        gains = ", ".join(f"{row['speedup']:.2f} on {row['devices']}" for row in scaling[1:])
        lines.append(f"Speed-up over {scaling[0]['devices']} of the devices: {gains}.")
    if not paper["hours"]:
        return "\n".join([*lines, "This is not the paper's network, so no time is projected for its training."])
    rows = [[name, *(f"{hours:.3g}" for hours in each.values())] for name, each in paper["hours"].items()]
    title = f"\nHours for the paper's {paper['steps']:,} steps, which took it {paper['p100_hours']:g} on a P100:"
    lines += [title, console.table(["", *train_step.LOSSES], rows)]
    if (batch := results["train_step"]["batch"]) != paper["batch"]:
        lines.append(f"These are for as many samples in batches of {batch}, where the paper's held {paper['batch']}.")
    return "\n".join(lines)
