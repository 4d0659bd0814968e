"""Land masks and quality flags."""

import h5py
import numpy as np
import pytest
import scipy.io

from t2f_jax.core.errors import UserError

YX, TYX = ("y", "x"), ("time", "y", "x")
LAND = np.arange(30).reshape(5, 6) < 4


def holes(record, field="u", frame=0):
    return np.flatnonzero(np.isnan(getattr(record, field)[frame])).tolist()


@pytest.mark.parametrize(
    "name, values, attrs",
    [
        ("a", LAND, {"standard_name": "land_binary_mask"}),
        ("a", ~LAND, {"standard_name": "sea_binary_mask"}),
        ("a", 100 * LAND + 1, {"standard_name": "land_area_fraction", "units": "%"}),
        ("mask", 1 + LAND, {"flag_masks": [1, 2, 4], "flag_meanings": "water land ice"}),
        ("mask_rho", ~LAND, {}),
        ("hFacC", 0.3 * ~LAND, {}),
        ("mask", LAND, {}),
        ("mask", ~LAND, {}),
        ("landmask", ~LAND, {}),
        ("mask", np.where(LAND, np.nan, 1), {}),
        ("obstacle", LAND, {}),
    ],
)
def test_land(plain, load, name, values, attrs):
    written = plain.where(~LAND, 0).assign({name: (YX, values, attrs), "temp": plain.u})
    record = load(written)
    assert holes(record) == holes(record, "v") == holes(record, "T") == [0, 1, 2, 3] and f"whose {name}" in record.notes
    assert holes(load(written, missing="none")) == []


def test_the_wind_blows_over_land(plain, load):
    plain["lsm"] = YX, LAND, {"standard_name": "land_binary_mask"}
    assert holes(load(plain.rename(u="u10", v="v10"))) == [] and holes(load(plain)) == [0, 1, 2, 3]


def test_a_mask_whose_meaning_is_open_is_named(plain, load):
    plain["mask"] = YX, LAND
    record = load(plain)
    assert holes(record) == [] and "Warning: mask" in record.notes and "valid=mask=1" in record.notes
    assert holes(load(plain, valid="mask=0")) == [0, 1, 2, 3]


def test_a_mask_of_centres_reaches_the_faces(plain, load):
    faces = plain.assign(u=plain.u.isel(x=slice(1, None)).drop_vars("x").rename(x="x_u"), mask_rho=(YX, ~LAND))
    assert np.isnan(load(faces).u[0, 0]).all() and np.isfinite(load(faces).u[0, 1:]).all()


@pytest.mark.parametrize(
    "attrs, expected",
    [
        ({"flag_values": [1, 2, 3, 4, 9], "flag_meanings": "pass not_evaluated suspect fail missing_data"}, [3, 4]),
        ({"flag_values": "0, 1, 4", "flag_meanings": "no_qc_performed not_bad not_good"}, [4]),
        ({"flag_masks": [1, 2], "flag_meanings": "interpolated spike"}, [2, 3]),
        ({"flag_masks": [3, 3], "flag_values": [1, 3], "flag_meanings": "good invalid"}, [3]),
    ],
)
def test_flags(plain, load, attrs, expected):
    flags = np.zeros(plain.u.shape, "i1")
    flags[1, 0] = 0, 1, 2, 3, 4, 0
    plain["check"], plain.u.attrs["ancillary_variables"] = (TYX, flags, attrs), "u_error check"
    plain["u_error"] = plain.u * 0 + 4
    record = load(plain.transpose("x", "time", "y"))
    assert holes(record, "u", 1) == holes(record, "v", 1) == expected and holes(record) == []
    assert holes(load(plain, valid="check=0,2,3,4"), frame=1) == [1]


def test_the_flag_of_the_temperature_spares_the_velocity(plain, load):
    plain["qc"] = YX, LAND, {"flag_values": [0, 1], "flag_meanings": "good bad"}
    plain["temp"] = plain.u.assign_attrs(ancillary_variables="qc")
    assert holes(record := load(plain), "T") == [0, 1, 2, 3] and holes(record) == []


def test_a_flag_that_was_left_behind_is_named(plain, load):
    plain.u.attrs["ancillary_variables"] = "u_qc u_error"
    assert "Warning: the flags u_qc are not" in load(plain).notes


def test_a_valid_range(plain, load):
    plain.u.attrs["valid_range"] = [12.0, 1000.0]
    assert holes(load(plain)) == [0]


@pytest.mark.parametrize("suffix", ["nc", "zarr", "h5", "mat", "npz", "npy"])
def test_valid_on_every_format_of_arrays(tmp_path, plain, truth, load, suffix):
    path, content = tmp_path / f"a.{suffix}", {**vars(truth), "flag": 7 + LAND}
    if suffix in ("nc", "zarr"):
        written = plain.assign(flag=(YX, content["flag"]))
        written.to_netcdf(path) if suffix == "nc" else written.to_zarr(path, zarr_format=2)
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(content)
    elif suffix == "npy":
        for name, values in content.items():
            np.save(tmp_path / name, values)
        path = tmp_path
    else:
        scipy.io.savemat(path, content) if suffix == "mat" else np.savez(path, **content)
    assert holes(load(path, valid="flag=7"), frame=3) == [0, 1, 2, 3]
    with pytest.raises(UserError, match="no variable or column good"):
        load(path, valid="good=1")
