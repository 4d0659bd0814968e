"""A trained model on samples: its weights, its calibration, and the range of tracks that it knows."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data.segments import Samples
from t2f_jax.networks.envelope import Envelope
from t2f_jax.networks.metrics import CHUNK
from t2f_jax.networks.model import Inputs, Prediction, Spec
from t2f_jax.networks.training import Variables


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    spec: Spec
    variables: Variables
    envelope: Envelope
    calibration: list[float] | None = None  # by channel, the factor on the network's deviation
    batch_sizes: tuple[int, ...] = (CHUNK,)  # each costs a compilation

    @functools.cached_property
    def _predict(self) -> Callable[[Inputs], Prediction]:
        predict = functools.partial(MODELS[self.spec.name].predict, self.spec)
        return functools.partial(jax.jit(predict), jax.device_put(self.variables))

    def predict(self, inputs: Inputs) -> tuple[NDArray, NDArray | None]:
        """Windows and their standard deviations, for any number of segments."""
        count = len(inputs.readings)
        size = next((size for size in self.batch_sizes if size >= count), self.batch_sizes[-1])
        parts = []
        for first in range(0, count, size):
            rows = np.arange(first, first + size) % count
            parts.append(jax.device_get(self._predict(Inputs(*(values[rows] for values in inputs)))))
        window, std = jax.tree.map(lambda *values: np.concatenate(values)[:count], *parts)
        if std is not None and self.calibration is not None:
            std = std * np.array(self.calibration, np.float32)[:, None, None]
        return window, std

    def windows(self, samples: Samples) -> NDArray:
        return self.predict(self.spec.inputs(samples))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted(Trained):
    """A model in a flow whose mean has moved: it sees the readings less the shift, and its window gains the shift."""

    shift: Float[NDArray, "channel y x"] = dataclasses.field(kw_only=True)

    def predict(self, inputs: Inputs) -> tuple[NDArray, NDArray | None]:
        spec, offset = self.spec, np.asarray(inputs.offset)
        along = spec.grid.local.sample(self.shift, offset.reshape(-1, 2)).reshape(*offset.shape[:2], 1, 1, -1)
        window, std = super().predict(inputs._replace(readings=inputs.readings - along.astype(np.float32)))
        corner = spec.grid.window_corner(np.asarray(inputs.centre), spec.window)
        shifts = np.lib.stride_tricks.sliding_window_view(self.shift, (spec.window,) * 2, (1, 2))
        return window + shifts[:, corner[:, 1], corner[:, 0]].swapaxes(0, 1), std
