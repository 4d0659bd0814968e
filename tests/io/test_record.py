import dataclasses
import shutil

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.interpolation import Interpolator
from t2f_jax.io import record as records
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import overview


def linear(t, x, y):
    return {"u": t + 2 * x, "v": 3 * y - t, "T": x - y}


@pytest.fixture
def record(make_record, tmp_path):
    return make_record(tmp_path / "flow.h5", linear)


def test_xarray_opens_the_file(record):
    with xr.open_dataset(record.path) as flow:
        assert flow.u.dims == ("time", "y", "x")
        np.testing.assert_allclose(flow.u.isel(y=0), flow.time + 2 * flow.x, rtol=1e-6)


def test_small_blocks_cover_each_frame_once(record, monkeypatch):
    monkeypatch.setattr(records, "BLOCK_BYTES", 1)
    blocks = list(record.blocks(range(1, 40), ("u",), before=2, after=1))
    assert len(blocks) > 3 and [k for block in blocks for k in block.owned] == list(range(1, 40))
    for values, first, owned in blocks:
        assert first <= max(owned.start - 2, 0) and first + values.shape[1] >= min(owned.stop + 1, 40)
        np.testing.assert_array_equal(values, record.read(range(first, first + values.shape[1]), ("u",)))


@pytest.mark.parametrize(("mirror", "signs"), [("x", (-1, 1, 1)), ("y", (1, -1, -1)), ("xy", (-1, -1, -1))])
def test_mirror_images(record, mirror, signs):
    x, y = np.meshgrid(record.grid.x, record.grid.y)
    expected = linear(0.0, 2 - x if "x" in mirror else x, 1 - y if "y" in mirror else y)
    found = dataclasses.replace(record, mirror=mirror).read(range(1), record.channels)[:, 0]
    np.testing.assert_allclose(found, [s * f for s, f in zip(signs, expected.values(), strict=True)], atol=1e-6)


@pytest.mark.parametrize("mirror", ["y", "xy"])
@pytest.mark.parametrize(("units", "level"), [({"T": "K"}, 290), ({"T": "degC"}, 17), ({"T": "degC"}, 0), ({}, 290)])
def test_a_mirror_keeps_the_sign_of_a_real_temperature(make_record, tmp_path, mirror, units, level):
    def fields(t, x, y):
        return {"u": 1.0, "v": 1.0, "T": level + y - 0.5}

    record = make_record(tmp_path / "flow.h5", fields, 2, crs=CoordinateSystem(units))
    v, T = dataclasses.replace(record, mirror=mirror).read(range(1), ("v", "T"))[:, 0, :, 0]
    np.testing.assert_allclose(T, level + 0.5 - record.grid.y, atol=1e-4)
    assert (v == -1).all()


def test_interpolation_is_exact_for_linear_fields(record):
    random = np.random.default_rng(0)
    frame, position = random.uniform(0, 39, 50), random.uniform(0.1, 0.9, (50, 2))
    found = Interpolator((1 / 16, 1 / 16))(jnp.asarray(record.read(range(40), record.channels)), frame, position)
    np.testing.assert_allclose(found.T, list(linear(0.1 * frame, *position.T).values()), atol=1e-5)


def test_advected_interpolation_keeps_a_moving_front(make_record, tmp_path):
    def front(t, x, y):
        return {"u": 1.0, "v": 0.0, "T": np.exp(-(((x - 0.5 - t) / 0.05) ** 2))}

    values = jnp.asarray(make_record(tmp_path / "f.h5", front, 2, 0.2, (256, 4)).read(range(2), ("u", "v", "T")))
    fixed, advected = (
        Interpolator((2 / 256, 0.25), drift)(values, jnp.array(0.5), jnp.array([0.6, 0.5]))[2] for drift in (0, 0.2)
    )
    assert fixed < 0.05 and advected == pytest.approx(1, abs=0.01)


def test_the_time_mean_skips_missing_values_and_later_frames(make_record, tmp_path):
    def gappy(t, x, y):
        return {"u": np.where((x < 0.1) | ((x > 1.9) & (t > 0.45)), np.nan, t), "v": 1.0}

    seen = overview(make_record(tmp_path / "f.h5", gappy), range(10))
    np.testing.assert_allclose(seen.mean_field[0, 0, [0, 10, 31]], [np.nan, 0.45, 0.2], rtol=1e-6)
    np.testing.assert_allclose(seen.presence[0, [0, 10, 31]], [0, 1, 0.5])


def test_a_newer_format_is_refused_by_name(record):
    with h5py.File(record.path, "r+") as file:
        file.attrs["format"] = 2
    with pytest.raises(UserError, match=r"flow\.h5 has format version 2"):
        Record.open(record.path)


def test_space_is_checked_before_writing(make_record, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(UserError, match="GB free"):
        make_record(tmp_path / "flow.h5", linear)
    assert not list(tmp_path.iterdir())
