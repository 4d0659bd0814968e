"""Forecasts of real drifters beside three simple rules, as JSON: python benchmarks/forecasts.py LOG...

Each LOG is a fleet's CSV file with vehicle, time, lon and lat. At ten times, the week before forecasts up to eight of
its drifters, with the default settings. docs/results.md names the sources.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import t2f_jax
from t2f_jax.assimilation.gp import tides

LEADS, STARTS, DRIFTERS = np.array([6, 12, 24, 48]), 10, 8
WEEK, FIRST_START, LONGEST_GAP = 168, 60, 3  # hours, like all times here
HOUR, KM = pd.Timedelta(hours=1), 111.195  # the second in a degree


def hourly(fixes: pd.DataFrame, hours: pd.DatetimeIndex) -> NDArray:
    """One drifter's longitude + i latitude, and NaN in its gaps."""
    known, wanted = ((fixes.time - hours[0]) / HOUR).to_numpy(), np.arange(len(hours))
    gaps = np.diff(known)[np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)]
    return np.where(gaps > LONGEST_GAP, np.nan, np.interp(wanted, known, fixes.lon + 1j * fixes.lat, np.nan, np.nan))


def harmonic(steps: NDArray, latitude: float) -> NDArray:
    """The way at each lead from the last hourly steps: a mean, M2 and the inertial circle, and the last day's rest."""
    m2, inertial = 3600 * tides.CONSTITUENTS[0], -3600 * tides.coriolis(np.array(latitude))
    waves = np.exp(1j * np.outer(np.arange(-len(steps), LEADS[-1]), [0, m2, -m2, inertial]))
    rows, ridge = np.flatnonzero(np.isfinite(steps)), np.sqrt(2) * np.eye(4)[1:]
    fitted = waves @ np.linalg.lstsq(np.vstack([waves[rows], ridge]), np.append(steps[rows], np.zeros(3)))[0]
    rest = np.nanmean((steps - fitted[: len(steps)])[-24:])
    return np.cumsum(fitted[len(steps) :] + rest)[LEADS - 1]


def score(track: NDArray, now: int, cloud: NDArray) -> dict[str, NDArray]:
    """Of one forecast, by lead: each method's separation in km, and whether our 90% circle holds the drifter."""
    start = track[now]
    track, cloud = (
        KM * (np.cos(np.deg2rad(start.imag)) * z.real + 1j * z.imag) for z in (track - start, cloud - start)
    )
    guesses = {
        "ours": cloud.mean(0),
        "stays put": 0,
        "persistence": LEADS / 24 * (track[now] - track[now - 24]),
        "harmonic": harmonic(np.diff(track[max(now - 72, 0) : now + 1]), start.imag),
    }
    scores = {name: abs(guess - track[now + LEADS]) for name, guess in guesses.items()}
    return scores | {"coverage": scores["ours"] < np.quantile(abs(cloud - guesses["ours"]), 0.9, axis=0)}


def fleet(path: Path) -> dict[str, Any]:
    log = pd.read_csv(path)
    log["time"] = pd.to_datetime(log.time, utc=True).dt.tz_localize(None)
    hours = pd.date_range(log.time.min().ceil("h"), log.time.max(), freq="h")
    tracks = pd.DataFrame({name: hourly(fixes, hours) for name, fixes in log.groupby("vehicle")})
    # A drifter is scored if it has fixes from a day before the start to the last lead.
    whole = tracks.notna().rolling(25 + LEADS[-1]).min().shift(-LEADS[-1]).iloc[FIRST_START:] == 1
    starts, scores = whole.index[whole.any(axis=1)], []
    for now in starts[np.linspace(0, len(starts) - 1, STARTS).astype(int)]:
        names = list(whole.columns[whole.loc[now]])
        names, past = (
            names[:: int(np.ceil(len(names) / DRIFTERS))],
            log.time.between(hours[now] - WEEK * HOUR, hours[now]),
        )
        paths = t2f_jax.estimate(log[past], drifting=True).forecast_tracks(hours[now + LEADS[-1]], vehicles=names)
        ends = paths[["x", "y"]].interp(time=hours[now + LEADS])
        clouds = ends.x.values + 1j * ends.y.values
        scores += [score(tracks[name].to_numpy(), now, cloud) for name, cloud in zip(names, clouds, strict=True)]
    return {"forecasts": len(scores)} | {key: np.mean([s[key] for s in scores], 0).tolist() for key in scores[0]}


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", t2f_jax.TrackWarning)
    fleets = {path.stem: fleet(path) for path in map(Path, sys.argv[1:])}
    print(json.dumps({"leads": LEADS.tolist(), "fleets": fleets}, indent=1))
