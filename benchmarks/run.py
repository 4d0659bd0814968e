"""Our speed against the peers': python benchmarks/run.py --output=FILE [--only NAME ...]

Each ratio is the peer's time over ours. docs/results.md gives the figures.
"""

import argparse
import importlib.util
import json
import os
from pathlib import Path
from typing import Any

import jax
import measuring
import openfoam_peer
import palabos_peer
import pandas as pd
import swimmer_learning
import train_step
import whole_runs

import t2f_jax
from t2f_jax.api.reconstructor import trained_model
from t2f_jax.benchmark import memory, timing
from t2f_jax.core import runtime
from t2f_jax.networks import export, training

MATMUL_SIDE = 2048
BENCHMARKS = {
    "sac_vs_sb3": swimmer_learning.measure,
    "convection_vs_openfoam": openfoam_peer.measure,
    "cylinder_vs_palabos": palabos_peer.measure,
    "train_step_vs_pytorch": train_step.measure,
}


def reconstruction(workdir: Path) -> dict[str, float]:
    loading, model = measuring.once(lambda: t2f_jax.load(workdir))
    track = {name: column.to_numpy() for name, column in pd.read_csv(workdir / "track.csv").items()}
    return {
        "load_seconds": loading,
        "first_call_seconds": measuring.once(lambda: model.reconstruct(track))[0],
        "latency_ms": 1e3 * measuring.median(lambda: model.reconstruct(track), 50),
        "batched_per_second": 1000 / measuring.median(lambda: model.reconstruct_batch([track] * 1000), 3),
    }


def exported(workdir: Path) -> dict[str, float]:
    """One window from the ONNX graph on one thread, in turns with `reconstruct`. It needs the extra onnx."""
    if not importlib.util.find_spec("jax2onnx"):
        return {}
    import onnxruntime

    model, options = trained_model(workdir, "t2f_plus"), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(export.to_onnx(model).SerializeToString(), options)
    log, reconstructor = pd.read_csv(workdir / "track.csv").tail(model.spec.steps), t2f_jax.load(workdir)
    track = {name: column.to_numpy() for name, column in log.items()}
    feed = {"readings": log[list(model.spec.channels)].to_numpy("f"), "position": log[["x", "y"]].to_numpy("f")}
    works = {
        "graph": lambda: [session.run(None, feed) and None for _ in range(50)],
        "python": lambda: [reconstructor.reconstruct(track) and None for _ in range(50)],
    }
    seconds = measuring.in_turns(works, 9)
    return {"onnx_ms": 1e3 * seconds["graph"] / 50, "onnx_over_reconstruct": seconds["graph"] / seconds["python"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--only", nargs="*", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--workdir", type=Path, help="a finished run of rb, whose t2f_plus is timed too")
    options = parser.parse_args()
    if options.workdir and not options.workdir.exists():
        parser.error(f"there is no {options.workdir}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs room on the same GPU
    runtime.keep_freed_memory()  # these two as the command line does
    runtime.compile_short_loops_whole()
    jax.config.update("jax_enable_compilation_cache", False)

    machine = {
        "devices": [device.device_kind for device in jax.devices()],
        "cores": measuring.CORES,
        "jax": jax.__version__,
    }
    results: dict[str, Any] = {
        "ratios": {},
        "left_out": {},
        "details": {},
        **machine,
        "matmul_gflops": timing.matmul_ceiling("float32", MATMUL_SIDE, training.make_mesh(), 2.0),
    }
    for name in options.only:
        try:
            results["ratios"][name] = BENCHMARKS[name](results["details"].setdefault(name, {}))
            print(f"{name}: {results['ratios'][name]:.2f}", flush=True)
        except measuring.MissingPeer as remedy:
            results["left_out"][name] = str(remedy)
            print(f"{name} is left out, since its peer is not installed: {remedy}", flush=True)
        results["details"][name]["peak_gib_so_far"] = memory.peak_gib()
        options.output.write_text(json.dumps(results, indent=1) + "\n")
    if options.workdir:
        results["reconstruction"] = reconstruction(options.workdir) | whole_runs.quick_start(options.workdir)
        results["reconstruction"] |= exported(options.workdir)
    options.output.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
