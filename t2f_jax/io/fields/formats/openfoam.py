"""OpenFOAM cases, ASCII or binary, whole or decomposed, through VTK's reader."""

import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.formats import openfoam_case, vtk_mesh
from t2f_jax.io.fields.formats.openfoam_case import NUMBER
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.options import ImportOptions

KIND = "an OpenFOAM case"
Cells = dict[str, NDArray]


def _constant(case: Path, files: tuple[str, ...], key: str) -> NDArray | None:
    """The numbers of an entry such as `beta [0 0 0 -1 0 0 0] 3e-3;`. Macros are not expanded."""
    for path in (case / "constant" / name for name in files):
        if path.is_file():
            text = re.sub(r"/\*.*?\*/|//[^\n]*|\[[^\]]*\]", " ", path.read_text("latin-1"), flags=re.DOTALL)
            if entry := re.search(rf"(?<![\w$]){key}\s+(?:{key}\s+)?\(?((?:\s*{NUMBER}(?![\d.]))+)\s*\)?\s*;", text):
                return np.array(entry[1].split(), float)
    return None


def _pressure(
    case: Path, held: dict[str, str], chosen: dict[str, str], centres: NDArray, notes: list[str]
) -> Callable[[Cells], NDArray] | None:
    """The pressure P of u_t + u·∇u = -∇P + ν∇²u - βT g, up to a constant.

    OpenFOAM's Boussinesq solvers have -∇p + ρg with ρ = 1 - β(T - TRef), and p_rgh = p - ρ(g·x + |g| hRef).
    Hence P = p - (1 + β TRef) g·x = p_rgh - βT (g·x + |g| hRef).
    """
    name = chosen.get("p")
    buoyant = "p_rgh" in held and "T" in held and names.split(held["p_rgh"]).unit != "Pa"
    if not buoyant or name not in (None, held.get("p"), held["p_rgh"]):
        return (lambda cells: cells[name]) if name else None
    properties = ("transportProperties", "physicalProperties")
    g = _constant(case, ("g",), "value")
    beta, reference = _constant(case, properties, "beta"), _constant(case, properties, "TRef")
    if g is None or beta is None or reference is None:
        notes.append("Left out p: its hydrostatic part needs plain numbers for g, beta and TRef in constant/.")
        return None
    potential, gravity = centres @ g, np.linalg.norm(g)
    meaning = f"so that u_t + u·∇u = -∇p + ν∇²u + {beta[0] * gravity:g} T, with buoyancy against g = {g.tolist()}"
    if name and name == held.get("p"):
        notes.append(f"p is OpenFOAM's p less the hydrostatic (1 + beta TRef) g·x, {meaning}.")
        return lambda cells: cells[name] - (1 + beta[0] * reference[0]) * potential
    level = _constant(case, ("hRef",), "value")
    head = potential + (0 if level is None else gravity * level[0])
    notes.append(f"p is p_rgh - beta T g·x, {meaning}.")
    return lambda cells: cells[held["p_rgh"]] - beta[0] * cells[held["T"]] * head


class _Reader:
    """Of the reconstructed times, or of those in the processor folders."""

    def __init__(self, path: Path, decomposed: bool) -> None:
        self.path = path
        if decomposed:
            self.reader = vtk_mesh.module("vtkIOParallel").vtkPOpenFOAMReader()
            self.reader.SetCaseType(0)
        else:
            self.reader = vtk_mesh.module("vtkIOGeometry").vtkOpenFOAMReader()
        self.reader.SetFileName(os.fsencode(path.absolute() / "case.foam"))  # only its folder is used
        self.reader.CreateCellToPointOff()
        self.reader.AddDimensionsToArrayNamesOn()
        self.reader.SkipZeroTimeOff()
        with vtk_mesh.catch_errors(path, KIND):
            self.reader.UpdateInformation()
        times = self.reader.GetTimeValues()
        self.time = vtk_mesh.to_numpy(times) if times else np.empty(0)

    def mesh(self, time: float) -> Any:
        with vtk_mesh.catch_errors(self.path, KIND):
            self.reader.UpdateTimeStep(time)
        output = self.reader.GetOutput()
        mesh = output.GetBlock(0) if output.GetNumberOfBlocks() else None
        if mesh is None or not mesh.IsA("vtkUnstructuredGrid") or not mesh.GetNumberOfCells():
            raise UserError(f"{self.path} has no mesh in constant/polyMesh. Run blockMesh, or copy the mesh.")
        return mesh

    def cells(self, time: float) -> Cells:
        data = self.mesh(time).GetCellData()
        arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
        return {array.GetName(): vtk_mesh.to_numpy(array) for array in arrays}

    def keep_only(self, wanted: set[str]) -> None:
        for index in range(self.reader.GetNumberOfCellArrays()):
            name = self.reader.GetCellArrayName(index)
            self.reader.SetCellArrayStatus(name, name in wanted)


class _Frames:
    """The cells' values at any time, in the order of the first mesh that was read."""

    def __init__(self, case: openfoam_case.Case) -> None:
        self.case, self.centres = case, np.empty((0, 3))
        self.readers = {True: _Reader(case.path, True)} if case.split else {}
        if case.whole.keys() - case.split - {0.0} or not case.split:
            self.readers[False] = _Reader(case.path, False)
        listed = {time for split, reader in self.readers.items() for time in reader.time.tolist() if not split}
        started = self.readers[True].time.tolist() if case.split and False not in self.readers else []
        self.time = np.array(sorted({*listed, *case.split, *(time for time in started if time == 0)}))
        self._orders: dict[bool, NDArray] = {}

    def _is_split(self, time: float) -> bool:
        if split := time in self.case.split or False not in self.readers:
            self.case.require_time(time)
        return split

    def mesh(self, time: float) -> Any:
        return self.readers[self._is_split(time)].mesh(time)

    def cells(self, time: float) -> Cells:
        split = self._is_split(time)
        if split not in self._orders:
            own = vtk_mesh.centres(self.mesh(time))
            self._orders[split] = self._match(own) if self._orders else np.arange(len(own))
            self.centres = own[self._orders[split]]
        return {name: values[self._orders[split]] for name, values in self.readers[split].cells(time).items()}

    def _match(self, centres: NDArray) -> NDArray:
        from scipy import spatial

        order = spatial.KDTree(centres).query(self.centres)[1]
        if not len(np.unique(order)) == len(centres) == len(self.centres):
            raise UserError(
                f"{self.case.path} has another mesh in its processor folders than in constant/polyMesh. "
                "Run reconstructParMesh and reconstructPar, or remove the times of the other mesh."
            )
        return order


def _without_start(frames: _Frames, velocity: str, notes: list[str]) -> NDArray:
    time = frames.time
    if len(time) > 1 and time[0] == 0:
        start = frames.cells(0.0).get(velocity)
        if start is None or (start == start[0]).all() or (len(time) > 2 and time[1] > 1.5 * (time[2] - time[1])):
            notes.append("Left out time 0, which holds the initial conditions.")
            return time[1:]
    return time


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    flag = options.valid_flag()
    case, notes = openfoam_case.Case(path, (*options.given_names().values(), *(flag or ())[:1])), list[str]()
    case.require_readable()
    frames = _Frames(case)
    if not len(frames.time):
        raise UserError(f"{path} has no fields in its time folders. Run the solver first.")
    # The last folder may be half written, and the first may hold only initial conditions.
    typical = frames.time[len(frames.time) // 2]
    sample = frames.cells(typical)
    plane = vtk_mesh.plane(frames.mesh(typical), True, options, path)
    held = {names.split(name).name: name for name in sample}
    chosen = vtk_mesh.choose({name: a[0].size for name, a in sample.items()}, options, path, notes)
    if "velocity" not in chosen:
        raise vtk_mesh.no_velocity(sample, path)
    time = _without_start(frames, chosen["velocity"], notes)
    files.require_grid(1, len(time), path)
    if len(frames.readers) > 1:
        notes.append(f"{len(case.split & set(time))} of the times are not reconstructed, and come from the processors.")
    notes.append(
        ", ".join(f"{role} is {name}" for role, name in chosen.items() if role != "p")
        + f", at the cell centres of the {plane.name} plane."
    )
    unwanted = options.given_names().get("p") == "none"
    pressure = None if unwanted else _pressure(path, held, chosen, frames.centres, notes)
    marker = vtk_mesh.marker(list(sample), options, path)
    notes += [marker[1].note] if marker else []
    for reader in frames.readers.values():
        reader.keep_only({names.split(name).name for name in (*chosen.values(), *(marker or ())[:1])} | {"p_rgh", "T"})

    makers: dict[str, Callable[[Cells], NDArray]] = {
        "u": lambda cells: cells[chosen["velocity"]][:, plane.axes[0]],
        "v": lambda cells: cells[chosen["velocity"]][:, plane.axes[1]],
    }
    units = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s"}
    if "T" in chosen:
        makers["T"], units["T"] = (lambda cells: cells[chosen["T"]]), names.split(chosen["T"]).unit
    if pressure:
        makers["p"], units["p"] = pressure, names.split(chosen.get("p") or held["p_rgh"]).unit

    def read_frame(index: int) -> Cells:
        cells, frame = frames.cells(time[index]), {}
        for name, make in makers.items():
            with contextlib.suppress(KeyError):  # a time folder without this field
                bad = marker[1].bad(cells[marker[0]]) if marker and marker[1].bad else False
                frame[name] = np.where(bad, np.nan, make(cells))[plane.kept]
        return frame

    return Part(dict.fromkeys(makers, plane.places), len(time), read_frame, time, units, notes)
