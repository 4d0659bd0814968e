"""t2f export: a trained model in, an ONNX file out."""

from collections.abc import Sequence
from pathlib import Path

from absl import flags

from t2f_jax.api.reconstructor import trained_model
from t2f_jax.core import console, runtime, storage
from t2f_jax.core.errors import UserError
from t2f_jax.networks import export


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    if rest or given.config or not (given.workdir and given["output"].present):
        extra = f" It does not take {rest[0] if rest else '--config'}." if rest or given.config else ""
        raise UserError(f"t2f export needs --workdir, with a trained model, and --output, such as model.onnx.{extra}")
    output = Path(given.output)
    if output.is_dir() or output.suffix.lower() != ".onnx":
        raise UserError(f"--output={output} must name a file that ends in .onnx.")
    storage.require_writable(output, "--output")
    runtime.prepare()
    model = trained_model(given.workdir, given.model)
    with runtime.single_precision():
        graph = export.to_onnx(model)
    with storage.replacing(output) as scratch:
        scratch.write_bytes(graph.SerializeToString())

    spec, shapes = model.spec, export.input_shapes(model.spec)
    console.say(
        f"Wrote {spec.name} to {output} ({output.stat().st_size / 1e6:.2g} MB). It takes readings {shapes['readings']} "
        f"of {', '.join(spec.channels)} and position {shapes['position']}, in float32, at steps of {spec.dt:.6g} time "
        f"units. It gives {', '.join(each.name for each in graph.graph.output)}."
    )
    if spec.crs.origin:
        kind = spec.crs.projection or "equirectangular about longitude {:g}, latitude {:g}".format(*spec.crs.origin)
        console.say(f"Positions are in metres, and velocities lie along the axes, of this map: {kind}.")
