"""An estimator whose estimate is a given flow itself."""

import dataclasses

import numpy as np

from t2f_jax import Estimator
from t2f_jax.api.session import Session
from t2f_jax.api.stream import StreamState
from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.interface import FlowSamples
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.io.tracks.options import TrackOptions


@dataclasses.dataclass
class Known:
    """`flow` and `land` take positions as x + iy. Member k is faster by k times `doubt`."""

    flow: object
    land: object = lambda z: np.zeros(z.shape, bool)
    size: float = 2.0
    doubt: complex = 0.0
    kind, channels, last_time, time_step = "known", ("u", "v"), 0.0, None

    def __post_init__(self):
        self.grid = Grid(*[-self.size * 39 / 40] * 2, *[self.size / 20] * 2, 40, 40)
        self.centres = self.grid.x + 1j * self.grid.y[:, None]
        self.solid = self.land(self.centres)

    def _named(self, time, z):
        flow = np.where(self.land(z), np.nan, self.flow(time, z) + 0 * z)
        return {"u": flow.real, "v": flow.imag}

    def at(self, time, position):
        return self._named(time, position @ (1, 1j))

    def field(self, time):
        return self._named(time, self.centres)

    def mean_flow(self):
        return lambda time: np.array([*self._named(time, self.centres).values()])

    def sample_flows(self, random, members, start, until):
        def velocity(time, position):
            z = position @ (1, 1j)
            flow = self.flow(time, z) + 0 * z + self.doubt * np.arange(members)[:, None]
            return np.stack([flow.real, flow.imag], -1)

        return FlowSamples.in_numpy(velocity, members)


def estimator(assimilator, steady=True, crs=None):
    transform = dataclasses.replace(CoordinateTransform.of(crs or CoordinateSystem()), steady=steady)
    return Estimator(Session(assimilator, StreamState(TrackOptions(), transform, of_record=True)))
