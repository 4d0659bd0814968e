"""VTK's formats: one frame a file, legacy or XML, whole or in pieces, and ParaView's .pvd list of such files."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import re
import urllib.parse
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.formats import vtk_mesh
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.options import ImportOptions

KIND = "VTK"
_LISTS = ("Collection", "vtkMultiBlockDataSet")
_HEADING = re.compile(
    rb"(?im)^(?:(?:SCALARS|VECTORS) +(\S+).*(?:\s+LOOKUP_TABLE.*)?|(\S+) +\d+ +\d+ +(?:float|double)\s*$)"
)


def _type(path: Path) -> str:
    """Empty for a legacy file."""
    match = re.search(rb"<VTKFile[^>]*\btype=[\"'](\w+)", files.head(path))
    return match[1].decode() if match else ""


def _pieces(path: Path) -> list[tuple[Path, dict[str, str]]]:
    """The files that a list of times, blocks or pieces names, with their attributes."""
    if not re.fullmatch(rf"{'|'.join(_LISTS)}|P[A-Z]\w+", _type(path)):
        return []
    with files.reading(path, KIND):
        entries = [element.attrib for element in ElementTree.parse(path).iter() if element.tag in ("DataSet", "Piece")]
    pieces = [(path.parent / name.replace("\\", "/"), e) for e in entries if (name := e.get("file") or e.get("Source"))]
    if absent := [piece.name for piece, _ in pieces if not piece.is_file()]:
        raise UserError(f"{path} lists files that are missing: {names.listing(absent, 5)}. Copy them beside it.")
    if not pieces or any(piece.samefile(path) for piece, _ in pieces):
        raise UserError(f"{path} lists no other files. Export it again.")
    return pieces


def member_files(path: Path) -> list[Path]:
    return [piece for piece, _ in _pieces(path)]


def _join(paths: list[Path]) -> Any:
    """Blocks of a lower dimension than the others, such as boundaries, are left out."""
    blocks = [block for block in map(_load, paths) if block.GetNumberOfPoints()]
    dimensions = [block.GetCell(0).GetCellDimension() if block.GetNumberOfCells() else 0 for block in blocks]
    blocks = [block for block, own in zip(blocks, dimensions, strict=True) if own == max(dimensions)]
    if len(blocks) == 1:
        return blocks[0]
    append = vtk_mesh.module("vtkFiltersCore").vtkAppendFilter()
    for block in blocks:
        append.AddInputData(block)
    with vtk_mesh.catch_errors(paths[0], KIND):
        append.Update()
    if blocks:
        append.GetOutput().GetFieldData().ShallowCopy(blocks[0].GetFieldData())
    return append.GetOutput()


def _require_values(path: Path, data: Any) -> None:
    """Where the text of a legacy file ends early, VTK says nothing and leaves the array as its memory was."""
    text = path.read_bytes()
    if headings := list(_HEADING.finditer(text)):
        name = urllib.parse.unquote(headings[-1][1] or headings[-1][2])
        held = (part.GetAbstractArray(name) for part in (data.GetPointData(), data.GetCellData()))
        declared, written = (
            min((a.GetNumberOfValues() for a in held if a), default=0),
            len(text[headings[-1].end() :].split()),
        )
        if written < declared:
            raise files.damaged(path, KIND, f"{name} declares {declared:,} values and has {written:,}")


def _load(path: Path) -> Any:
    kind, pieces, start = _type(path), member_files(path), files.head(path)
    if kind in _LISTS:
        return _join(pieces)
    if extent := re.search(rb'WholeExtent="([-\d\s]+)"', start):
        files.require_grid(math.prod(np.diff(np.array(extent[1].split(), float))[::2] + 1), 1, path)
    for count in re.findall(rb'NumberOf(?:Points|Cells)="\s*(\d+)|^POINTS (\d+)', start, re.MULTILINE):
        files.require_grid(int(count[0] or count[1]), 1, path)
    if kind:
        library = vtk_mesh.module("vtkIOXML")
        if not hasattr(library, f"vtkXML{kind}Reader"):
            raise UserError(f"{path} holds a VTK {kind}, which is not read. Export it as .vtu.")
        reader = getattr(library, f"vtkXML{kind}Reader")()
    else:
        reader = vtk_mesh.module("vtkIOLegacy").vtkDataSetReader()
        for group in ("Scalars", "Vectors", "Fields"):
            getattr(reader, f"SetReadAll{group}")(True)
    reader.SetFileName(os.fsencode(path))
    with vtk_mesh.catch_errors(path, KIND):
        reader.Update()
    if not kind and re.search(rb"(?im)^ASCII\s*$", start) and reader.GetOutput():
        _require_values(path, reader.GetOutput())
    return reader.GetOutput()


def _frame(data: Any, path: Path, options: ImportOptions) -> Part:
    if data is None or not data.GetNumberOfPoints():
        raise UserError(f"{path} holds no points. Export it again.")
    held = {False: vtk_mesh.columns(data.GetPointData()), True: vtk_mesh.columns(data.GetCellData())}
    if not (held[False] or held[True]):
        raise UserError(f"{path} holds no arrays: it is only a mesh, or is cut short (truncated). Export it again.")
    solid = data.GetNumberOfCells() and data.GetCell(0).GetCellDimension() == 3 and not data.IsA("vtkImageData")
    # A solver of finite volumes gives point values only for show, and one layer of cells has two of points.
    home = {name: on_cells for on_cells in ((False, True) if solid else (True, False)) for name in held[on_cells]}
    columns = {name: held[on_cells][name] for name, on_cells in home.items()}
    notes: list[str] = []
    chosen = vtk_mesh.choose({name: values.shape[1] for name, values in columns.items()}, options, path, notes)
    if not (lead := next((chosen[role] for role in ("velocity", "u", "v") if role in chosen), None)):
        raise vtk_mesh.no_velocity(columns, path)
    plane_of = functools.cache(lambda on_cells: vtk_mesh.plane(data, on_cells, options, path))
    axes = plane_of(home[lead]).axes
    sources: dict[str, tuple[str, int]] = {name: (chosen[name], 0) for name in ("T", "p") if name in chosen}
    for index, (name, axis) in enumerate(zip("uv", axes, strict=True)):
        if "velocity" in chosen:
            sources[name] = lead, axis if columns[lead].shape[1] == 3 else index
        elif scalar := chosen.get(name if name in options.given_names() else "uvw"[axis]):
            sources[name] = scalar, 0
    planes = {name: plane_of(home[source]) for name, (source, _) in sources.items()}
    frame = {name: columns[source][planes[name].kept, column] for name, (source, column) in sources.items()}
    used = {role: name for role, name in chosen.items() if any(name == source for source, _ in sources.values())}
    notes[:0] = [
        ", ".join(f"{role} is {name}" for role, name in used.items()) + f", in the {plane_of(home[lead]).name} plane."
    ]
    if marker := vtk_mesh.marker(list(held[home[lead]]), options, path):
        assert marker[1].bad
        bad = marker[1].bad(held[home[lead]][marker[0]][plane_of(home[lead]).kept, 0])
        frame |= {name: np.where(bad, np.nan, frame[name]) for name in frame if home[sources[name][0]] == home[lead]}
        notes.append(marker[1].note)
    stamp = next(filter(None, map(data.GetFieldData().GetArray, ("TimeValue", "TIME", "Time", "time"))), None)
    part = Part({name: plane.places for name, plane in planes.items()}, 1, lambda _: frame, notes=notes)
    part.time = vtk_mesh.to_numpy(stamp).ravel()[:1] if stamp else None
    part.units = {name: names.split(source).unit for name, (source, _) in sources.items()}
    part.iteration_time = bool(data.IsA("vtkImageData")) and data.GetSpacing()[axes[0]] == 1
    return part


def _collection(path: Path, options: ImportOptions) -> Part:
    by_time: dict[float, dict[str, Path]] = collections.defaultdict(dict)
    for piece, entry in _pieces(path):
        try:  # a restart lists a time again, and its file then replaces the earlier one
            by_time[float(entry.get("timestep") or 0)][entry.get("part", str(piece)) + entry.get("name", "")] = piece
        except ValueError as error:
            raise files.damaged(path, KIND, error) from None
    time = sorted(by_time)

    @functools.lru_cache(maxsize=1)
    def frame(index: int) -> Part:
        pieces = list(by_time[time[index]].values())
        return _frame(_join(pieces), pieces[0], options)

    def read_frame(index: int) -> dict[str, NDArray]:
        return frame(index).read(0)

    changes = {"count": len(time), "read": read_frame, "time": np.array(time), "remeshed": lambda i: frame(i).places}
    return dataclasses.replace(frame(0), **changes)  # type: ignore[arg-type]


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    return _collection(path, options) if _type(path) == "Collection" else _frame(_load(path), path, options)
