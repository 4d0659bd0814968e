"""SHRED against t2f_plus: python benchmarks/shred.py --config=rb --workdir=DIR [--config.a.b=VALUE ...]

DIR must hold the finished run of that config. SHRED (pyshred's LSTM and shallow decoder, at their default sizes) gets
all that t2f_plus gets: the same training segments, readings, positions and modes and, if t2f_plus works with anomalies
from the time mean, those too. As is usual for SHRED, it predicts the modes' coefficients under a mean squared error.

It trains until its validation loss stops falling. The learning rate is cut whenever two checks in a row bring no
gain, and training ends at the fourth cut. The weights with the least validation loss are scored.
"""

import argparse
import copy
import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyshred
import torch
from numpy.typing import NDArray

from t2f_jax.configs import loading as config
from t2f_jax.configs.checks import checked
from t2f_jax.core import runtime
from t2f_jax.core.randomness import named
from t2f_jax.networks.data.builder import TEST_SETS
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.metrics import mean_errors
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.plus import network
from t2f_jax.networks.plus.data import Batch, Mix, encode, modal_data, training_mean
from t2f_jax.networks.plus.network import GAIN, background_window
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.stages import train
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder

BATCH, LEARNING_RATE, CHECK_EVERY = 256, 3e-3, 500
LEAST_GAIN, CUT, CUTS = 0.003, 0.3, 4
Pair = tuple[torch.Tensor, torch.Tensor]  # inputs and targets


def sequences(spec: Spec, inputs: Inputs, mean: NDArray | None) -> torch.Tensor:
    """Neighbouring steps are averaged in pairs, as t2f_plus does."""
    relative = 2 * (inputs.offset - inputs.centre[:, None]) / (spec.window * spec.grid.cell)
    absolute = (2 * inputs.offset - spec.grid.size) / spec.grid.size.min()
    readings = np.asarray(inputs.readings[:, :, 0, 0])
    parts = [spec.scaled(readings, 2), relative, absolute]
    if mean is not None:
        time_mean = [spec.grid.local.sample(mean, np.asarray(inputs.offset[:, step])) for step in range(spec.steps)]
        parts.append(GAIN * (readings - np.stack(time_mean, 1)) / spec.scaling(2, 3)[1])
    steps = np.nan_to_num(np.concatenate(parts, 2, dtype=np.float32))[:, spec.steps % 2 :]
    return torch.from_numpy(0.5 * (steps[:, ::2] + steps[:, 1::2]))


def converge(rival: torch.nn.Module, data: Pair, validation: Pair) -> dict[str, Any]:
    optimizer, curve = torch.optim.AdamW(rival.parameters(), LEARNING_RATE), []
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=CUT, patience=1, threshold=LEAST_GAIN)
    began, best = time.process_time(), rival.state_dict()
    while optimizer.param_groups[0]["lr"] > LEARNING_RATE * CUT ** (CUTS - 0.5):
        rival.train()
        for rows in torch.randint(len(data[0]), (CHECK_EVERY, BATCH)):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(rival(data[0][rows]), data[1][rows]).backward()
            optimizer.step()
        with torch.no_grad():
            curve.append(float(torch.nn.functional.mse_loss(rival.eval()(validation[0]), validation[1])))
        best = copy.deepcopy(rival.state_dict()) if curve[-1] == min(curve) else best
        plateau.step(curve[-1])
        print(f"step {CHECK_EVERY * len(curve)}: validation loss {curve[-1]:.4f}", file=sys.stderr, flush=True)
    rival.load_state_dict(best)
    return {"steps": CHECK_EVERY * len(curve), "cpu_seconds": time.process_time() - began, "validation_loss": curve}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--workdir", type=Path, required=True)
    options, overrides = parser.parse_known_args()
    runtime.prepare()
    c = checked(config.overridden(config.load(options.config), overrides))
    run = Run(c, Folder(options.workdir), keys.flow_key(c))
    if run.results("t2f_plus") is None:
        parser.error(f"{options.workdir} holds no t2f_plus trained with this config")
    spec, training_data = train.make_spec(run, "t2f_plus"), train.training_data(run)
    mix = Mix(c.plus.samples, c.plus.surveys, c.plus.mirrors, c.plus.patrols)
    mean = np.asarray(training_mean(training_data, mix.mirrors)) if spec.network.get("departures") else None
    modes, data = modal_data(training_data, mix, spec, None, mean, named(train.model_key(run, "t2f_plus"), "data"))

    # One scale for each group of modes, so that the loss is the squared error of the fields.
    scaling = {group: (values.mean(0), np.sqrt(values.var(0).mean())) for group, values in data.coefficients.items()}

    def pair(batch: Batch) -> Pair:
        targets = [(batch.coefficients[group] - level) / std for group, (level, std) in scaling.items()]
        return sequences(spec, batch.inputs, mean), torch.from_numpy(np.concatenate(targets, 1))

    x, y = pair(data)
    torch.manual_seed(0)
    rival = pyshred.SHRED()
    rival.sequence.initialize(input_size=x.shape[2], decoder_type="MLP")
    rival.decoder.initialize(input_size=rival.sequence.output_size, output_size=y.shape[1])
    cost = converge(rival, (x, y), pair(encode(spec, modes, mean, run.samples("validation"))))

    def windows(samples: Samples) -> jax.Array:
        inputs = spec.inputs(samples)
        with torch.no_grad():
            outputs = rival.eval()(sequences(spec, inputs, mean)).numpy()
        parts = np.split(outputs, np.cumsum([len(level) for level, _ in scaling.values()])[:-1], 1)
        coefficients = {g: part * std + level for (g, (level, std)), part in zip(scaling.items(), parts, strict=True)}
        return network.expand(modes, coefficients) + background_window(spec, mean, inputs.centre)

    methods = {"shred": windows, "t2f_plus": run.model("t2f_plus").windows}
    table = {s: {name: mean_errors(f, run.samples(s), spec.grid) for name, f in methods.items()} for s in TEST_SETS}
    print(json.dumps({**cost, "errors": table}, indent=1))


if __name__ == "__main__":
    main()
