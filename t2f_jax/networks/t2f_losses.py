"""The paper's losses: the mean squared error, and the squared residuals of the governing equations."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from t2f_jax.core.arrays import AnyArray
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.metrics import CHUNK, chunks, named
from t2f_jax.networks.model import Spec
from t2f_jax.networks.t2f import t2f_window
from t2f_jax.networks.training import Loss, Variables
from t2f_jax.physics import residuals
from t2f_jax.physics.derivatives import Derivatives

# The config's weight for each equation.
WEIGHT_OF = {
    "continuity": "continuity",
    "momentum_x": "momentum",
    "momentum_y": "momentum",
    "vorticity": "momentum",
    "heat": "heat",
}


class Batch(NamedTuple):
    readings: Float[AnyArray, "batch step p p channel"]
    window: Float[AnyArray, "batch channel y x"]
    # By equation, the terms that come from the record. NaN where a stencil meets a missing cell.
    forcing: dict[str, Float[AnyArray, "batch y x"]]
    # With a lag: how many columns and rows the window has moved since the earlier prediction.
    shift: Int[AnyArray, "batch 2"] | None = None


@dataclasses.dataclass(frozen=True)
class Physics:
    """With a `lag`, time derivatives come from a second prediction that many steps earlier, and not from the record.

    Samples then hold that many readings more, and the equations take the curl form.
    """

    equations: residuals.Equations
    d: Derivatives
    curl_form: bool
    weights: Mapping[str, float]
    lag: int = 0

    def terms(self, window: Array, holes: Array | None = None) -> residuals.Terms:
        return residuals.spatial_terms(named(window), self.equations, self.d.avoiding(holes), self.curl_form)

    def forcing(self, samples: Samples) -> dict[str, Array]:
        """u_t + ∇p and T_t: from the frames on either side or, if the samples carry none, from the equations.

        A simulated field obeys the equations, so there these terms are minus all the others.
        """
        spatial = residuals.total(self.terms(jnp.asarray(samples.window)))
        if self.lag:  # all that is left is where the cells are missing
            from_record = {}
        elif samples.rates is None:
            from_record = {name: -values for name, values in spatial.items() if name != "continuity"}
        else:
            pressure = None if self.curl_form else jnp.asarray(samples.pressure)
            from_record = residuals.total(
                residuals.reference_terms(named(jnp.asarray(samples.rates)), pressure, self.d)
            )
        return {
            name: jnp.where(jnp.isnan(values), jnp.nan, from_record.get(name, 0.0)) for name, values in spatial.items()
        }

    def scales(self, samples: Samples) -> dict[str, float]:
        """The rms of each equation's largest true term. In these units one set of weights serves every grid."""
        terms = jax.jit(self.terms)(samples.window[:200])
        return {name: max(map(residuals.rms, parts.values())) or 1.0 for name, parts in terms.items()}


def batches(spec: Spec, samples: Samples, physics: Physics | None) -> Batch:
    forcing: dict[str, AnyArray] = {}
    shift = None
    if physics is not None:
        compute = jax.jit(physics.forcing)
        for number, (part, count) in enumerate(chunks(samples)):  # joining the parts would take twice the memory
            for name, values in jax.device_get(compute(part)).items():
                if not number:
                    forcing[name] = np.empty((len(samples.frame), *values.shape[1:]), values.dtype)
                forcing[name][number * CHUNK :][:count] = values[:count]
        if physics.lag:
            shift = samples.corner - spec.grid.window_corner(samples.offset[:, -1 - physics.lag], spec.window)
    return Batch(spec.inputs(samples).readings, samples.window, forcing, shift)


def _mean_square(values: Array, missing: Array) -> Array:
    return jnp.sum(jnp.where(missing, 0, values) ** 2) / jnp.maximum(jnp.sum(~missing), 1)


def _residuals_between(
    spec: Spec, physics: Physics, earlier: Array, later: Array, shift: Array, holes: Array
) -> dict[str, Array]:
    """The residuals between two predictions, and 0 where they do not overlap."""
    moved, shared = residuals.aligned(named(earlier), shift)
    terms = residuals.terms(moved, named(later), physics.lag * spec.dt, physics.equations, physics.d.avoiding(holes))
    return {name: jnp.where(shared, values, 0) for name, values in residuals.total(terms).items()}


def with_residuals(
    spec: Spec,
    physics: Physics,
    scales: Mapping[str, float],
    batch: Batch,
    window: Array,
    earlier: Callable[[], Array],
    total: Array,
) -> tuple[Array, dict[str, Array]]:
    """`total` plus the physics loss of a predicted `window`, and each equation's mean square before weighting.

    `earlier` predicts the window of `physics.lag` steps before, and is called only if there is a lag.
    """
    holes, parts = jnp.isnan(batch.window).any(1), {}
    if batch.shift is None:
        by_equation = residuals.total(physics.terms(window, holes))
    else:
        by_equation = _residuals_between(spec, physics, earlier(), window, jnp.asarray(batch.shift), holes)
    for name, residual in by_equation.items():
        forcing = batch.forcing[name]
        parts[name] = _mean_square((residual + forcing) / scales[name], jnp.isnan(forcing))
        total += physics.weights[WEIGHT_OF[name]] * parts[name]
    return total, parts


def make_loss(spec: Spec, physics: Physics | None = None, scales: Mapping[str, float] | None = None) -> Loss:
    def loss(variables: Variables, batch: Batch, key: Array | None) -> tuple[Array, dict[str, Array]]:
        def predict(readings: AnyArray) -> Array:
            return t2f_window(spec, variables["params"], jnp.asarray(readings), key)

        window = predict(batch.readings[:, -spec.steps :])
        data = _mean_square((window - batch.window) / spec.scaling(1, 4)[1], jnp.isnan(batch.window))
        if physics is None or scales is None:
            return data, {"data": data}
        total, parts = with_residuals(
            spec, physics, scales, batch, window, lambda: predict(batch.readings[:, : spec.steps]), data
        )
        return total, {"data": data, **parts}

    return loss
