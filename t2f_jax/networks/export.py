"""A trained model as an ONNX graph: one track's last readings in, and its window out, all in the record's units."""

import dataclasses
import json
import logging
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from t2f_jax.core import storage
from t2f_jax.core.errors import UserError
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.networks import envelope
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data.segments import LEAST_KNOWN
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.plus.network import background_window
from t2f_jax.networks.trained import Shifted, Trained

OPSET = 21
INPUTS = ("readings", "position")


def _portable(spec: Spec) -> Spec:
    """In float32, and with the form of the decoder that ONNX has operators for."""
    changes = {"dtype": "float32"} | ({"portable": True} if "decoder" in spec.network else {})
    return dataclasses.replace(spec, network=spec.network | changes)


def _doubt(spec: Spec, ranges: dict[str, list[float]], readings: Array, offset: Array) -> tuple[Array, Array]:
    """`envelope.doubt` for one track whose steps all have their own time. Too few readings also make it void."""
    grid, (low, high) = spec.grid, np.array([ranges[name] for name in spec.channels], np.float32).T[:, None]
    outside = jnp.max(jnp.where((offset >= -grid.cell[None]) & (offset <= (grid.size + grid.cell)[None]), 0.0, 1.0), 1)
    values = readings.reshape(-1, len(spec.channels))
    beyond = jnp.where(jnp.isnan(values), 0, jnp.maximum(low - values, values - high)) / np.maximum(high - low, 1e-30)
    share = jnp.maximum(jnp.sqrt(outside.mean()), beyond.max() - envelope.MARGIN)
    known = jnp.where(jnp.isnan(values), 0.0, 1.0).mean(0).min()
    return jnp.minimum(share, 1), (outside[-1] > 0) | (outside.mean() > 0.5) | (known < LEAST_KNOWN)


def window_function(model: Trained) -> Any:
    """(readings, position) -> what `Reconstructor.reconstruct` gives for them, by the names of the graph's outputs."""
    spec, grid = _portable(model.spec), model.spec.grid
    variables, solid = jax.tree.map(jnp.asarray, model.variables), envelope.solid_cells(spec, model.envelope)

    def reconstruct(
        readings: Float[Array, "step *patch channel"], position: Float[Array, "step 2"]
    ) -> dict[str, Array]:
        offset = position - grid.corner[None]
        readings = readings.reshape(1, spec.steps, spec.patch, spec.patch, -1)
        share, void = _doubt(spec, model.envelope["ranges"], readings, offset)
        # A position that is not a number must not become an index.
        void, offset = void | jnp.isnan(offset.sum()), jnp.where(jnp.isnan(offset), 0, offset)
        corner = jnp.clip(jnp.round(offset[-1] / grid.cell - spec.window / 2), 0, grid.counts - spec.window)
        centre = ((corner + spec.window / 2) * grid.cell)[None]

        shift = jnp.asarray(model.shift, jnp.float32) if isinstance(model, Shifted) else None
        if shift is not None:
            along = Interpolator((grid.dx, grid.dy)).in_frame(shift[:, None], jnp.array(0), offset[:, 0], offset[:, 1])
            readings -= along.T[None, :, None, None]
        window, std = MODELS[spec.name].predict(spec, variables, Inputs(readings, offset[None], centre))
        fields = {"window": window if shift is None else window + background_window(spec, shift, centre)}
        if std is not None:
            factors = np.array(model.calibration or 1.0, np.float32).reshape(1, -1, 1, 1)
            fields["std"] = jnp.sqrt((std * factors) ** 2 + (share * spec.scaling(1, 4)[1]) ** 2)

        blank = jnp.where(void, np.nan, 0.0)
        if solid.any():
            blank += background_window(spec, jnp.asarray(np.where(solid, np.nan, 0)[None], jnp.float32), centre)
        cells = np.arange(spec.window, dtype=np.float32)
        axes = {"x": grid.x0 + grid.dx * (corner[0] + cells), "y": grid.y0 + grid.dy * (corner[1] + cells)}
        return {name: (values + blank)[0] for name, values in fields.items()} | axes

    return reconstruct


def input_shapes(spec: Spec) -> dict[str, tuple[int, ...]]:
    patch = (spec.patch, spec.patch) if spec.patch > 1 else ()
    return dict(zip(INPUTS, [(spec.steps, *patch, len(spec.channels)), (spec.steps, 2)], strict=True))


def _require_resolution(spec: Spec) -> None:
    grid = spec.grid
    reach = np.maximum(abs(grid.corner), abs(grid.corner + grid.size))
    if np.any(np.spacing(reach.astype(np.float32)) > 1e-3 * grid.cell):
        raise UserError(
            f"The record lies {reach.max():.3g} from the origin, with cells of {grid.cell.min():.3g}, so a position in "
            "single precision would not place the vehicle. Import it with coordinates that start near zero."
        )


def to_onnx(model: Trained) -> Any:
    """An `onnx.ModelProto`. Its metadata give the channels, the time step and the coordinate system, each as JSON."""
    _require_resolution(model.spec)
    try:
        import jax2onnx
    except ImportError:
        raise UserError('Exporting needs jax2onnx. Run pip install ".[onnx]" in the clone.') from None
    spec, reconstruct = model.spec, window_function(model)
    outputs = ["window", *["std"] * MODELS[spec.name].uncertain, "x", "y"]

    def in_order(readings: Array, position: Array) -> tuple[Array, ...]:
        return tuple(map(reconstruct(readings, position).__getitem__, outputs))

    inputs = [jax.ShapeDtypeStruct(shape, np.float32) for shape in input_shapes(spec).values()]
    logging.getLogger("onnx_ir").setLevel(logging.ERROR)  # it reports each inner value whose type it has to infer
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")  # of NumPy's constants, by the converter
        graph = jax2onnx.to_onnx(in_order, inputs, None, spec.name, OPSET, input_names=INPUTS, output_names=outputs)
    graph.producer_name = "t2f-jax"
    facts = {"format": storage.FORMAT, "model": spec.name, "channels": spec.channels, "dt": spec.dt}
    for key, value in (facts | dataclasses.asdict(spec.crs)).items():
        graph.metadata_props.add(key=key, value=json.dumps(value))
    return graph
