"""Drift through the Estimator, in flows whose answers are known. The estimate here is the flow itself."""

import dataclasses
import datetime

import numpy as np
import pytest

from t2f_jax import Estimator, TrackWarning, UserError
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
    kind, channels, last_time = "known", ("u", "v"), 0.0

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

    def sample_flows(self, random, members, start, until):
        def velocity(time, position):
            z = position @ (1, 1j)
            flow = self.flow(time, z) + 0 * z + self.doubt * np.arange(members)[:, None]
            return np.stack([flow.real, flow.imag], -1)

        return FlowSamples.in_numpy(velocity, members)


def estimator(assimilator, steady=True, crs=None):
    transform = dataclasses.replace(CoordinateTransform.of(crs or CoordinateSystem()), steady=steady)
    return Estimator(Session(assimilator, StreamState(TrackOptions(), transform, of_record=True)))


def test_drift_follows_each_members_flow_forwards_and_backwards():
    turning = estimator(Known(lambda time, z: 1j * z * time, doubt=0), steady=False)
    paths = turning.drift([1, 0], [0, 0.5], 1.0, 5.0, members=2)
    assert paths.x.dims == ("point", "member", "time") and paths.time[[0, -1]].values.tolist() == [1, 5]
    wanted = np.array([1, 0.5j])[:, None] * np.exp(0.5j * (paths.time.values**2 - 1))
    np.testing.assert_allclose((paths.x + 1j * paths.y)[:, 1], wanted, atol=0.02)
    back = turning.drift(0, 1, 2.0, 0.0, 1)
    assert abs(complex(back.x[0, 0, -1], back.y[0, 0, -1]) - 1j * np.exp(-2j)) < 0.01


def test_drift_stops_at_land_and_at_the_edge():
    assimilator = Known(lambda time, z: 1.0, lambda z: (z.real > 1) & (z.imag > 0), doubt=-0.9)
    crs = CoordinateSystem({"time": "s"})
    with pytest.warns(TrackWarning, match="50.0% of the paths"):
        paths = estimator(assimilator, False, crs).drift(0, [1, -1], None, datetime.timedelta(seconds=3), 2)
    np.testing.assert_allclose(paths.x[..., -1], [[1, 0.3], [2, 0.3]], atol=0.002)
    np.testing.assert_allclose(paths.stranded, [[1, np.nan], [np.nan] * 2], atol=1e-6)
    with pytest.raises(UserError, match="`members` must be"):
        estimator(assimilator).drift(0, 0, None, 1, 0)
