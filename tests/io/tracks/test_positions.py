"""Positions as receivers and people write them."""

import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax import UserError


def written(form):
    def cells(values, letter):
        parts = [(int(a), a % 1 * 60) for a in abs(values)]
        return [form.format(d=d, m=m, w=int(m), s=m % 1 * 60, a=d + m / 60, h=letter) for d, m in parts]

    return lambda b: {"lat": cells(b.lat, "S"), "lon": cells(b.lon, "W")}


def ddmm(values):
    return np.sign(values) * (abs(values) // 1 * 100 + abs(values) % 1 * 60)


FORMS = {
    "a letter after": written("{a:.5f}{h}"),
    "a letter before": written("{h} {a:.5f}"),
    "minutes": written("{d}°{m:07.4f}'{h}"),
    "minutes with blanks": written("{d} {m:.4f} {h}"),
    "minutes with a dash": written("{d}-{m:07.4f}{h}"),
    "signed minutes": written("-{d} {m:.4f}"),
    "seconds": written("{d}° {w}' {s:.3f}\" {h}"),
    "seconds with primes": written("{h}{d}º{w}′{s:.3f}″"),
    "seconds with colons": written("{d}:{w:02}:{s:06.3f}{h}"),
    "DDMM with a letter": written("{d:03}{m:07.4f}{h}"),
    "DDMM": lambda b: {"m_lat": ddmm(b.lat), "m_lon": ddmm(b.lon)},
    "DDMM with columns of letters": lambda b: {"lat": -ddmm(b.lat), "ns": "S", "lon": -ddmm(b.lon), "ew": "W"},
    "letters at the end": lambda b: {"lat": -b.lat, "lon": -b.lon, "lat_dir": "South", "lon_dir": "West"},
    "columns of minutes": lambda b: {
        "lat_deg": np.trunc(b.lat), "lat_min": -b.lat % 1 * 60, "lon_deg": np.trunc(b.lon), "lon_min": -b.lon % 1 * 60
    },
    "a side in the heading": lambda b: {"Latitude (°S)": -b.lat, "Longitude (degrees_west)": -b.lon},
    "a side in the heading and a sign": lambda b: {"Lat S": b.lat, "Lon W": b.lon},
    "radians": lambda b: {"lat (rad)": np.deg2rad(b.lat), "lon (rad)": np.deg2rad(b.lon)},
    "other names": lambda b: {"GPSLatitude": b.lat, "GPSLongitude": b.lon},
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_forms(boat, load, same, form):
    log = pd.concat([boat.drop(columns=["lon", "lat"]), pd.DataFrame(FORMS[form](boat))], axis=1)
    same(load(log), boat)
    same(t2f_jax.read_tracks(log), boat)
    same(load(log.drop(columns=["u", "v", "T"]), drifting=True), boat[["time", "lon", "lat"]])


def test_a_side_that_is_negative_leaves_the_other_alone(boat, load, same):
    boat = boat.assign(lat=-boat.lat, lon=-boat.lon)
    same(load(boat.rename(columns={"lat": "Lat (south negative)", "lon": "Lon (-W)"})), boat)


def test_scaled_and_swapped_degrees_are_not_guessed(boat, load, same):
    scaled = boat.assign(lon=(boat.lon * 1e7).round(), lat=(boat.lat * 1e7).round())
    for log in (scaled, boat.assign(lat=boat.lon - 50, lon=boat.lat)):
        with pytest.raises(UserError, match="not decimal degrees"):
            load(log)
    same(load(scaled, units="x=degE7"), boat)


@pytest.mark.parametrize("rows", [range(5), [20], range(10, 40), [47]])
def test_fixes_at_zero(boat, load, same, rows):
    log = boat.copy()
    log.loc[rows, ["lon", "lat"]] = 0
    same(load(log), boat.drop(rows))


def test_a_path_through_zero_is_kept(boat, load, same):
    boat = boat.assign(lon=boat.lon - boat.lon[20], lat=boat.lat - boat.lat[20])
    same(load(boat), boat)


@pytest.mark.parametrize("rows", [[20], [0], [47], [1], [20, 21, 22], [10, 12, 30], [0, 1]])
@pytest.mark.parametrize("size", [0.3, 40])
def test_spikes(boat, load, same, rows, size):
    log = boat.copy()
    log.loc[rows, "lat"] += size
    same(load(log), boat.drop(rows))


def test_a_spike_of_a_moored_buoy(boat, load, same):
    boat = boat.assign(lon=-72.8, lat=-33.9)
    same(load(boat.assign(lat=boat.lat.where(boat.index != 9, 33.9))), boat.drop(9))


def test_turns_stops_and_periodic_domains_are_no_spikes():
    heading = np.repeat([0, np.pi, 1, -2, 0, 3], [20, 3, 10, 1, 15, 11])
    path = np.cumsum(np.exp(1j * heading) * np.repeat([1, 0, 1, 6], [30, 12, 10, 8]))
    for x in (path.real, 0.3 * np.arange(60) % 17.5):
        assert len(t2f_jax.read_tracks({"time": np.arange(60), "x": x, "y": path.imag, "u": x})) == 60


def test_a_lost_fix_is_placed_across_180(boat, load, same):
    boat["lon"] = (179.805 + 0.01 * boat.index + 180) % 360 - 180
    same(load(boat.assign(lon=boat.lon.where(boat.index != 20, -999))), boat.drop(columns="lat"), 1e-4)
    twice = pd.concat([boat, boat[19:20].assign(lon=-179.9999), boat[19:20].assign(lon=179.9999)])
    assert abs(load(twice).lon[19]) > 179.99
