"""The step that all formats share, the options, and inputs that are no flow."""

import subprocess
import sys

import numpy as np
import pytest

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import units
from t2f_jax.io.parsing.options import ImportOptions


@pytest.fixture
def imported(tmp_path, load):
    def imported(truth, **options):
        np.savez(tmp_path / "a.npz", **vars(truth))
        return load(tmp_path / "a.npz", axes="time,y,x", **options)

    return imported


def test_short_gaps_are_interpolated_and_long_ones_stay_empty(make_truth, imported):
    record = imported(make_truth([0, 1, 2, 5, 6, 7, 11, 12, 13]))
    expected = make_truth(range(14)).u
    expected[8:11] = np.nan
    np.testing.assert_allclose(record.u, expected, rtol=1e-6)
    assert "interpolated in time (u: 3, 4;" in record.notes and "left NaN (u: 8, 9, 10;" in record.notes
    assert np.isfinite(imported(make_truth([0, 1, 2, 6, 7]), max_gap=3).u).all()


def test_long_steps_of_an_adaptive_solver_are_no_gaps(make_truth, imported):
    record = imported(make_truth([0, 5.5, 11.2, 16.4, 17.4, 18.4, 19.4, 20.4, 21.4]))
    make_truth(np.arange(22)).check(record)


def test_a_restart_keeps_the_later_frames(make_truth, imported):
    truth = make_truth([0, 1, 2, 2, 3])
    truth.u[2] = 0
    make_truth(range(4)).check(imported(truth))


def test_a_stray_time_is_refused(make_truth, imported):
    with pytest.raises(UserError, match="--config.data.frames=:3"):
        imported(make_truth([0, 1, 2, 1e9]))


def test_a_stretched_axis_is_resampled_to_high_order(make_truth, imported):
    truth = make_truth(y=np.cos(np.linspace(0, np.pi, 24)))
    truth.u[:] = np.sin(3 * truth.y)[:, None]
    record = imported(truth)
    np.testing.assert_allclose(record.u[0, :, 0], np.sin(3 * record.y), atol=2e-4)


def test_fill_values(truth, imported):
    truth.u[0, 0, :4] = -9999, 1e35, np.inf, 77
    assert np.isnan(imported(truth).u[0, 0, :4]).tolist() == [True, True, True, False]
    assert np.isnan(imported(truth, missing="77").u[0, 0, :4]).tolist() == [False, True, True, True]
    truth.u[:] = np.nan
    with pytest.raises(UserError, match="every value is missing"):
        imported(truth)


def test_units_and_frame_selection(truth, imported):
    truth.p = truth.T
    record = imported(truth, units="x=km,u=knots,time=min,T=degF,p=hPa", density=2, frames="1::2")
    assert record.time.tolist() == [30, 90] and record.y[0] == 1000
    np.testing.assert_allclose(record.v, truth.v[1::2] * 0.514444, rtol=1e-5)
    np.testing.assert_allclose(record.T, (truth.T[1::2] - 32) / 1.8, atol=1e-5)
    np.testing.assert_allclose(record.p, truth.p[1::2] * 50)
    assert record.crs.units["p"] == "m2/s2"
    assert imported(truth, units="time=days since 2001-02-03", frames="2:").crs.epoch == "2001-02-04T00:00:00"


@pytest.mark.parametrize(
    "text, scale",
    [("m s-1", 1), ("m s**-1", 1), ("m·s⁻¹", 1), ("ms-1", 1), ("CM/SEC", 0.01), ("meter second-1", 1),
     ("km/h", 1 / 3.6), ("meters per second", 1), ("µm/ms", 1e-3), ("Mm/s", 1e6), ("MM/S", 1e-3), ("kt", 1852 / 3600),
     ("1e-2 m.s-1", 0.01), ("furlong/fortnight", 1.6630986e-4), ("km d-1", 1 / 86.4),
     ("NM Per Hour", 1852 / 3600), ("ft/(2 min)", 0.00254), ("10^-2 m Hz", 0.01), ("Kilometres hr^-1", 1 / 3.6)],
)  # fmt: skip
def test_spellings_of_speed(text, scale):
    assert units.parse(text, "u").scale == pytest.approx(scale)


@pytest.mark.parametrize(
    "text, quantity, unit",
    [("degrees Celsius", "T", ("K", 1, 273.15)), ("C", "T", ("K", 1, 273.15)), ("mK", "T", ("K", 1e-3, 0)),
     ("MPa", "p", ("Pa", 1e6, 0)), ("mPa", "p", ("Pa", 1e-3, 0)), ("mb", "p", ("Pa", 100, 0)),
     ("J/kg", "p", ("m2/s2", 1, 0)), ("weeks after 2000-01-01", "time", ("s", 604800, 0)),
     ("degrees_west", "x", ("degrees", -1, 0)), ("Hz", "time", None), ("s/m", "u", None), ("kg", "x", None),
     ("K @ 300", "T", ("K", 1, 300)), ("0.01 degC", "T", ("K", 0.01, 273.15)), ("kg m-1 s-2", "p", ("Pa", 1, 0)),
     ("dam", "x", ("m", 10, 0)), ("seconds UTC", "time", ("s", 1, 0)), ("pH", "time", None), ("m/", "x", None),
     ("(m", "x", None), ("m/0", "x", None), ("km^999", "x", None)],
)  # fmt: skip
def test_spellings_of_other_units(text, quantity, unit):
    assert units.parse(text, quantity) == unit


@pytest.mark.parametrize(
    "field, value",
    [("frame_dt", -1.0), ("frame_dt", float("nan")), ("frames", "a:b"), ("frames", "::0"), ("axes", "x,x"),
     ("variables", "q=a"), ("select", "depth=top"), ("units", "u=kg"), ("missing", "many"), ("columns", 1),
     ("encoding", "zip"), ("decimal", ";"), ("valid", "flag"), ("max_gap", "2")],
)  # fmt: skip
def test_bad_options_name_their_field(field, value):
    with pytest.raises(UserError, match=f"--config.data.{field}"):
        ImportOptions(**{field: value})


@pytest.mark.parametrize(
    "content, cause",
    [(None, "does not exist"), (b"", "is empty"), (b"\x89PNG\r\n", "PNG picture"), (b"\x80\4abc", "pickle"),
     (bytes(range(256)), "binary file"), (b"Dear all,\nhere it is.\n", "no rows of numbers"),
     (b"time,x,y,u,v\n0,0,0,1,1\n1,1,2,1,1\n", "is a track")],
)  # fmt: skip
def test_files_that_are_no_flow(tmp_path, load, content, cause):
    if content is not None:
        (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(UserError, match=cause):
        load(tmp_path / "a.nc")


def test_readers_do_not_import_jax():
    modules = "t2f_jax.io.fields.archive, t2f_jax.io.land, t2f_jax.io.tracks.track"
    code = f"import sys, {modules}; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
