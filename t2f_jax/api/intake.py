"""From a user's tracks to a belief's readings, with what must be remembered from one update to the next."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from t2f_jax.api.chart import Chart
from t2f_jax.base.cautions import warn
from t2f_jax.base.errors import UserError
from t2f_jax.estimation.belief import CHANNELS, Readings
from t2f_jax.flows.reference import Reference
from t2f_jax.readers.tracks.frame import read_frame, require_readings
from t2f_jax.readers.tracks.options import TrackOptions
from t2f_jax.readers.tracks.placing import on_map

FIXES = 24  # of each drifter are kept, to give later fixes a velocity and to tell spikes among them
STRETCHED, TORN = 1.5, 10.0  # scales of the map


def _kind(degrees: bool, dates: bool, steady: bool) -> str:
    clock = "no time" if steady else "dates" if dates else "times that are not dates"
    return f"{clock} and positions in {'degrees' if degrees else 'x and y'}"


def _require_one_map(frame: pd.DataFrame, reference: Reference) -> None:
    scale = abs(reference.eastward(*frame[["lon", "lat"]].to_numpy()[:: 1 + len(frame) // 10_000].T)).max()
    if not scale < TORN:
        raise UserError("The tracks span more of the Earth than one map can hold. Estimate each region on its own.")
    if scale > STRETCHED:
        warn(
            f"The tracks span so much of the Earth that the map's scale varies by a factor of {scale:.1f}, and the "
            "size of eddies with it. An estimate for each region would be better."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Intake:
    """Attributes:
    chart: from the record, or else from the first tracks.
    of_record: whether the map and units are a record's.
    names: each vehicle's number.
    fixes: by column, the last fixes of the vehicles that drift.
    """

    options: TrackOptions
    chart: Chart | None = None
    of_record: bool = False
    names: dict[str, int] = dataclasses.field(default_factory=dict)
    fixes: dict[str, NDArray] = dataclasses.field(default_factory=dict)

    def take(self, tracks: Any) -> tuple["Intake", Readings, list[str]]:
        """The intake afterwards, the readings, and what was understood."""
        if self.names and isinstance(tracks, pd.DataFrame) and tracks.empty:
            return self, Readings.none(), []
        frame = read_frame(tracks, self.options, derive=not self.fixes)
        if frame.empty:
            return self, Readings.none(), []
        chart, notes, fixes = self._chart(frame), list(frame.attrs["notes"]), self.fixes
        if self.options.drifting and not chart.steady:
            frame, fixes = self._drifted(frame)
        require_readings(frame)
        if not self.of_record:
            known = {role: unit for role, unit in frame.attrs["units"].items() if role not in ("lon", "lat")}
            reference = dataclasses.replace(chart.reference, units=known | chart.reference.units)
            chart = dataclasses.replace(chart, reference=reference)
            if chart.degrees:
                _require_one_map(frame, reference)
        placed, blank = on_map(frame, chart.reference, notes), np.full(len(frame), np.nan)
        if odd := [name for name in CHANNELS if placed.get(name, blank).ndim > 1]:
            raise UserError(f"The tracks' {odd[0]} holds patches. An estimator takes one value a reading.")
        codes, titles = pd.factorize(frame["vehicle"].to_numpy(object))
        names = dict(self.names)
        vehicle = np.array([names.setdefault(title, len(names)) for title in titles], int)[codes]
        values = np.column_stack([placed.get(name, blank) for name in CHANNELS])
        position = np.column_stack([placed["x"], placed["y"]])
        readings = Readings(vehicle, placed.get("time", blank), position, np.where(np.isinf(values), np.nan, values))
        return Intake(self.options, chart, self.of_record, names, fixes), readings, notes

    def _chart(self, frame: pd.DataFrame) -> Chart:
        degrees, steady = "lon" in frame, "time" not in frame
        dates = not steady and frame["time"].dtype.kind == "M"
        if self.chart and self.names:
            before = _kind(self.chart.degrees, self.chart.dates, self.chart.steady)
            if before != (now := _kind(degrees, dates, steady)):
                raise UserError(f"These tracks have {now}, but the earlier ones had {before}. Give logs of one kind.")
            return self.chart
        if self.chart and steady:
            raise UserError(
                "The tracks have no time, which an estimate from a record needs. Name their clock with "
                "--track_columns=time=NAME, or leave out --workdir for a steady field."
            )
        if self.chart:
            reference = self.chart.reference
        else:
            reference = Reference.around(frame["lon"], frame["lat"], {"x": "m", "y": "m"}) if degrees else Reference()
        if dates and not reference.epoch:
            if reference.units.get("time", "s") != "s":
                raise UserError(
                    f"The tracks have dates, but the record counts {reference.units['time']}. Give numbers."
                )
            first = str(frame["time"].to_numpy().min().astype("datetime64[s]"))
            reference = dataclasses.replace(reference, epoch=first, units=reference.units | {"time": "s"})
        middle = Chart.of(reference).middle
        if degrees and frame["lon"].max() > 180:
            middle %= 360
        return Chart(reference, degrees, dates, steady, middle)

    def _drifted(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, NDArray]]:
        """Gives new fixes the velocity that they have together with the kept ones."""
        new = {name: frame[name].to_numpy() for name in ("vehicle", "time", "lon", "lat", "x", "y") if name in frame}
        every = pd.DataFrame({name: np.concatenate([self.fixes.get(name, c[:0]), c]) for name, c in new.items()})
        every = every.drop_duplicates(["vehicle", "time"]).sort_values(["vehicle", "time"])
        measured = frame["vehicle"][frame["u"].notna()] if "u" in frame else ()
        wanted = every[every["vehicle"].isin(set(new["vehicle"]).difference(measured))] if self.fixes else every[:0]
        if len(wanted):
            wanted.attrs = frame.attrs
            derived = read_frame(wanted, TrackOptions(drifting=True, missing="none", columns="vehicle=vehicle"))
            rows = frame[["vehicle", "time"]].merge(derived, how="left", on=["vehicle", "time"])
            units = derived.attrs["units"] | frame.attrs["units"]
            frame = frame.assign(**{c: np.where(rows[c].isna(), frame.get(c, np.nan), rows[c]) for c in "uv"})
            frame.attrs["units"] = units
        kept = every.groupby("vehicle", sort=False).tail(FIXES)
        return frame, {name: kept[name].to_numpy() for name in new}

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        settings = {
            "options": dataclasses.asdict(self.options),
            "chart": self.chart and dataclasses.asdict(self.chart),
            "of_record": self.of_record,
            "names": list(self.names),
        }
        return settings, {name: c.astype(str) if name == "vehicle" else c for name, c in self.fixes.items()}

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "Intake":
        chart = settings["chart"]
        return cls(
            TrackOptions(**settings["options"]),
            chart and Chart(**chart | {"reference": Reference.from_dict(chart["reference"])}),
            settings["of_record"],
            {name: number for number, name in enumerate(settings["names"])},
            {name: c.astype(object) if name == "vehicle" else c for name, c in arrays.items()},
        )
