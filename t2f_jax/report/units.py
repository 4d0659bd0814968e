"""The units in which figures show a record. Only ticks and labels change: data keeps the record's coordinates."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid

UNKNOWN = "file units"
SPELLINGS = {"degC": "°C"}
DURATIONS = (("day", 86400.0), ("hour", 3600.0), ("minute", 60.0), ("s", 1.0), ("ms", 1e-3))


class _RoundOnRuler(Locator):
    def __init__(self, ruler: "Ruler", ticks: int):
        self._ruler, self._round = ruler, MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2)

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self._ruler.offset + self._ruler.factor * np.array(self.axis.get_view_interval()))
        ticks, slack = np.asarray(self._round.tick_values(low, high)), 1e-9 * (high - low)
        return (ticks[(ticks >= low - slack) & (ticks <= high + slack)] - self._ruler.offset) / self._ruler.factor


class Ruler(NamedTuple):
    """An axis that reads `offset + factor * position`."""

    label: str
    factor: float = 1.0
    offset: float = 0.0

    def mark(self, axis: Axis, ticks: int = 4) -> None:
        axis.set_major_locator(_RoundOnRuler(self, ticks))
        axis.set_major_formatter(FuncFormatter(lambda at, _: f"{round(self.offset + self.factor * at, 12) + 0:.8g}"))


@dataclasses.dataclass(frozen=True)
class Units:
    """`crs.units` names those that are known. `extent` is the domain's longer side."""

    crs: CoordinateSystem = CoordinateSystem()
    extent: float = 1.0

    @classmethod
    def on(cls, grid: Grid, crs: CoordinateSystem, scales: Mapping[str, str]) -> "Units":
        """`scales` are what a simulated flow's lengths, speeds, times and temperatures are measured in."""
        return cls(dataclasses.replace(crs, units={**scales, **crs.units}), float(grid.size.max()))

    def of(self, quantity: str) -> str:
        known = {name: SPELLINGS.get(unit, unit) for name, unit in self.crs.units.items() if unit}
        x, u, T = (known.get(name) for name in ("x", "u", "T"))
        if (x, u) == ("m", "m/s"):
            known |= {"vorticity": "1/s", "Q": "1/s²", "spectrum": "m³/s²"}
        elif x and u and "/" not in u:
            known |= {"vorticity": f"{u}/{x}", "Q": f"{u}²/{x}²", "spectrum": f"{u}²{x}"}
        if x and T:
            known["dTdx"] = f"{T}/{x}"
        return known.get(quantity, UNKNOWN)

    def label(self, text: str, quantity: str) -> str:
        return f"{text} ({self.of(quantity)})"

    @property
    def length(self) -> tuple[str, float]:
        """The unit in which lengths are shown, and how many of it make one of the record's."""
        unit = self.of("x")
        if unit == "m" and not 0.2 < self.extent < 5e3:
            return ("km", 1e-3) if self.extent > 1 else ("mm", 1e3)
        return unit, 1.0

    def ruler(self, name: str) -> Ruler:
        unit, factor = self.length
        return Ruler(f"{name} ({unit})", factor)

    @property
    def rulers(self) -> tuple[Ruler, Ruler]:
        """In degrees where meridians and parallels are the grid's own lines, which on a projected map they are not."""
        crs = self.crs
        if not crs.origin or crs.projection:
            return self.ruler("x"), self.ruler("y")
        (lon, far_lon), (lat, far_lat) = crs.to_degrees([0, 1e6], [0, 1e6])
        return Ruler("longitude (°E)", (far_lon - lon) / 1e6, lon), Ruler("latitude (°N)", (far_lat - lat) / 1e6, lat)

    def duration(self, time: float) -> str:
        if (unit := self.of("time")) != "s":
            return f"{time:.4g} {'time units' if unit == UNKNOWN else unit}"
        unit, seconds = next((each for each in DURATIONS if time >= 0.9999 * each[1]), DURATIONS[-1])
        count = f"{time / seconds:.3g}"
        return f"{count} {unit}{'s' * (count != '1' and not unit.endswith('s'))}"

    def moment(self, time: float) -> str:
        if self.crs.epoch:
            date = np.datetime_as_string(self.crs.to_dates(time), "auto")
            return f"{date}{'' if 'T' in str(date) else 'T00:00'} UTC".replace("T", " ", 1)
        return f"t = {time:.6g} {self.of('time')}".removesuffix(f" {UNKNOWN}")
