"""A trained model on samples: its weights, its calibration, and the range of tracks that it knows."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import NDArray

from t2f_jax.evaluation.errors import CHUNK
from t2f_jax.models.catalogue import MODELS
from t2f_jax.models.envelope import Envelope
from t2f_jax.models.model import Prediction
from t2f_jax.models.spec import Inputs, Spec
from t2f_jax.samples.segments import Samples
from t2f_jax.training.step import Variables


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
