"""From a user's tracks to an assimilator's observations, with what must be remembered from one update to the next."""

import collections
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.interface import CHANNELS, Observations
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.messages import warn
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.io.tracks.reading import read_frame, require_readings, warn_of_set_aside
from t2f_jax.io.tracks.track import on_map

FIXES = 24  # of each drifter are kept, to give later fixes a velocity and to tell spikes among them
MOST_FIXES = 2000  # of one that is not adrift
Stretches = list[dict[str, Any]]  # as `read_frame` lists those that were set aside
STRETCHED, TORN = 1.5, 10.0  # scales of the map


def _kind(degrees: bool, dates: bool, steady: bool) -> str:
    clock = "no time" if steady else "dates" if dates else "times that are not dates"
    return f"{clock} and positions in {'degrees' if degrees else 'x and y'}"


def _require_one_map(frame: pd.DataFrame, crs: CoordinateSystem) -> None:
    scale = abs(crs.eastward(*frame[["lon", "lat"]].to_numpy()[:: 1 + len(frame) // 10_000].T)).max()
    if not scale < TORN:
        raise UserError("The tracks span more of the Earth than one map can hold. Estimate each region on its own.")
    if scale > STRETCHED:
        warn(
            f"The tracks span so much of the Earth that the map's scale varies by a factor of {scale:.1f}, and the "
            "size of eddies with it. An estimate for each region would be better."
        )


def _fixes_of(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({c: frame[c].to_numpy() for c in ("vehicle", "time", "lon", "lat", "x", "y") if c in frame})


def _latest(fixes: pd.DataFrame, adrift: pd.DataFrame, stretches: Stretches, others: set[str]) -> dict[str, NDArray]:
    """The fixes to keep. Only its onset shows that a drifter is aboard or aground, so that is kept while it lasts.

    `stretches` were set aside, which left the fixes that are `adrift`. Some `others` were not judged again.
    """
    last, last_adrift = (each.groupby("vehicle")["time"].max().to_dict() for each in (fixes, adrift))
    held = {name for each in stretches if last.get(name := each["vehicle"]) != last_adrift.get(name)} | others
    age = fixes.groupby("vehicle", sort=False).cumcount(ascending=False)
    kept = fixes[age < np.where(fixes["vehicle"].isin(held), MOST_FIXES, FIXES)]
    return {name: kept[name].to_numpy() for name in kept}


@dataclasses.dataclass(frozen=True, eq=False)
class StreamState:
    """Attributes:
    transform: from the record, or else from the first tracks.
    of_record: whether the map and units are a record's.
    names: each vehicle's number.
    fixes: by column, the last fixes of the vehicles that drift.
    set_aside: the stretches of the latest tracks that were not adrift.
    """

    options: TrackOptions
    transform: CoordinateTransform | None = None
    of_record: bool = False
    names: dict[str, int] = dataclasses.field(default_factory=dict)
    fixes: dict[str, NDArray] = dataclasses.field(default_factory=dict)
    set_aside: Stretches = dataclasses.field(default_factory=list)

    def take(self, tracks: Any) -> tuple["StreamState", Observations, list[str]]:
        """The state afterwards, the readings, and what was understood."""
        if self.names and isinstance(tracks, pd.DataFrame) and tracks.empty:
            return self, Observations.none(), []
        on_earth = self.transform is None or self.transform.degrees
        frame = read_frame(tracks, self.options, derive=not self.fixes, on_earth=on_earth)
        if frame.empty:
            return self, Observations.none(), []
        transform, notes, fixes = self._transform(frame), list(frame.attrs["notes"]), self.fixes
        set_aside = list(frame.attrs["set_aside"])
        if self.options.drifting and not transform.steady and self.fixes:
            frame, fixes, more = self._with_velocities(frame)
            set_aside += more
        elif self.options.drifting and not transform.steady:
            fixes = self._first_fixes(tracks, frame, on_earth)
        require_readings(frame)
        if not self.of_record:
            known = {role: unit for role, unit in frame.attrs["units"].items() if role not in ("lon", "lat")}
            crs = dataclasses.replace(transform.crs, units=known | transform.crs.units)
            transform = dataclasses.replace(transform, crs=crs)
            if transform.degrees:
                _require_one_map(frame, crs)
        placed, blank = on_map(frame, transform.crs, notes), np.full(len(frame), np.nan)
        if odd := [name for name in CHANNELS if placed.get(name, blank).ndim > 1]:
            raise UserError(f"The tracks' {odd[0]} holds patches. An estimator takes one value a reading.")
        codes, titles = pd.factorize(frame["vehicle"].to_numpy(object))
        names = dict(self.names)
        vehicle = np.array([names.setdefault(title, len(names)) for title in titles], int)[codes]
        values = np.column_stack([placed.get(name, blank) for name in CHANNELS])
        position = np.column_stack([placed["x"], placed["y"]])
        readings = Observations(
            vehicle, placed.get("time", blank), position, np.where(np.isinf(values), np.nan, values)
        )
        return StreamState(self.options, transform, self.of_record, names, fixes, set_aside), readings, notes

    def _transform(self, frame: pd.DataFrame) -> CoordinateTransform:
        degrees, steady = "lon" in frame, "time" not in frame
        dates = not steady and frame["time"].dtype.kind == "M"
        if self.transform and self.names:
            before = _kind(self.transform.degrees, self.transform.dates, self.transform.steady)
            if before != (now := _kind(degrees, dates, steady)):
                raise UserError(f"These tracks have {now}, but the earlier ones had {before}. Give logs of one kind.")
            return self.transform
        if self.transform and steady:
            raise UserError(
                "The tracks have no time, which an estimate from a record needs. Name their clock with "
                "--track_columns=time=NAME, or leave out --workdir for a steady field."
            )
        if self.transform:
            crs = self.transform.crs
        else:
            crs = (
                CoordinateSystem.around(frame["lon"], frame["lat"], {"x": "m", "y": "m"})
                if degrees
                else CoordinateSystem()
            )
        if dates and not crs.epoch:
            if crs.units.get("time", "s") != "s":
                raise UserError(f"The tracks have dates, but the record counts {crs.units['time']}. Give numbers.")
            first = str(frame["time"].to_numpy().min().astype("datetime64[s]"))
            crs = dataclasses.replace(crs, epoch=first, units=crs.units | {"time": "s"})
        middle = CoordinateTransform.of(crs).middle
        if degrees and frame["lon"].max() > 180:
            middle %= 360
        return CoordinateTransform(crs, degrees, dates, steady, middle)

    def _first_fixes(self, tracks: Any, frame: pd.DataFrame, on_earth: bool) -> dict[str, NDArray]:
        """Those to keep of the first tracks, whose `frame` lacks the ones that were set aside."""
        fixes, stretches = _fixes_of(frame), frame.attrs["set_aside"]
        if broken := {each["vehicle"] for each in stretches} & set(frame["vehicle"].unique()):
            whole = _fixes_of(read_frame(tracks, self.options, derive=False, quiet=True, on_earth=on_earth))
            last = whole["vehicle"].map(fixes.groupby("vehicle")["time"].max())
            fixes = pd.concat([fixes, whole[whole["vehicle"].isin(broken) & (whole["time"] > last)]], ignore_index=True)
        return _latest(fixes, frame, stretches, set())

    def _with_velocities(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, NDArray], Stretches]:
        """Gives new fixes the velocity that they have together with the kept ones.

        Also returns the fixes to keep, and the stretches that were not adrift among the vehicles that lost a new fix.
        """
        new = _fixes_of(frame)
        every = pd.DataFrame({c: np.concatenate([self.fixes.get(c, new[c][:0]), new[c]]) for c in new})
        every = every.drop_duplicates(["vehicle", "time"]).sort_values(["vehicle", "time"])
        judged = set(new["vehicle"]).difference(frame["vehicle"][frame["u"].notna()] if "u" in frame else ())
        if not judged:
            return frame, _latest(every, every, [], self.not_adrift), []
        wanted = every[every["vehicle"].isin(judged)]
        wanted.attrs = frame.attrs | {"set_aside": []}
        options = TrackOptions(drifting=True, missing="none", columns="vehicle=vehicle", keep_all=self.options.keep_all)
        derived = read_frame(wanted, options, quiet=True)
        rows = frame[["vehicle", "time"]].merge(derived, how="left", on=["vehicle", "time"], indicator=True)
        units, lost = derived.attrs["units"] | frame.attrs["units"], set(rows["vehicle"][rows["_merge"] != "both"])
        frame = frame.assign(**{c: np.where(rows[c].isna(), frame.get(c, np.nan), rows[c]) for c in "uv"})
        frame.attrs["units"] = units
        stretches = [each for each in derived.attrs["set_aside"] if each["vehicle"] in lost]
        warn_of_set_aside([each for each in stretches if each["vehicle"] not in self.not_adrift])
        return frame, _latest(every, derived, stretches, self.not_adrift - judged), stretches

    @functools.cached_property
    def not_adrift(self) -> set[str]:
        """The vehicles whose last fix was set aside."""
        counts = collections.Counter(self.fixes.get("vehicle", ()))
        return {vehicle for vehicle, count in counts.items() if count > FIXES}

    def last_fixes(self, observations: Observations, latest: float) -> dict[int, tuple[float, ...]]:
        """By vehicle, the time and the position of the last fix that is no later than `latest`."""
        vehicle, rows = observations.vehicle, np.column_stack([observations.time, observations.position])
        if self.fixes and self.transform:  # also those that have no velocity
            place = (self.fixes[name] for name in (("lon", "lat") if self.transform.degrees else "xy"))
            vehicle = np.append(vehicle, [self.names[name] for name in self.fixes["vehicle"]])
            rows = np.vstack(
                [rows, np.column_stack([self.transform.clock(self.fixes["time"]), self.transform.plane(*place)])]
            )
        return {int(vehicle[row]): tuple(rows[row]) for row in np.argsort(rows[:, 0]) if rows[row, 0] <= latest}

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        settings = {
            "options": dataclasses.asdict(self.options),
            "chart": self.transform and self.transform.as_dict(),
            "of_record": self.of_record,
            "names": list(self.names),
        }
        return settings, {name: c.astype(str) if name == "vehicle" else c for name, c in self.fixes.items()}

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "StreamState":
        transform = settings["chart"]
        return cls(
            TrackOptions(**settings["options"]),
            transform and CoordinateTransform.from_dict(transform),
            settings["of_record"],
            {name: number for number, name in enumerate(settings["names"])},
            {name: c.astype(object) if name == "vehicle" else c for name, c in arrays.items()},
        )
