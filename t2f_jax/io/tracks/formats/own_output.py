"""Recognising the maps, routes and drift paths that this package writes, which are estimates and not measurements."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from t2f_jax.io.parsing import names
from t2f_jax.io.tracks.log import NoLogError, words

_PLACE = {"time", "x", "y", "lon", "lat"}
_FIELDS = {"u", "v", "T", "p", "vorticity", "divergence", "dTdx", "Q"}
# Words of the columns that go with a result.
_REMARKS = {"course", "compass", "stranded", "warning", "warnings", "notes"}


def _error(path: Path) -> NoLogError:
    return NoLogError(
        f"{path} was written by t2f-jax, so it is an estimate and no log. Give the vehicles' logs as --input."
    )


def refuse_by_source(path: Path, attributes: Mapping[str, Any]) -> None:
    """By a NetCDF file's global attributes, or the members of a GeoJSON object. The first release named its model."""
    first_release = attributes.get("model") if "source" not in attributes else None
    if str(attributes.get("source")).split()[:1] == ["t2f-jax"] or str(first_release) in (
        "t2f",
        "t2f_pinn",
        "t2f_plus",
    ):
        raise _error(path)


def refuse_by_columns(path: Path, start: bytes) -> None:
    """By the first lines of a CSV file. One column that we never write shows that it is a user's."""
    lines = [line for line in start.decode("utf-8-sig", "replace").splitlines() if not line.startswith("#")]
    if not lines or not lines[0].startswith(("time", "point", "vehicle", "x", "y", "lat")) or '"' in lines[0]:
        return
    labels = [names.split(heading) if " (" in heading else names.Label(heading) for heading in lines[0].split(",")]
    order = [label.name for label in labels if not words(label.name) & _REMARKS]
    rest = set(order) - _PLACE
    route = rest == {"heading"} and order[0] == "time" and names.Label("heading", "radian") in labels
    route |= rest == {"point", "vehicle", "heading"} and names.Label("heading", "radian") in labels  # a fleet's plan
    paths = order[:2] == ["point", "member"] and rest <= {"point", "member", "vehicle"}
    fields = {name.removesuffix("_std") for name in rest - {"vehicle"}} <= _FIELDS
    windows = fields and {"u", "v", "vorticity", "Q"} <= rest and "time" in order
    by_rows = [name for name in order if name != "time"][:2] in (["y", "x"], ["lat", "lon"])
    maps = fields and by_rows and "vehicle" not in rest and ({"u_std", "vorticity"} <= rest or rest == {"T", "T_std"})
    if windows or maps:  # a grid has many rows for one time, or one y
        column = [label.name for label in labels].index("time") if "time" in order else 0
        first = [row[column] for row in csv.reader(lines[1:3]) if len(row) > column]
        windows = maps = len(first) < 2 or first[0] == first[1]
    if route or paths or windows or maps:
        raise _error(path)
