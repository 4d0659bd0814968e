"""The accuracy of maps from tracks alone, as JSON: python benchmarks/tracks_alone.py buoys|steady FOLDER

For `buoys`, FOLDER has a CSV file for each buoy near the North Pole, with datetime, longitude and latitude. For
`steady` it has CASE-readings.csv and CASE-truth.csv, with x, y, u and v. docs/results.md names the sources.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

import t2f_jax
from t2f_jax.core.calibration import HALF_WIDTH

FOLDS, RADIUS, LONGEST_GAP = 5, 80e3, 4000.0  # the last two in metres and seconds
POLAR = pyproj.Proj(proj="stere", lat_0=90, R=6371e3)
# The rms error of a Helmholtz process with Gaussian kernels on each case, from our own fit by marginal likelihood.
HELMHOLTZ = {"vortex": 0.235, "divweak": 1.112, "divstrong": 0.044, "duffing_divsmall": 0.952, "duffing_divbig": 0.4}


def steady(folder: Path) -> dict[str, Any]:
    found = {}
    for case, theirs in HELMHOLTZ.items():
        truth = pd.read_csv(folder / f"{case}-truth.csv")
        ours = t2f_jax.estimate(folder / f"{case}-readings.csv").at(None, truth.x.to_numpy(), truth.y.to_numpy())
        misses = np.hypot(ours.u.values - truth.u, ours.v.values - truth.v)
        found[case] = {"error": float(np.sqrt(np.mean(misses**2))), "helmholtz_error": theirs}
    return found


def places(log: pd.DataFrame, hours: pd.DatetimeIndex) -> np.ndarray:
    """x + iy on the polar map at each hour, and NaN where the log has a gap."""
    log = log.drop_duplicates("time").sort_values("time")
    known, wanted = (np.asarray((times - hours[0]) / pd.Timedelta("1s")) for times in (log.time, hours))
    x, y = POLAR(log.lon.to_numpy(), log.lat.to_numpy())
    gaps = np.diff(known, prepend=-np.inf, append=np.inf)[np.searchsorted(known, wanted)]
    return np.where(gaps < LONGEST_GAP, np.interp(wanted, known, x + 1j * y), np.nan)


def buoys(folder: Path) -> dict[str, Any]:
    """Each fifth of the buoys is left out in turn, and its displacements over two hours are the truth."""
    names = {"datetime": "time", "longitude": "lon", "latitude": "lat"}
    logs = [pd.read_csv(path, usecols=list(names)).rename(columns=names) for path in sorted(folder.glob("*.csv"))]
    logs = [log.assign(time=pd.to_datetime(log.time, format="mixed"), vehicle=i) for i, log in enumerate(logs)]
    fixes = pd.concat(logs, ignore_index=True)
    hours = pd.date_range(fixes.time.min().ceil("h"), fixes.time.max(), freq="h")
    path = np.stack([places(log, hours) for log in logs], 1)
    hours, place, velocity = hours[1:-1], path[1:-1], (path[2:] - path[:-2]) / 7200
    centre = np.nanmedian(place.real, 1) + 1j * np.nanmedian(place.imag, 1)
    usable = np.isfinite(velocity) & (abs(place - centre[:, None]) < RADIUS)
    misses, spreads, nearest = [], [], []
    for fold in range(FOLDS):
        held = np.arange(len(logs)) % FOLDS == fold
        hour, buoy = np.nonzero(usable & held)
        here, truth = place[hour, buoy], velocity[hour, buoy]
        distances = np.where(usable[hour] & ~held, abs(place[hour] - here[:, None]), np.inf)
        nearest.append(abs(velocity[hour, distances.argmin(1)] - truth))
        estimator = t2f_jax.estimate(fixes[fixes.vehicle % FOLDS != fold], drifting=True)
        ours = estimator.at(hours.to_numpy()[hour], *POLAR(here.real, here.imag, inverse=True))
        local = truth / (1j * here / abs(here))  # east + i north
        misses.append(np.stack([ours.u - local.real, ours.v - local.imag]))
        spreads.append(np.stack([ours.u_std, ours.v_std]))
    miss, spread = np.concatenate(misses, 1), np.concatenate(spreads, 1)
    return {
        "buoys": len(logs),
        "scored": miss.shape[1],
        "error": float(np.hypot(*miss).mean()),
        "nearest_error": float(np.nanmean(np.concatenate(nearest))),
        "coverage": float(np.mean(abs(miss) < HALF_WIDTH * spread)),
    }


if __name__ == "__main__":
    cases = {"buoys": buoys, "steady": steady}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    print(json.dumps(cases[options.case](options.folder), indent=1))
