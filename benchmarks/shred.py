"""SHRED against t2f_plus: python benchmarks/shred.py --config=rb --workdir=DIR [--config.a.b=VALUE ...]

DIR must hold the finished run of that config. SHRED (pyshred's LSTM and shallow decoder, at their default
sizes) gets the same training segments, readings and positions, and as many seconds as t2f_plus's steps took.
As is usual for SHRED it predicts POD coefficients, here those of t2f_plus, under a mean squared error.
"""

import argparse
import copy
import json
import time
from pathlib import Path

import jax
import numpy as np
import pyshred
import torch

from t2f_jax.base import runtime
from t2f_jax.base.randomness import named
from t2f_jax.configs import loading as config
from t2f_jax.configs.checks import checked
from t2f_jax.evaluation.errors import mean_errors
from t2f_jax.models.plus import basis
from t2f_jax.models.plus.data import Mix, modal_data
from t2f_jax.models.plus.network import modal_offset
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.pipeline import train
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.segments import Samples
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.workdir import stages
from t2f_jax.workdir.folder import Folder

BATCH, LEARNING_RATE, CHECKS = 128, 3e-3, 10


def sequences(spec: Spec, inputs: Inputs) -> torch.Tensor:
    relative = 2 * (inputs.position - inputs.centre[:, None]) / (spec.window * spec.grid.cell)
    absolute = (2 * inputs.position - spec.grid.size) / spec.grid.size.min()
    readings = np.nan_to_num(spec.scaled(inputs.readings[:, :, 0, 0], 2))
    return torch.from_numpy(np.concatenate([readings, relative, absolute], 2, dtype=np.float32))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--workdir", type=Path, required=True)
    options, overrides = parser.parse_known_args()
    runtime.prepare()
    c = checked(config.overridden(config.load(options.config), overrides))
    run = Run(c, Folder(options.workdir), stages.flow_key(c))
    if (finished := run.results("t2f_plus")) is None:
        parser.error(f"{options.workdir} holds no t2f_plus trained with this config")
    ours, seconds = run.model("t2f_plus"), finished["fit_seconds"]
    spec, modes = ours.spec, jax.device_put(ours.variables["constants"]["basis"])
    mix = Mix(c.plus.samples, c.plus.surveys, c.plus.mirrors)
    _, data = modal_data(train.material(run), mix, spec, modes, named(train.model_key(run, "t2f_plus"), "data"))

    # One scale for each group of modes, so that the loss is the squared error of the fields.
    scaling = {group: (values.mean(0), np.sqrt(values.var(0).mean())) for group, values in data.coefficients.items()}
    x = sequences(spec, data.inputs)
    y = torch.from_numpy(np.concatenate([(data.coefficients[g] - mean) / std for g, (mean, std) in scaling.items()], 1))
    torch.manual_seed(0)
    rival = pyshred.SHRED()
    rival.sequence.initialize(input_size=x.shape[2], decoder_type="MLP")
    rival.decoder.initialize(input_size=rival.sequence.output_size, output_size=y.shape[1])

    def windows(samples: Samples) -> jax.Array:
        with torch.no_grad():
            outputs = rival.eval()(sequences(spec, spec.inputs(samples))).numpy()
        parts = np.split(outputs, np.cumsum([len(mean) for mean, _ in scaling.values()])[:-1], 1)
        coefficients = {g: part * std + mean for (g, (mean, std)), part in zip(scaling.items(), parts, strict=True)}
        return basis.expand(modes, coefficients) + modal_offset(spec)

    optimizer, spent, steps, candidates = torch.optim.AdamW(rival.parameters()), 0.0, 0, []
    for check in range(1, CHECKS + 1):
        rival.train()
        while spent < seconds * check / CHECKS:
            began, rows = time.perf_counter(), torch.randint(len(x), (BATCH,))
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - spent / seconds)
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(rival(x[rows]), y[rows]).backward()
            optimizer.step()
            spent, steps = spent + time.perf_counter() - began, steps + 1
        errors = mean_errors(windows, run.samples("validation"), spec.grid)
        candidates.append((sum(errors[name] for name in spec.channels), copy.deepcopy(rival.state_dict())))
    rival.load_state_dict(min(candidates, key=lambda candidate: candidate[0])[1])

    methods = {"shred": windows, "t2f_plus": ours.windows}
    table = {s: {name: mean_errors(f, run.samples(s), spec.grid) for name, f in methods.items()} for s in TEST_SETS}
    print(json.dumps({"seconds": seconds, "steps": steps, "errors": table}, indent=1))


if __name__ == "__main__":
    main()
