import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from t2f_jax.core.storage import Damaged
from t2f_jax.io import record_writing
from t2f_jax.io.record import Record

TOLERANCE = 1e-3
LAYOUT = record_writing.Layout(0.1 * np.arange(6), np.arange(40) + 0.5, np.arange(70) + 0.5, ("u", "v"))


def frame(index):
    x, y = np.meshgrid(LAYOUT.x, LAYOUT.y)
    u = np.where(np.hypot(x - 9, y - 9) < 3, np.nan, np.sin(x / 9 + index) * np.cos(y / 7))
    return {"u": u.astype(np.float32), "v": (1e-6 * np.cos(x / 5 - y / 8 - index)).astype(np.float32)}


def drafted(folder):
    return record_writing.Packed(folder / "chunks", folder / "flow.h5", LAYOUT, TOLERANCE)


@pytest.fixture
def path(tmp_path):
    record = drafted(tmp_path)
    record.begin()
    for index in range(6):
        record.add(index, frame(index))
    record.finish()
    return record.target


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(-12, 12), st.floats(-300, 300), st.sampled_from([1e-6, 1e-3, 0.5]))
def test_rounding_keeps_its_bound_at_any_scale(power, offset, tolerance):
    field = (10.0**power * (offset + np.random.default_rng(0).standard_normal((9, 11)))).astype(np.float32)
    assert np.abs(record_writing.rounded(field, tolerance) - field).max() <= tolerance * field.std()


@pytest.mark.parametrize("value", [0.0, 0.3, np.nan])
def test_a_uniform_field_is_kept(value):
    np.testing.assert_allclose(record_writing.rounded(np.full((4, 4), value), TOLERANCE), value, rtol=1e-7)


def test_hdf5_and_netcdf_read_what_we_read(path):
    ours = Record.open(path).read(range(1, 6, 2), ("v", "u"))
    with h5py.File(path) as plain:
        assert record_writing.is_packed(plain["u"]) and plain["u"].id.get_storage_size() < 0.45 * plain["u"].nbytes
        np.testing.assert_array_equal(ours, [plain[name][1::2] for name in "vu"])
    with xr.open_dataset(path, engine="netcdf4") as labelled:
        np.testing.assert_array_equal(ours, [labelled[name][1::2] for name in "vu"])
        assert "0.001" in labelled.u.comment
    for name, found in zip("vu", ours[:, 1], strict=True):
        np.testing.assert_allclose(found, true := frame(3)[name], 0, TOLERANCE * np.nanstd(true))


def test_frames_stay_unpacked_only_if_that_is_exact_and_there_is_room(path):
    """Here u has missing cells, and the first v is not rounded."""
    with h5py.File(path, "r+") as plain:
        plain["v"][0] = np.random.default_rng(0).standard_normal((40, 70), np.float32)
        wanted = np.array([plain[name][:] for name in "uv"])
    record = Record.open(path, room=4 * 2 * 40 * 70)
    for _ in range(2):
        np.testing.assert_array_equal(record.read(range(6), "uv"), wanted)
    with h5py.File(path, "r+") as plain:
        plain["u"][:] = plain["v"][:] = 7
    assert (record.read(range(6), "uv") != 7).any((2, 3)).tolist() == [[False] * 6, [False, *[True] * 4, False]]


def test_it_opens_with_no_plug_in(path):
    script = "import h5py, sys; print(h5py.File(sys.argv[1])['u'][2, 30, 40])"
    found = subprocess.run([sys.executable, "-c", script, path], env={"HDF5_PLUGIN_PRELOAD": "::"}, capture_output=True)
    assert float(found.stdout) == pytest.approx(frame(2)["u"][30, 40], abs=TOLERANCE)


def test_a_frame_that_another_program_rewrote_is_read(path):
    with h5py.File(path, "r+") as plain:
        plain["u"][2] = changed = np.random.default_rng(0).standard_normal((40, 70), np.float32)
    np.testing.assert_array_equal(Record.open(path).read(range(2, 3), ("u",))[0, 0], changed)


def test_a_flipped_bit_is_named(path):
    with h5py.File(path) as plain:
        chunk = plain["v"].id.get_chunk_info(4)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 4
    path.write_bytes(content)
    with pytest.raises(Damaged, match="frame 4 of v"):
        Record.open(path).read(range(6), ("u", "v"))


@pytest.mark.parametrize("lost", [1, 2000])
def test_a_draft_resumes_from_whole_frames_only(path, lost):
    whole, record = Record.open(path).read(range(6), "uv"), drafted(path.parent)
    record.path.write_bytes(record.path.read_bytes()[:-lost])
    assert not record.resume(6) and record.resume(4)
    for index in (4, 5):
        record.add(index, frame(index))
    record.finish()
    np.testing.assert_array_equal(Record.open(path).read(range(6), "uv"), whole)
