"""Valid times, clocks in single precision, calendars, and velocities in pixels a frame."""

import numpy as np
import pytest
import xarray as xr

from t2f_jax.core.errors import UserError

HOUR, START = np.timedelta64(1, "h"), np.datetime64("2021-07-01T00:00:00")
ISSUE = {"standard_name": "forecast_reference_time"}


@pytest.fixture
def forecast(plain):
    return plain.rename(time="step").assign_coords(step=3 * HOUR * np.arange(4), time=((), START, ISSUE))


def test_a_forecast_without_a_valid_time(forecast, load):
    record = load(forecast.isel(step=slice(1, None)))
    assert record.crs.epoch == "2021-07-01T03:00:00" and record.time.tolist() == [0, 10800, 21600]


@pytest.mark.parametrize("stated", [True, False])
def test_one_file_a_step(tmp_path, forecast, truth, load, stated):
    forecast = forecast.assign_coords(valid_time=forecast.time + forecast.step) if stated else forecast
    forecast.step.attrs["standard_name"] = "forecast_period"
    for step in range(4):
        forecast.isel(step=step).to_netcdf(tmp_path / f"f{3 - step}.nc")
    assert (record := load(tmp_path)).time[1] == 10800 and (record.u == truth.u).all()


@pytest.mark.parametrize("stated", [True, False])
def test_several_forecasts(forecast, truth, load, stated):
    runs = xr.concat([forecast, (-forecast).assign_coords(time=((), START + 24 * HOUR, ISSUE))], "time")
    runs = runs.assign_coords(valid_time=runs.time + runs.step) if stated else runs
    with pytest.raises(UserError, match="select=time=0 or .*select=step=0"):
        load(runs)
    second, late = load(runs, select="time=1"), load(runs, select="step=2")
    assert second.crs.epoch == "2021-07-02T00:00:00" and (second.u == -truth.u).all()
    assert late.crs.epoch == "2021-07-01T06:00:00" and late.time[1] == 86400


def single(make_truth, tmp_path, seconds):
    truth, axes = make_truth(np.arange(len(seconds))), ("time", "y", "x")
    time = "time", np.float32(1.7e9 + seconds), {"units": "seconds since 1970-01-01"}
    xr.Dataset({"u": (axes, truth.u), "v": (axes, truth.v)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    return truth, tmp_path / "a.nc"


@pytest.mark.parametrize("step", [180, 300, 900])
def test_single_precision_does_not_make_even_steps_uneven(make_truth, tmp_path, load, step):
    truth, path = single(make_truth, tmp_path, step * np.arange(30))
    for source in path, xr.load_dataset(path):
        record = load(source)
        np.testing.assert_allclose(record.time, step * np.arange(30))
        assert (record.u == truth.u).all()


def test_single_precision_with_a_lost_frame(make_truth, tmp_path, load):
    truth, path = single(make_truth, tmp_path, 600 * np.delete(np.arange(12), 4))
    assert (record := load(path)).time[-1] == 6600 and (record.u[5:] == truth.u[4:]).all()


def test_single_precision_that_merges_frames(make_truth, tmp_path, load):
    truth, path = single(make_truth, tmp_path, 60 * np.arange(9))
    with pytest.raises(UserError, match="float32.*frame_dt"):
        load(path)
    assert (load(path, frame_dt=60).u == truth.u).all()


def test_files_in_a_model_calendar_with_their_own_epochs(tmp_path, plain, truth, load):
    for index, epoch in enumerate(["2000-02-27", "2000-03-01"]):
        time = "time", [0.0, 1.0], {"units": f"days since {epoch}", "calendar": "noleap"}
        plain.isel(time=[2 * index, 2 * index + 1]).assign_coords(time=time).to_netcdf(tmp_path / f"{index}.nc")
    assert (record := load(tmp_path)).time[-1] == 3 * 86400 and (record.u == truth.u).all()


def test_dates_as_text_and_other_words_for_since(plain, load):
    spelled = plain.assign_coords(time=[f"2021-07-01T0{hour}:00:00Z" for hour in range(4)])
    counted = plain.assign_coords(time=("time", np.arange(4), {"units": "hr after 2021-7-1"}))
    for record in load(spelled), load(counted):
        assert record.crs.epoch == str(START) and record.time[1] == 3600


@pytest.fixture
def pixels(tmp_path, truth):
    x, y = np.meshgrid(truth.x, truth.y)
    for frame in range(4):
        rows = np.column_stack([a.ravel() for a in (x, y, truth.u[frame], truth.v[frame])])
        np.savetxt(tmp_path / f"{frame}.csv", rows, "%g", ",", header="x [px],y [px],u [px/frame],v [px/frame]")
    return tmp_path


def test_pixels_a_frame(pixels, truth, load):
    record = load(pixels, frame_dt=0.5, frames="::2")
    np.testing.assert_allclose(record.u, truth.u[::2] / 0.5)
    assert record.x[-1] == 10 and "x" not in record.crs.units and "pulse_dt" in record.notes
    record = load(pixels, frame_dt=0.5, pixel_size=1e-4, pulse_dt=2e-3, downward="y,v")
    np.testing.assert_allclose(record.v, -truth.v[:, ::-1] * 0.05, atol=1e-7)
    np.testing.assert_allclose(record.y, -1e-4 * truth.y[::-1])
    assert record.crs.units == {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s"}


def test_pixels_beside_metres_need_a_size(pixels, truth, load):
    with pytest.raises(UserError, match="pixel_size=METRES"):
        load(pixels, frame_dt=0.5, units="x=mm")
    np.testing.assert_allclose(load(pixels, frame_dt=0.5, units="x=mm,u=mm/frame").u, truth.u * 2e-3, 1e-6)
    with pytest.raises(UserError, match="not in pixels"):
        load(pixels, frame_dt=0.5, units="x=mm,u=m/s", pixel_size=1.0)
