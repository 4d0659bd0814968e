"""Total vectors of HF radar in CODAR's table format (.tuv), as SeaSonde writes them.

A file lists only the grid points that had a vector in its hour, so all the files together give the grid.
"""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import masks
from t2f_jax.io.fields.geometry import rectilinear
from t2f_jax.io.fields.part import Part, Places
from t2f_jax.io.parsing import files, text
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions

KIND = "CODAR totals"
# The bits of VFLG: a deleted grid point, no solution, too fast, invalid, beyond the valid area, a poor angle.
_BAD_BITS = 1 | 8 | 32 | 64 | 128 | 256
_FAILED = 4  # in QARTOD's primary flag


class _Totals(NamedTuple):
    time: np.datetime64
    header: dict[str, str]
    position: NDArray  # longitude + i latitude
    velocity: NDArray  # u + iv, in m/s


def _numbers(value: str) -> list[float]:
    return [float(number) for number in re.findall(r"[-+]?\d+\.?\d*", re.sub(r'"[^"]*"', " ", value))]


def _time(header: dict[str, str], path: Path) -> np.datetime64:
    """The zone's offset in hours includes any daylight saving."""
    try:
        year, month, day, hour, minute, second = map(int, _numbers(header.get("TimeStamp", "")))
        local = np.datetime64(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}", "us")
    except ValueError:
        raise files.damaged(path, KIND, "it has no whole %TimeStamp") from None
    return local - np.timedelta64(round(3600 * [*_numbers(header.get("TimeZone", "")), 0][0]), "s")


def _bad_vectors(columns: dict[str, NDArray], path: Path, options: ImportOptions) -> NDArray | bool:
    if (given := masks.user_rule([*map(Label, columns)], path, options)) and given[1].bad:
        return given[1].bad(list(columns.values())[given[0]])
    flagged = np.nan_to_num(columns.get("VFLG", 0)).astype(int) & _BAD_BITS > 0
    return options.missing != "none" and flagged | (columns.get("PRIM") == _FAILED)


def _read_totals(path: Path, options: ImportOptions) -> _Totals:
    lines = text.read_lines(path, options.encoding, FLOW, [])
    end = next((number for number, line in enumerate(lines) if line.startswith("%TableEnd")), None)
    if end is None:
        raise files.damaged(path, KIND, "its table has no %TableEnd")
    header = {match[1]: match[2] for line in lines[:end] if (match := re.match(r"%(\w+):\s*(.*)", line))}
    kind, types = header.get("FileType", "") + header.get("TableType", ""), header.get("TableColumnTypes", "").split()
    if re.search("rdl|elp", kind.lower()) or not {"LOND", "LATD", "VELU", "VELV"} <= set(types):
        raise UserError(
            f"{path} is a CODAR file, but not of total vectors: the radials of one site hold only the part of the "
            "current along its beams. Give the totals (.tuv) that were combined from several sites."
        )
    rows = [line.split() for line in lines[:end] if line.strip() and not line.lstrip().startswith("%")]
    try:
        columns = dict(zip(types, np.array(rows, float).reshape(len(rows), len(types)).T, strict=True))
    except ValueError:
        raise files.damaged(path, KIND, f"its rows are not {len(types)} numbers each") from None
    scale = [*_numbers(header.get("UVUnits", "")), 0.01][0]
    velocity = np.where(_bad_vectors(columns, path, options), np.nan, scale) * (columns["VELU"] + 1j * columns["VELV"])
    return _Totals(_time(header, path), header, np.round(columns["LOND"] + 1j * columns["LATD"], 6), velocity)


def _on_site_grid(position: NDArray, header: dict[str, str]) -> tuple[Places, NDArray] | None:
    """The grid, and each position's cell, if they lie at even ranges along two axes through the origin."""
    import pyproj

    origin, step = _numbers(header.get("Origin", "")), 1000 * [*_numbers(header.get("GridSpacing", "")), 0][0]
    if len(origin) != 2 or abs(origin[0]) > 90 or step <= 0:
        return None
    plane = pyproj.Proj(proj="aeqd", lat_0=origin[0], lon_0=origin[1], ellps="WGS84")
    x, y = plane(position.real, position.imag)
    bearing = np.deg2rad([*_numbers(header.get("GridAxisOrientation", "")), 0][0])
    for axis in np.exp([-1j * bearing, 1j * bearing]):
        cells = (x + 1j * y) / axis / step
        if not abs(cells - cells[0] - np.round(cells - cells[0])).max() < 0.05:
            continue
        corner = cells.real.min() + 1j * cells.imag.min()
        column, row = (np.round(part).astype(int) for part in ((cells - corner).real, (cells - corner).imag))
        files.require_grid(float(column.max() + 1) * float(row.max() + 1), 1, "The radar's grid")
        along, across = corner.real + np.arange(column.max() + 1), corner.imag + np.arange(row.max() + 1)
        places = Places("axes", step * along, step * across, mapping={"crs_wkt": plane.crs.to_wkt()})
        if bearing:
            nodes = (along + 1j * across[:, None]) * axis * step
            places = Places("curved", *plane(nodes.real, nodes.imag, inverse=True))
        return places, row * len(along) + column
    return None


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack, others: Sequence[Path] = ()) -> Part:
    hours = [_read_totals(each, options) for each in (path, *others)]
    position = np.unique(np.concatenate([hour.position for hour in hours]))
    if not (len(position) and np.isfinite(position).all()):
        raise UserError(f"{path} and any files with it list no vectors with positions. Give hours with coverage.")
    rectilinear.require_area(position.real, position.imag, path)
    scattered = Places("points", position.real, position.imag), np.arange(len(position))
    places, cell = _on_site_grid(position, hours[0].header) or scattered

    def read_frame(index: int) -> dict[str, NDArray]:
        velocity = np.full(places.shape, complex(np.nan, np.nan))
        velocity.flat[cell[np.searchsorted(position, hours[index].position)]] = hours[index].velocity
        return {"u": velocity.real, "v": velocity.imag}

    notes = ["u is VELU, v is VELV, and time is %TimeStamp, in UTC. Grid points that a file does not list are NaN."]
    if not options.valid and options.missing != "none":
        notes.append(f"Vectors that VFLG or PRIM reject are NaN; {FLOW}valid=VFLG=N,N names the good ones.")
    units = dict.fromkeys("xy", "m" if places.mapping else "degrees") | dict.fromkeys("uv", "m/s")
    time = np.array([hour.time for hour in hours])
    return Part(dict.fromkeys("uv", places), len(hours), read_frame, time, units, notes, dict.fromkeys("uv", "east"))
