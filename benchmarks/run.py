"""Our speed against the peers': python benchmarks/run.py --output=FILE [--only NAME ...]

Each ratio is the peer's time over ours. docs/results.md gives the figures.
"""

import argparse
import json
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
from t2f_jax.core import runtime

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--only", nargs="*", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--workdir", type=Path, help="a finished run of rb, whose t2f_plus is timed too")
    options = parser.parse_args()
    if options.workdir and not options.workdir.exists():
        parser.error(f"there is no {options.workdir}")
    runtime.keep_freed_memory()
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
        "matmul_gflops": measuring.matmul_ceiling(),
    }
    for name in options.only:
        try:
            results["ratios"][name] = BENCHMARKS[name](results["details"].setdefault(name, {}))
            print(f"{name}: {results['ratios'][name]:.2f}", flush=True)
        except measuring.MissingPeer as remedy:
            results["left_out"][name] = str(remedy)
            print(f"{name} is left out, since its peer is not installed: {remedy}", flush=True)
        results["details"][name]["peak_gib_so_far"] = measuring.peak_gib()
        options.output.write_text(json.dumps(results, indent=1) + "\n")
    if options.workdir:
        results["reconstruction"] = reconstruction(options.workdir) | whole_runs.quick_start(options.workdir)
    options.output.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
