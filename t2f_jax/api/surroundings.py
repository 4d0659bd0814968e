"""The land, the background and the wind that a user names: opened, put on the tracks' plane and clock, and saved."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.api.transform import CoordinateTransform
from t2f_jax.assimilation.forcing import Constant, Forcing, Gridded
from t2f_jax.assimilation.interface import Surroundings
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.core.messages import warn
from t2f_jax.io import cf
from t2f_jax.io.land import Coast, land_from_state, open_land

if TYPE_CHECKING:
    from t2f_jax.io.fields.archive import Archive

INLAND = 0.5  # the share of the tracks on the world's land from which they are not at sea
WIDEST = 60.0  # degrees of a background that one stereographic map holds
LARGEST_COPY = 2e8  # bytes of a background or a wind that are saved with an estimator


@dataclasses.dataclass(frozen=True, eq=False)
class _Copy:
    """An archive that was saved with an estimator."""

    time: NDArray | None
    degrees: bool
    bounds: tuple[float, ...]
    units: dict[str, str]
    crs: CoordinateSystem
    grid: Grid
    velocity: NDArray
    source = None

    def read(self, box: tuple[float, ...], frames: range) -> tuple[CoordinateSystem, Grid, NDArray]:
        return self.crs, self.grid, self.velocity[frames.start : frames.stop : frames.step]


def _open(source: Any, name: str) -> "Archive":
    from t2f_jax.io.fields.archive import open_archive

    try:
        return open_archive(source, wind=name == "wind")
    except UserError as error:
        raise UserError(f"The --{name} cannot be read. {error}") from None


def _open_wind(wind: Any) -> "Archive | complex | None":
    if not isinstance(wind, tuple | list | np.ndarray):
        return None if wind is None else _open(wind, "wind")
    if np.shape(wind) != (2,) or np.asarray(wind).dtype.kind not in "fiu" or not np.isfinite(wind).all():
        raise UserError(f"--wind must be a flow, or two numbers (u, v) towards which it blows, not {wind!r:.60}.")
    return complex(*wind)


def _archive_state(archive: Any, name: str) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """A copy if it is small, and else its path."""
    frames, (west, east, south, north) = range(1 if archive.time is None else len(archive.time)), archive.bounds
    patch = archive.read((west, west + (east - west) / 8, south, south + (north - south) / 8), frames[:1])
    size = 0 if patch is None else 64 * patch[2].nbytes * len(frames)
    if size > LARGEST_COPY and archive.source is not None:
        path = getattr(archive.source, "encoding", {}).get("source", archive.source)
        if isinstance(path, str):
            return {"path": path}, {}
    crs, grid, velocity = archive.read(archive.bounds, frames)
    settings = {"crs": dataclasses.asdict(crs), "grid": dataclasses.asdict(grid), "units": archive.units}
    arrays = {f"{name}_velocity": velocity} | ({} if archive.time is None else {f"{name}_time": archive.time})
    return settings | {"degrees": archive.degrees, "bounds": archive.bounds}, arrays


def _archive_from_state(settings: Mapping[str, Any], arrays: Mapping[str, NDArray], name: str) -> Any:
    if "path" in settings:
        if not os.path.exists(settings["path"]) and not any(mark in settings["path"] for mark in "*?["):
            raise UserError(f"The {name} {settings['path']} was too large to be saved, and has gone. Put it back.")
        return _open(settings["path"], name)
    where = CoordinateSystem.from_dict(settings["crs"]), Grid(**settings["grid"])
    kind = settings["degrees"], tuple(settings["bounds"]), settings["units"]
    return _Copy(arrays.get(f"{name}_time"), *kind, *where, arrays[f"{name}_velocity"])


def _on_plane(archive: Any, transform: CoordinateTransform, name: str) -> Gridded:
    if archive.degrees != transform.degrees:
        kinds = ("x and y", "degrees")
        raise UserError(
            f"The --{name} has its positions in {kinds[archive.degrees]}, and the tracks in "
            f"{kinds[transform.degrees]}. Give both in the same."
        )
    for role in ("u", "time") if archive.degrees else ("u", "time", "x"):
        if (ours := archive.units.get(role)) and (theirs := transform.crs.units.get(role)) and ours != theirs:
            raise UserError(f"The --{name} has {role} in {ours}, and the tracks in {theirs}. Give both in the same.")
    clock = archive.time
    if clock is not None and len(clock) > 1 and transform.steady:
        raise UserError(f"The --{name} changes in time, and the tracks have no time. Give one frame of it.")
    if clock is not None and not transform.steady:
        if (clock.dtype.kind == "M") != transform.dates:
            raise UserError(f"Of the --{name} and the tracks, only one has dates. Give both dates, or both numbers.")
        clock = transform.clock(clock)
    bounds, plane = np.reshape(archive.bounds, (2, 2)).T, transform.crs if transform.degrees else None
    return Gridded(archive.read, bounds, None if transform.steady else clock, transform.place_many, plane)


@dataclasses.dataclass(frozen=True, eq=False)
class Sources:
    """`land` is as it was given until the tracks are known, since "auto" depends on them."""

    land: Any = None
    background: Any = None
    wind: Any = None
    medium: str | None = None

    @classmethod
    def open(cls, land: Any, background: Any, wind: Any, medium: str | None) -> "Sources":
        if medium is not None and medium not in cf.MEDIA:
            raise UserError(f"--medium must be one of {', '.join(cf.MEDIA)}, not {medium!r}.")
        open_land(land := "none" if land is None else land)  # to refuse it now
        return cls(land, None if background is None else _open(background, "background"), _open_wind(wind), medium)

    @contextlib.contextmanager
    def kept_open(self) -> Iterator[None]:
        """For many reads of the background and the wind in a row."""
        with contextlib.ExitStack() as stack:
            for archive in self.background, self.wind:
                if archive is not None and not isinstance(archive, _Copy | complex):
                    stack.enter_context(archive.kept_open())
            yield

    def settled(
        self, transform: CoordinateTransform, position: NDArray, of_record: bool
    ) -> tuple["Sources", list[str]]:
        """With the land that suits tracks at these positions. A record knows its own."""
        if self.land is None or isinstance(self.land, Coast):
            return self, []
        is_auto = isinstance(self.land, str) and self.land.lower() == "auto"
        land = None if is_auto and (of_record or self.medium == "air") else open_land(self.land, transform.degrees)
        notes = []
        if is_auto and transform.degrees and not (land or of_record or self.medium == "air"):
            notes = ["The world's coast is not installed on this platform, so there is no land. --land names some."]
        share = land.contains(*transform.place(position[:: 1 + len(position) // 5000])).mean() if land else 0.0
        if is_auto and share > INLAND:
            land = None
            notes = [
                f"{share:.0%} of the readings lie on the world's land, as in a lake or in the air: it is not used."
            ]
        elif share > INLAND:
            warn(f"{share:.0%} of the readings lie on the --land. It must be true on land, and false on water.")
        elif is_auto and land:
            notes = ["Land is the world's coast (GSHHG); --land=none leaves it out."]
        return dataclasses.replace(self, land=land), notes

    def own_transform(self) -> CoordinateTransform:
        """For a background without tracks."""
        archive = self.background
        (west, east, south, north), units = archive.bounds, dict(archive.units)
        dates = archive.time is not None and archive.time.dtype.kind == "M"
        epoch = str(archive.time[0].astype("datetime64[s]")) if dates else None
        crs, middle = CoordinateSystem(units, epoch=epoch), (west + east) / 2
        if archive.degrees:
            lon, lat = np.meshgrid(np.linspace(west, east, 9)[:8] + (east - west) / 16, np.linspace(south, north, 9))
            crs = CoordinateSystem.around(lon, lat, units, epoch)
            if south < 30 and north > -30 and max(east - west, north - south) > 2 * WIDEST:
                crs = CoordinateSystem(units, (middle, 0.0), epoch, f"+proj=merc +lon_0={middle} +ellps=WGS84 +over")
        return CoordinateTransform(crs, archive.degrees, dates, archive.time is None, middle * archive.degrees)

    def on(self, transform: CoordinateTransform, drifting: bool) -> Surroundings:
        crs, units, land = transform.crs if transform.degrees else None, transform.crs.units, None
        if isinstance(self.land, Coast):
            land = functools.lru_cache(4)(functools.partial(self.land.rasterise, crs=crs))
        wind: Forcing | None = Constant(self.wind, transform.eastward) if isinstance(self.wind, complex) else None
        if self.wind is not None and not wind:
            wind = _on_plane(self.wind, transform, "wind")

        def latitude(position: NDArray) -> NDArray:
            return transform.place(position)[1] if transform.degrees else np.full(position.shape[:-1], np.nan)

        # Numbers without units may be metres and seconds too. A tide is fitted only if the tracks show it.
        is_si = units.get("time", "s") == "s" and units.get("x", "m") == "m"
        background = self.background and _on_plane(self.background, transform, "background")
        return Surroundings(land, background, wind, drifting, latitude if is_si else None)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        settings: dict[str, Any] = {"medium": self.medium}
        arrays: dict[str, NDArray] = {}
        land = self.land
        if isinstance(land, str) and land.lower() in ("auto", "none"):
            settings["land"] = land
        elif land is not None:
            settings["land"], arrays = (land if isinstance(land, Coast) else open_land(land)).state()  # type: ignore[union-attr]
        if isinstance(self.wind, complex):
            settings["steady_wind"] = [self.wind.real, self.wind.imag]
        for name, archive in ("background", self.background), ("wind", self.wind):
            if archive is not None and not isinstance(archive, complex):
                settings[name], own = _archive_state(archive, name)
                arrays |= own
        return settings, arrays

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "Sources":
        land = settings.get("land")
        background, wind = (
            _archive_from_state(settings[name], arrays, name) if name in settings else None
            for name in ("background", "wind")
        )
        wind = complex(*settings["steady_wind"]) if "steady_wind" in settings else wind
        land = land_from_state(land, arrays) if isinstance(land, dict) else land
        return cls(land, background, wind, settings.get("medium"))
