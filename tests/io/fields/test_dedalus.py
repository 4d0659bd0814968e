"""Files that Dedalus 3 wrote; see written/dedalus_runs.py."""

import h5py
import numpy as np
import pytest

from t2f_jax.core.errors import UserError


@pytest.fixture
def runs(unpack):
    return unpack("dedalus")


@pytest.mark.parametrize(
    "run, writes", [("sets", 3), ("z_first", 2), ("slice", 3), ("virtual", 3), ("sets/sets_s2.h5", 1)]
)
def test_any_order_of_axes_and_number_of_writes(runs, load, run, writes):
    record = load(runs / run)
    t, z, x = np.meshgrid(record.time, record.y, record.x, indexing="ij")
    assert len(record.time) == writes and record.x[-1] == 1.75 and 0.87 < record.y[-1] < 1
    expected = (
        1 + t + (np.cos(2 * np.pi * z) if run == "z_first" else z),
        np.sin(np.pi * x) - 2 * t,
        3 + np.cos(np.pi * x),
    )
    np.testing.assert_allclose([record.u, record.v, record.T], expected, atol=1e-6)


def test_a_set_that_was_begun_but_not_written(runs, load):
    with h5py.File(runs / "sets/sets_s2.h5", "r+") as file:
        for task in file["tasks"].values():
            task.resize(0, axis=0)
    assert load(runs / "sets").time.tolist() == [0, 0.25]


def test_process_files(runs, load):
    pieces = runs / "virtual/virtual_s1"
    with pytest.raises(UserError, match="is a process file.*joint file"):
        load(pieces)
    with h5py.File(pieces / "virtual_s1_p1.h5", "r+") as file:
        file["tasks/velocity"].resize(2, axis=0)
    with pytest.raises(UserError, match="incomplete: virtual_s1/virtual_s1_p1.h5"):
        load(runs / "virtual")
    for lost in "virtual_s1_p1.h5", "virtual_s1_p0.h5":
        (pieces / lost).unlink()
        with pytest.raises(UserError, match=f"missing or incomplete: virtual_s1/{lost}"):
            load(runs / "virtual")
