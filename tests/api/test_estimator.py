"""What the estimator does for any assimilator. The one here only remembers, so each conversion shows exactly."""

import dataclasses
import datetime
import json

import numpy as np
import pandas as pd
import pyproj
import pytest

import t2f_jax
from t2f_jax import TrackWarning, UserError
from t2f_jax.api import estimator as module
from t2f_jax.assimilation.interface import METHODS, Notice, Observations
from t2f_jax.core.grid import Grid

START = np.datetime64("2024-03-01T00:00", "us")
HOUR = np.timedelta64(1, "h")
GEOD = pyproj.Geod(ellps="WGS84")


@dataclasses.dataclass(frozen=True)
class Memory:
    """Answers with the nearest reading."""

    kind = "memory"
    noise: dict
    history: float | None
    readings: Observations = dataclasses.field(default_factory=Observations.none)

    @property
    def observations(self):
        return self.readings

    @property
    def last_time(self):
        return None if np.isnan(self.readings.time).all() else self.readings.time.max()

    @property
    def grid(self):
        low, high = self.readings.position.min(0), self.readings.position.max(0)
        return Grid(*low, *(high - low) / 19, 20, 20)

    def within(self, surroundings):
        return self

    def update(self, readings):
        joined = Observations(*map(np.concatenate, zip(self.readings, readings, strict=True)))
        fast = readings.vehicle[readings.values[:, 0] > 50]
        return Memory(self.noise, self.history, joined), [Notice("{count} from {vehicles}.", fast)] * bool(len(fast))

    def at(self, time, position):
        distance = np.linalg.norm(position[:, None] - self.readings.position, axis=-1)
        u, v, _ = self.readings.values[(distance + np.nan_to_num(abs(time[:, None] - self.readings.time))).argmin(1)].T
        return {"u": u, "v": v, "u_std": 0 * u + 3, "v_std": 0 * u + 1, "vorticity": 0 * u, "divergence": 0 * u}

    def state(self):
        return {"noise": self.noise, "history": self.history}, self.readings._asdict()

    @classmethod
    def from_state(cls, settings, arrays):
        return cls(settings["noise"], settings["history"], Observations(**arrays))


@pytest.fixture(autouse=True)
def memory(monkeypatch):
    monkeypatch.setattr(module, "GaussianProcess", Memory)
    monkeypatch.setattr("t2f_jax.api.surroundings.open_land", lambda *_: None)
    monkeypatch.setitem(METHODS.data, "memory", Memory)


def moorings(lon, lat):
    angle = np.arange(len(lon))
    table = {"vehicle": [f"m{k}" for k in angle], "lon": lon, "lat": lat, "u": np.cos(angle), "v": np.sin(angle)}
    return pd.concat([pd.DataFrame(table | {"time": START + k * HOUR}) for k in range(2)], ignore_index=True)


PLAIN = {"time": [0.0, 1, 2], "x": [0.0, 1, 2], "y": [0.0, 1, 2], "u": [1.0, 2, 3], "v": [0.0, 1, 0]}
PLACES = {
    "pole": ([0.0, 90, 180, -90, 45], [88.0, 88.5, 88, 88, 89.9]),
    "south pole": ([0.0, 120, -120], [-80.0, -80, -80]),
    "date line": ([178.0, 179.5, -179, -177], [10.0, 12, 9, 11]),
    "0 to 360": ([200.0, 210, 205], [10.0, 12, 19]),
    "ocean": ([-70.0, -40, -10, -30], [20.0, 60, 45, 5]),
}


@pytest.mark.parametrize("place", PLACES)
def test_east_and_north_come_back_as_they_went_in(place):
    log = moorings(*PLACES[place])
    estimator = t2f_jax.estimate(log)
    found = estimator.at(log.time, log.lon, log.lat)
    np.testing.assert_allclose([found.u, found.v], [log.u, log.v], atol=1e-7)
    np.testing.assert_array_equal(found.time, log.time)

    field = estimator.field()
    assert field.u.dims == ("y", "x") and field.time == START + HOUR and field.x.units == "degrees_east"
    assert (np.diff(field.x) > 0).all() and (np.diff(field.y) > 0).all() and abs(field.y).max() <= 90
    step = float(field.x[1] - field.x[0])
    assert (((log.lon - float(field.x[0]) + step) % 360) <= float(field.x[-1] - field.x[0]) + 2 * step).all()
    assert (float(field.x[-1] - field.x[0]) > 340) == ("pole" in place)
    assert place != "0 to 360" or field.x.min() > 180


def test_error_bars_turn_with_the_components():
    estimator = t2f_jax.estimate(moorings([0.0, 90, 180, -90], [88.0] * 4))
    found = estimator.at(None, [0, 90], 88)
    turn = estimator._session.transform.crs.eastward(0, 88)
    wanted = np.hypot(3 * turn.real, turn.imag) / abs(turn)
    np.testing.assert_allclose([found.u_std[0], found.v_std[1]], wanted, rtol=1e-5)
    np.testing.assert_allclose(np.hypot(found.u_std, found.v_std), np.hypot(3, 1))


def test_vorticity_and_divergence_are_those_on_the_earth():
    """A flow that is uniform on the map is not so on the Earth. Circulation and flux around a small circle tell."""
    estimator = t2f_jax.estimate(moorings(*PLACES["ocean"]))
    lon, lat, radius, azimuth = -15.0, 50.0, 2e4, np.arange(0, 360, 10.0)
    x, y, back = GEOD.fwd(*np.broadcast_arrays(lon, lat, azimuth, radius))
    ring, middle = estimator.at(None, x, y), estimator.at(None, lon, lat)
    outward = -np.exp(1j * np.deg2rad(90 - back))
    wanted = 2 * np.mean((ring.u.values + 1j * ring.v.values) / outward) / radius
    assert abs(wanted) > 1e-8
    np.testing.assert_allclose(middle.divergence + 1j * middle.vorticity, wanted, rtol=0.01)


def test_times_in_any_spelling_and_points_that_broadcast():
    log = moorings(*PLACES["ocean"]).assign(u=np.arange(8.0))
    estimator = t2f_jax.estimate(log)
    for time in "2024-03-01T02:00+02:00", datetime.datetime(2024, 3, 1), pd.Timestamp(START, tz="UTC"), START:
        assert estimator.at(time, -40, 60).u.item() == pytest.approx(1)
    found = estimator.at(None, [[-40], [np.nan]], [60, 60, 60])
    np.testing.assert_allclose(found.u, [5] * 3 + [np.nan] * 3)
    for arguments, words in (
        ((3.0, 0, 0), "must be a date"),
        (("soon", 0, 0), "not a date"),
        ((None, 0, 120), "beyond a pole"),
        ((None, [0, 1], [0, 1, 2]), "broadcast"),
        ((None, "west", 0), "must be a number"),
    ):
        with pytest.raises(UserError, match=words):
            estimator.at(*arguments)


def test_a_table_without_time_is_steady():
    estimator = t2f_jax.estimate({name: PLAIN[name] for name in "xyuv"})
    assert "time" not in estimator.field().coords and estimator.at(None, 1, 1).u == 2
    with pytest.raises(UserError, match="earlier ones had no time"):
        estimator.update(PLAIN)
    assert len(estimator._session.assimilator.readings.time) == 3


def test_vehicles_keep_their_numbers_and_findings_name_them():
    estimator = t2f_jax.estimate()
    with pytest.raises(UserError, match="no readings yet"):
        estimator.field()
    log = moorings(*PLACES["date line"])
    estimator.update(log[:4])
    with pytest.warns(TrackWarning, match=r"^1 from m2\.$"):
        estimator.update(log[:3:-1].assign(u=[0, 60, 0, 0], v=0))
    assert estimator._session.assimilator.readings.vehicle.tolist() == [0, 1, 2, 3, 3, 2, 1, 0]


def test_a_stream_of_single_fixes_gives_velocities_and_goes_on_after_restoring(tmp_path):
    lon, lat, back = GEOD.fwd(*np.broadcast_arrays(179.99, 70.0, 60.0, 0.2 * 3600 * np.arange(6)))
    fixes = pd.DataFrame({"vehicle": "a", "time": START + HOUR * np.arange(6), "lon": lon, "lat": lat})
    fixes = fixes.assign(wind_u=7.0, wind_v=-3.0)  # what a drifter measures of the air is not its velocity
    estimator = t2f_jax.estimate(drifting=True, noise=0.01, history="2h")
    for row in range(6):
        estimator.update(fixes[row : row + 1]).save(tmp_path / "state")
        estimator = t2f_jax.restore(tmp_path / "state")
    found, heading = estimator.at(fixes.time[1:], lon[1:], lat[1:]), np.deg2rad(back[1:] + 180)
    np.testing.assert_allclose([found.u, found.v], 0.2 * np.array([np.sin(heading), np.cos(heading)]), atol=1e-4)
    assert found.u.units == "m/s" and len(estimator._session.assimilator.readings.time) == 5
    assert (estimator._session.assimilator.noise, estimator._session.assimilator.history) == (
        {"u": 0.01, "v": 0.01},
        7200,
    )


def test_files_that_cannot_be_restored(tmp_path):
    path = tmp_path / "state.npz"
    with pytest.raises(UserError, match="not a file"):
        t2f_jax.restore(path)
    t2f_jax.estimate(PLAIN).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    header = json.loads(arrays["estimator"].tobytes()) | {"format": 99}
    np.savez(path, **arrays | {"estimator": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(UserError, match="Upgrade"):
        t2f_jax.restore(path)
    for content in whole[: len(whole) // 2], b"", b"time,x,y\n":
        path.write_bytes(content)
        with pytest.raises(UserError, match="not a saved estimator"):
            t2f_jax.restore(path)


@pytest.mark.parametrize(
    ("tracks", "options", "words"),
    [
        (PLAIN, {"noise": -1}, "`noise` must be"),
        (PLAIN, {"noise": {"w": 1}}, "`noise` must be"),
        (PLAIN, {"history": "a while"}, "length of time"),
        (PLAIN, {"history": "6h"}, "the times have none"),
        (PLAIN, {"colums": "u=a"}, "not an option"),
        ({name: PLAIN[name] for name in ("time", "x", "y")}, {}, "`drifting`"),
        (moorings([0.0, 5, 10, -175], [0.0, 1, 2, -1]), {}, "more of the Earth"),
    ],
)
def test_refusals(tracks, options, words):
    with pytest.raises(UserError, match=words):
        t2f_jax.estimate(tracks, **options)
