"""OpenFOAM cases, ASCII or binary, whole or decomposed, through VTK's reader."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import limits, names
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.flows import points, vtk_library
from t2f_jax.readers.flows.part import FIELDS, Part, pick

KIND = "an OpenFOAM case"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
Cells = dict[str, NDArray]


def is_case(folder: Path) -> bool:
    return (folder / "system" / "controlDict").is_file() or (folder / "constant" / "polyMesh").is_dir()


def _time_folders(folder: Path) -> list[Path]:
    return [child for child in folder.iterdir() if child.is_dir() and re.fullmatch(_NUMBER, child.name)]


def _is_decomposed(case: Path) -> bool:
    first = case / "processor0"
    return first.is_dir() and len(_time_folders(first)) > len(_time_folders(case))


def case_files(case: Path) -> list[Path]:
    folders = [case / "constant", case / "system"]
    folders += case.glob("processor[0-9]*") if _is_decomposed(case) else _time_folders(case)
    return sorted(path for folder in folders for path in folder.rglob("*") if path.is_file())


def _constant(case: Path, files: tuple[str, ...], key: str) -> NDArray | None:
    """The numbers of an entry such as `beta [0 0 0 -1 0 0 0] 3e-3;`. Macros are not expanded."""
    for path in (case / "constant" / name for name in files):
        if path.is_file():
            text = re.sub(r"/\*.*?\*/|//[^\n]*|\[[^\]]*\]", " ", path.read_text("latin-1"), flags=re.DOTALL)
            if entry := re.search(rf"(?<![\w$]){key}\s+(?:{key}\s+)?\(?((?:\s*{_NUMBER}(?![\d.]))+)\s*\)?\s*;", text):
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


class _Case:
    def __init__(self, path: Path) -> None:
        self.path = path
        if _is_decomposed(path):
            self.reader = vtk_library.module("vtkIOParallel").vtkPOpenFOAMReader()
            self.reader.SetCaseType(0)
        else:
            self.reader = vtk_library.module("vtkIOGeometry").vtkOpenFOAMReader()
        self.reader.SetFileName(str(path.absolute() / "case.foam"))  # only its folder is used
        self.reader.CreateCellToPointOff()
        self.reader.AddDimensionsToArrayNamesOn()
        self.reader.SkipZeroTimeOff()
        with vtk_library.checked(path, KIND):
            self.reader.UpdateInformation()
        times = self.reader.GetTimeValues()
        self.time = vtk_library.to_numpy(times) if times else np.empty(0)

    def mesh(self, time: float) -> Any:
        with vtk_library.checked(self.path, KIND):
            self.reader.UpdateTimeStep(time)
        output = self.reader.GetOutput()
        mesh = output.GetBlock(0) if output.GetNumberOfBlocks() else None
        if mesh is None or not mesh.IsA("vtkUnstructuredGrid") or not mesh.GetNumberOfCells():
            raise UserError(f"{self.path} has no mesh in constant/polyMesh. Run blockMesh, or copy the mesh.")
        return mesh

    def cells(self, time: float) -> Cells:
        data = self.mesh(time).GetCellData()
        found = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
        return {array.GetName(): vtk_library.to_numpy(array) for array in found}

    def keep_only(self, wanted: set[str]) -> None:
        for index in range(self.reader.GetNumberOfCellArrays()):
            name = self.reader.GetCellArrayName(index)
            self.reader.SetCellArrayStatus(name, name in wanted)


def _centres(mesh: Any) -> NDArray:
    centres = vtk_library.module("vtkFiltersCore").vtkCellCenters()
    centres.SetInputData(mesh)
    centres.Update()
    return vtk_library.to_numpy(centres.GetOutput().GetPoints().GetData())


def _inside(mesh: Any, positions: NDArray) -> NDArray:
    cloud, probe = (
        vtk_library.module("vtkCommonCore").vtkPoints(),
        vtk_library.module("vtkFiltersCore").vtkProbeFilter(),
    )
    cloud.SetData(vtk_library.module("util.numpy_support").numpy_to_vtk(positions, deep=True))
    targets = vtk_library.module("vtkCommonDataModel").vtkPolyData()
    targets.SetPoints(cloud)
    probe.SetInputData(targets)
    probe.SetSourceData(mesh)
    probe.Update()
    return vtk_library.to_numpy(probe.GetOutput().GetPointData().GetArray("vtkValidPointMask")) > 0


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    if not _is_decomposed(path) and not _time_folders(path):
        raise UserError(f"{path} has no time folders. Run the solver first.")
    if any(path.glob("[0-9]*/polyMesh/points*")):
        raise UserError(f"{path} has a moving mesh. Sample it on a fixed grid and import that.")
    case, notes = _Case(path), []
    time = case.time
    if not len(time):
        raise UserError(f"{path} has no fields in its time folders. Run the solver first.")
    # The last folder may be half written, and the first may hold only initial conditions.
    typical = time[len(time) // 2]
    sample = case.cells(typical)
    held = {names.split(name).name: name for name in sample}
    chosen = vtk_library.choose({name: a[0].size for name, a in sample.items()}, options, path)
    if "velocity" not in chosen:
        raise UserError(f"{path}: name the vector field of the velocity with {FLOW}variables=velocity=NAME.")
    if len(time) > 1 and time[0] == 0:
        start = case.cells(0.0).get(chosen["velocity"])
        if start is None or (start == start[0]).all() or (len(time) > 2 and time[1] > 1.5 * (time[2] - time[1])):
            time = time[1:]
            notes.append("Left out time 0, which holds the initial conditions.")

    mesh = case.mesh(typical)
    limits.require_grid(mesh.GetNumberOfCells(), len(time), path)
    centres = _centres(mesh)
    thickness = np.diff(np.reshape(mesh.GetBounds(), (3, 2))).ravel()
    layers = [points.levels(centres[:, axis], 1e-4 * thickness[axis]) for axis in range(3)]
    first, second, normal = vtk_library.plane([len(found) for found, _ in layers], options, path)
    heights, layer_of = layers[normal]
    layer = pick("xyz"[normal], len(heights), options.selection(), path)
    kept = layer_of == layer
    if kept.sum() < len(kept) / (2 * len(heights)) or kept.sum() < 4:
        raise UserError(f"{path} has no layers of cells along {'xyz'[normal]}. Sample a plane and import that.")
    grid = points.gridding(
        centres[kept, first],
        centres[kept, second],
        options.columns,
        path,
        lambda targets: _inside(mesh, np.insert(targets, normal, heights[layer], axis=1)),
    )
    notes.append(
        ", ".join(f"{role} is {name}" for role, name in chosen.items() if role != "p")
        + f", at the cell centres of the {'xyz'[first]}-{'xyz'[second]} plane."
    )
    unwanted = options.given_names().get("p") == "none"
    pressure = None if unwanted else _pressure(path, held, chosen, centres, notes)
    case.keep_only({names.split(name).name for name in chosen.values()} | {"p_rgh", "T"})

    makers: dict[str, Callable[[Cells], NDArray]] = {
        "u": lambda cells: cells[chosen["velocity"]][:, first],
        "v": lambda cells: cells[chosen["velocity"]][:, second],
    }
    units = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s"}
    if "T" in chosen:
        makers["T"], units["T"] = (lambda cells: cells[chosen["T"]]), names.split(chosen["T"]).unit
    if pressure:
        makers["p"], units["p"] = pressure, names.split(chosen.get("p") or held["p_rgh"]).unit

    def read_frame(index: int) -> Cells:
        cells, frame = case.cells(time[index]), {}
        for name, make in makers.items():
            with contextlib.suppress(KeyError):  # a time folder without this field
                frame[name] = grid.apply(make(cells)[kept])
        return frame

    fields = tuple(name for name in FIELDS if name in makers)
    return Part(grid.y, grid.x, fields, len(time), read_frame, time, units, notes + grid.notes)
