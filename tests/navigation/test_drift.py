"""Drift through the Estimator, in flows whose answers are known. The estimate here is the flow itself."""

import datetime

import numpy as np
import pytest

from t2f_jax import TrackWarning, UserError
from t2f_jax.core.coordinates import CoordinateSystem
from tests.navigation.known_flow import Known, estimator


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
