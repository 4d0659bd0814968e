"""From a file's coordinates and components to the record's: the map, and the way that u and v point on it."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.geometry import projections, rectilinear
from t2f_jax.io.fields.part import Places, on_sphere
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions
from t2f_jax.io.parsing.units import Unit

# A projected grid that is turned by less than this, as one in UTM is, keeps its own map and needs no resampling.
_NEARLY_EAST = np.deg2rad(3.5)


def _vertical_signs(
    senses: Mapping[str, str], options: ImportOptions, source: object, notes: list[str]
) -> tuple[int, int]:
    """The factors that make y and v positive upward."""
    y, w = senses.get("y", ""), senses.get("w", "")
    if options.downward:
        down = options.downward_names()
    elif y == "down" and w == "unknown":
        raise UserError(
            f"{source} has a vertical axis that is positive down, and does not say which way the vertical velocity "
            f"is. Give {FLOW}downward=y if it is positive upward, or {FLOW}downward=y,v if it is positive downward."
        )
    else:
        down = {"y"} if y == "down" else set()
        down |= {"v"} if w == "down" or (y == "down" and not w) else set()
        if y == "down" and not w:
            notes.append(f"Warning: v was taken to point down, as y does; if it points up, give {FLOW}downward=y.")
        if y == "image":
            notes.append(
                "If y and v point down the image, as is usual in pixels, the record is the flow's mirror image and "
                f"its vorticity has the opposite sign. {FLOW}downward=y,v turns both upward."
            )
    if down:
        notes.append(f"Positive downward in the files, and negated: {' and '.join(sorted(down, reverse=True))}.")
    return -1 if "y" in down else 1, -1 if "v" in down else 1


class Orientation:
    """Settled once, from the places of u.

    Attributes:
      crs: the record's origin and projection, which are empty if it is not geographic.
      is_geographic: whether the files say where on Earth they lie.
      seam: the width of the map, if its two sides are one meridian.
    """

    def __init__(
        self,
        places: Mapping[str, Places],
        units: Mapping[str, Unit],
        senses: Mapping[str, str],
        options: ImportOptions,
        source: object,
        notes: list[str],
    ) -> None:
        self._options, self._source, self._notes = options, source, notes
        self.crs, self.seam = CoordinateSystem(), np.inf
        u, along, across = places["u"], units.get("x", Unit("")), units.get("y", Unit(""))
        y_sign, self._v_sign = _vertical_signs(senses, options, source, notes)
        self._scale = along.scale, across.scale * y_sign
        self._projection = self._read_mapping(u, along)
        rotated = senses.get("x") == "rotated" or bool(self._projection and self._projection.rotated)
        self._degrees = "degrees" in (along.base, across.base) and not rotated
        if self._degrees and (along.base != across.base or np.nanmax(abs(u.y)) > 90.001):
            raise UserError(
                f"{source}: x and y are not a longitude and a latitude, though one is in degrees. "
                f"Give {FLOW}units=x=UNIT,y=UNIT, or other coordinates with {FLOW}variables=x=NAME,y=NAME."
            )
        self.is_geographic = self._degrees or bool(u.lonlat or self._projection)
        if rotated and not self.is_geographic:
            raise UserError(
                f"{source} has a rotated-pole grid, but neither the pole nor true longitudes and latitudes. Add its "
                f"grid_mapping, or take its degrees as they are with {FLOW}variables=x=NAME,y=NAME."
            )
        self._mapped = self.is_geographic and self._choose_map(u, metric=not (self._degrees or rotated))
        self._frame = self._choose_frame(u, not u.same(places["v"]), senses)

    def _read_mapping(self, places: Places, unit: Unit) -> projections.Projection | None:
        if places.mapping is None:
            return None
        projection = projections.Projection.read(places.mapping, unit.scale)
        if projection and not projection.rotated and unit.base != "m":
            self._scale = projection.scale, projection.scale
        if projection and places.lonlat:
            x, y = (c[:: max(1, len(c) // 8)] for c in (*self._scale_places(places).spread(),))
            stated = on_sphere(*(c[:: max(1, len(c) // 8)] for c in places.lonlat))
            apart = np.linalg.norm(on_sphere(*projection.to_degrees(x, y)) - stated, axis=0)
            projection = (
                projection if np.nanmedian(apart) < np.nanmedian(np.linalg.norm(np.diff(stated), axis=0)) else None
            )
        if projection is None:
            instead = "its longitudes and latitudes were used" if places.lonlat else "u and v were taken along x and y"
            self._notes.append(f"Warning: the grid mapping is incomplete or does not fit the grid, so {instead}.")
        return projection

    def _scale_places(self, places: Places) -> Places:
        outline = places.outline and self._scale_places(places.outline)
        return dataclasses.replace(places, x=places.x * self._scale[0], y=places.y * self._scale[1], outline=outline)

    def _lonlat(self, places: Places) -> tuple[NDArray, NDArray]:
        if self._projection:
            return self._projection.to_degrees(*self._scale_places(places).spread())
        if self._degrees or places.lonlat:
            return places.lonlat or self._scale_places(places).spread()
        raise UserError(f"{self._source}: only some of the fields have longitudes and latitudes. Set {FLOW}variables.")

    def _along(self, places: Places) -> tuple[NDArray | complex, int]:
        """The direction of the grid's x, from east or else from +x, and the hand of its y."""
        if self._projection and places.kind != "curved":
            return self._projection.along(*self._scale_places(places).spread())
        if places.kind == "curved":
            x, y = self._lonlat(places) if self.is_geographic else self._scale_places(places).spread()
            curved = dataclasses.replace(places, x=x, y=y)
        elif places.lonlat:
            x_sign, y_sign = (1 if axis[-1] > axis[0] else -1 for axis in (places.x, places.y))
            curved = Places("curved", *places.lonlat, signs=(x_sign, y_sign))
        else:
            return 1, 1
        insisted = self._options.components == "index" or places.kind == "axes"
        return rectilinear.of_curved(curved, self.is_geographic, insisted, self._source)

    def _choose_map(self, u: Places, metric: bool) -> bool:
        """Whether positions go through degrees onto a new map."""
        wanted, (lon, lat) = self._options.map, self._lonlat(u)
        simple = rectilinear.simplest(self._scale_places(u), self._source)[0] if self._degrees else None
        axes = simple is not None and simple.kind == "axes"
        plain = projections.equirectangular(*((simple.x, simple.y) if simple and axes else (lon, lat)), axes)
        if metric and wanted in ("", "file"):
            own = (
                self._projection.coordinate_system(*self._scale_places(u).spread())
                if self._projection
                else CoordinateSystem()
            )
            straight = u.kind != "axes" or rectilinear.turn(self._along(u)[0]) < _NEARLY_EAST
            # Without a usable mapping, only the longitudes and latitudes keep the record's place on Earth.
            needs_place = u.mapping is not None or not straight or isinstance(self._options, ArchiveOptions)
            if own and (wanted or ((straight or not plain.suitable) and (own.origin or not needs_place))):
                self.crs = own
                self._notes.append(f"x and y stay on the file's map{own.projection and f' ({own.projection})' or ''}.")
                if not (own.origin or wanted):
                    self._notes.append(f"Its longitudes and latitudes are not kept, unless {FLOW}map=equirectangular.")
                return False
        if wanted == "file":
            raise UserError(f"{self._source} has no conformal map in metres to keep. Leave out {FLOW}map.")
        choice = plain
        if wanted == "stereographic" or not (wanted or plain.suitable):
            round_map = projections.stereographic(lon, lat)
            if wanted and round_map.error > 10:
                raise UserError(f"{self._source} covers too much of the globe for {FLOW}map=stereographic. Crop it.")
            choice = round_map if wanted or round_map.suitable else plain
        self.crs, origin = choice.crs, choice.crs.origin
        assert origin is not None
        if choice is plain:
            self.seam = 360 * float(self.crs.to_metres(origin[0] + 1, 0)[0])
        self._notes.append(
            f"{'' if choice.suitable else 'Warning: the region is too large for a flat map, so crop it if you can. '}"
            f"Degrees became metres about longitude {origin[0]:.6g}, latitude {origin[1]:.6g}"
            + ("; east-west" if choice is plain else ", on a stereographic map along whose axes u and v lie;")
            + f" distances differ from the true ones by up to {choice.error:.1%}."
        )
        return True

    def _choose_frame(self, u: Places, staggered: bool, senses: Mapping[str, str]) -> str:
        """ "grid" or "east". On a plane, east is +x."""
        stated = {senses.get(name, "") for name in "uv"} - {""} if self.is_geographic else set()
        staggered &= not senses.get("w")  # on layers that follow the ground, w is still vertical
        given = self._options.components.replace("index", "grid")
        frame = given or ("grid" if staggered else stated.pop() if len(stated) == 1 else "")
        if not frame and self.is_geographic and u.kind != "points":
            curved = u.kind == "curved"
            along = rectilinear.of_indices(*self._lonlat(u), True)[0] if curved else self._along(u)[0]
            angle = rectilinear.turn(along, 4 if curved else 1)
            if angle > (rectilinear.STRAIGHT if self._mapped else _NEARLY_EAST):
                raise rectilinear.unknown_frame(self._source, angle)
            if angle > rectilinear.STRAIGHT:
                self._notes.append(
                    f"Warning: u and v were taken along x and y, which are up to {np.rad2deg(angle):.1f} degrees "
                    f"from east and north. If they point east and north, give {FLOW}components=east."
                )
        self._frame = frame or ("east" if self._mapped or not self.is_geographic else "grid")
        if (angle := np.rad2deg(rectilinear.turn(self.basis(u, "u")))) > 0.05:
            own = "the grid's axes" if self._frame == "grid" else "east and north"
            new = "east and north" if self._mapped and not self.crs.projection else "x and y"
            why = "" if self._options.components else f" {FLOW}components=east or grid says how the files have them."
            self._notes.append(f"u and v were rotated from {own} to {new}, by up to {angle:.1f} degrees.{why}")
        return self._frame

    def basis(self, places: Places, name: str) -> NDArray | complex:
        """The direction on the record's map of the file's u or v, at its places."""
        along: NDArray | complex = 1
        hand = 1
        if self._mapped or not self.is_geographic:
            along, hand = self._along(places) if self._frame == "grid" else (1, 1)
            if self.crs.projection:
                along = along * rectilinear.unit(self.crs.eastward(*self._lonlat(places)))
        elif self._frame == "east":
            along, hand = self._along(places)
            along = np.conj(along) if hand == 1 else along
        return along if name == "u" else along * (1j * hand * self._v_sign)

    def on_plane(self, places: Places) -> tuple[NDArray, NDArray]:
        """x and y on the record's map, of every value or of axes that stay axes."""
        scaled = self._scale_places(places)
        return self.crs.to_metres(*self._lonlat(places)) if self._mapped else (scaled.x, scaled.y)

    def project(self, places: Places) -> rectilinear.Sorted:
        """The places on the record's map, as axes where they allow it."""
        if not self._mapped:
            return rectilinear.simplest(self._scale_places(places), self._source)
        origin = self.crs.origin
        assert origin is not None
        arrange: rectilinear.Arrange = np.asarray
        if self._degrees:
            simple, arrange = rectilinear.simplest(self._scale_places(places), self._source)
            if simple.kind == "axes":
                return self._project_axes(simple, arrange)
        x, y = self.crs.to_metres(*self._lonlat(places))
        outline = places.outline and self._outline(places.outline)
        return Places("points" if places.kind == "points" else "curved", x, y, places.triangles, outline), arrange

    def _outline(self, mesh: Places) -> Places:
        x, y = self.crs.to_metres(*self._lonlat(mesh))
        assert mesh.triangles is not None
        return Places("points", x, y, mesh.triangles[np.ptp(x[mesh.triangles], axis=1) < self.seam / 2])

    def _project_axes(self, axes: Places, arrange: rectilinear.Arrange) -> rectilinear.Sorted:
        """A meridian that is there twice, as 180° and -180°, is kept once."""
        assert self.crs.origin is not None
        middle = self.crs.origin[0]
        lon, columns = np.unique(projections.unwrap_axis(axes.x), return_index=True)
        lon = lon + 360 * np.round((middle - lon.mean()) / 360)
        if not self.crs.projection:
            east, north = self.crs.to_metres(middle + 1, axes.y)
            return Places("axes", (lon - middle) * east, north), lambda values: arrange(values)[:, columns]
        if 0 < 360 - np.ptp(lon) < 1.5 * np.diff(lon).max():  # closes the ring
            lon, columns = np.append(lon, lon[0]), np.append(columns, columns[0])
        x, y = self.crs.to_metres(*np.meshgrid(lon, axes.y))
        return Places("curved", x, y), lambda values: arrange(values)[:, columns]
