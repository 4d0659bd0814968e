"""From any of VTK's data sets to the fields in one plane. The library is optional, and only logs its errors."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import axes, masks
from t2f_jax.io.fields.geometry import rectilinear
from t2f_jax.io.fields.part import Places, pick
from t2f_jax.io.parsing import files, names
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions


def module(name: str) -> Any:
    return files.library(f"vtkmodules.{name}", "OpenFOAM cases and VTK files", "vtk")


def to_numpy(array: Any) -> NDArray:
    return module("util.numpy_support").vtk_to_numpy(array).astype(float)


@contextlib.contextmanager
def catch_errors(path: Path, kind: str) -> Iterator[None]:
    """Raises what VTK logs as an error within the block."""
    core = module("vtkCommonCore")
    before, log = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
    # The reader of legacy files only warns of one that ends early.
    if error := re.search(r"(?:ERROR: .*\n|\n(?=.*Error reading))(?:.*?\(0x\w+\): )?(.*)", log.GetOutput()):
        raise files.damaged(path, kind, error[1].replace(f"{path.absolute()}/", ""))


@dataclasses.dataclass(frozen=True)
class Plane:
    """`axes` are the indices of its two directions, and `kept` those of its points or cells, in `places`' layout."""

    places: Places
    axes: tuple[int, int]
    kept: NDArray

    @property
    def name(self) -> str:
        return "-".join("xyz"[axis] for axis in self.axes)


def columns(data: Any) -> dict[str, NDArray]:
    """The numeric arrays of point or cell data, each as (n, components)."""
    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {a.GetName(): to_numpy(a).reshape(-1, a.GetNumberOfComponents()) for a in arrays if a and a.GetName()}


def choose(components: dict[str, int], options: ImportOptions, path: Path, notes: list[str]) -> dict[str, str]:
    """The arrays that hold the velocity or its components, T and p, given each array's number of components."""
    given, chosen = options.given_names(), {}
    speeds = axes.magnitudes([name for name, count in components.items() if count == 1]) - set(given.values())
    components = {name: count for name, count in components.items() if name not in speeds}
    for role in ("velocity", "u", "v", "w", "T", "p"):
        if (role == "velocity" and "u" in given) or (role in "uvw" and "velocity" in chosen):
            continue
        pool = [name for name, count in components.items() if (count in (2, 3)) == (role == "velocity")]
        if (index := axes.find(role, [Label(names.split(n).name) for n in pool], given.get(role), path)) is not None:
            chosen[role] = pool[index]
            notes += [] if role in (*given, "w") else axes.other_choices(role, pool[index], [*map(Label, pool)])
    return chosen


def no_velocity(held: dict[str, Any], path: Path) -> UserError:
    return UserError(
        f"{path} has no velocity under a known name; it has {names.listing(held)}. Give {FLOW}variables=velocity=NAME."
    )


def marker(held: list[str], options: ImportOptions, path: Path) -> tuple[str, masks.Rule] | None:
    """The array that marks good values, such as ParaView's for the points that a resampling found in the mesh."""
    if given := masks.user_rule([Label(names.split(name).name) for name in held], path, options):
        return held[given[0]], given[1]
    known = [name for name in held if names.key(name) in masks.GOOD_IF_POSITIVE and options.missing != "none"]
    return (known[0], masks.positive(known[0])) if known else None


def _normal(layers: list[int], options: ImportOptions, path: Path) -> tuple[tuple[int, int], int, int]:
    """The plane's axes, its normal and its layer, given the number of layers along x, y and z."""
    selection = options.selection()
    if list(selection) not in ([], ["x"], ["y"], ["z"]):
        raise UserError(f"{FLOW}select for {path} takes one of x, y and z, as in z=0.")
    normal = "xyz".index(next(iter(selection))) if selection else next((i for i in (2, 1, 0) if layers[i] == 1), 2)
    first, second = (axis for axis in range(3) if axis != normal)
    return (first, second), normal, pick("xyz"[normal], layers[normal], selection, path)


def _node_axes(data: Any) -> list[NDArray] | None:
    if data.IsA("vtkRectilinearGrid"):
        return [to_numpy(axis) for axis in (data.GetXCoordinates(), data.GetYCoordinates(), data.GetZCoordinates())]
    if not (data.IsA("vtkImageData") and data.GetDirectionMatrix().IsIdentity()):
        return None
    spans = zip(data.GetOrigin(), data.GetSpacing(), data.GetExtent()[::2], data.GetExtent()[1::2], strict=True)
    return [origin + step * np.arange(low, high + 1) for origin, step, low, high in spans]


def _apply_filter(library: str, name: str, data: Any, **settings: Any) -> Any:
    algorithm = getattr(module(library), name)()
    algorithm.SetInputData(data)
    for setting, value in settings.items():
        getattr(algorithm, f"Set{setting}")(value)
    algorithm.Update()
    return algorithm.GetOutput()


def centres(data: Any) -> NDArray:
    return to_numpy(_apply_filter("vtkFiltersCore", "vtkCellCenters", data, CopyArrays=False).GetPoints().GetData())


def _triangles(data: Any, axes: tuple[int, int], normal: int, height: float) -> Places | None:
    """Those of a flat mesh, or of a cut through one that has a thickness. None for a cloud of points."""
    bare = data.NewInstance()
    bare.CopyStructure(data)
    low, high = data.GetBounds()[2 * normal : 2 * normal + 2]
    if data.GetNumberOfCells() and data.GetCell(0).GetCellDimension() == 3:
        plane = module("vtkCommonDataModel").vtkPlane()
        plane.SetNormal(*np.eye(3)[normal])
        plane.SetOrigin(*np.eye(3)[normal] * np.clip(height, low + 1e-3 * (high - low), high - 1e-3 * (high - low)))
        bare = _apply_filter("vtkFiltersCore", "vtkCutter", bare, CutFunction=plane)
    # As it is, a structured grid gives triangles only in the x-y plane.
    bare = _apply_filter("vtkFiltersCore", "vtkAppendFilter", bare) if bare.IsA("vtkStructuredGrid") else bare
    mesh = _apply_filter("vtkFiltersGeneral", "vtkDataSetTriangleFilter", bare)
    if not mesh.GetNumberOfCells():
        return None
    offsets, nodes = (
        to_numpy(a).astype(int) for a in (mesh.GetCells().GetOffsetsArray(), mesh.GetCells().GetConnectivityArray())
    )
    corners = nodes[offsets[:-1][np.diff(offsets) == 3, None] + np.arange(3)]
    x, y = to_numpy(mesh.GetPoints().GetData())[:, axes].T
    return Places("points", x, y, corners) if len(corners) else None


def plane(data: Any, on_cells: bool, options: ImportOptions, path: Path) -> Plane:
    files.require_grid(max(data.GetNumberOfPoints(), data.GetNumberOfCells()), 1, path)
    if lines := _node_axes(data):
        lines = [(line[1:] + line[:-1]) / 2 if on_cells and len(line) > 1 else line for line in lines]
        counts = [len(line) for line in lines]
        axes, normal, layer = _normal(counts, options, path)
        kept = np.asarray(np.arange(np.prod(counts)).reshape(counts[::-1]).take(layer, 2 - normal))
        return Plane(Places("axes", lines[axes[0]], lines[axes[1]]), axes, kept)
    positions = centres(data) if on_cells else to_numpy(data.GetPoints().GetData())
    if not np.isfinite(positions).all():
        raise UserError(f"{path} has points without a position. Remove them, or export it again.")
    thickness = np.diff(np.reshape(data.GetBounds(), (3, 2))).ravel()
    rounding = 2e-7 * abs(positions).max()  # a slice in single precision is not quite flat
    layers = [rectilinear.levels(positions[:, axis], max(1e-4 * thickness[axis], rounding)) for axis in range(3)]
    counts = [len(heights) for heights, _ in layers]
    if not options.selection() and min(counts) > np.sqrt(len(positions)):
        raise UserError(f"{path} is a 3D mesh without layers, or a tilted plane. Export a slice along two axes.")
    axes, normal, layer = _normal(counts, options, path)
    heights, layer_of = layers[normal]
    kept = np.flatnonzero(layer_of == layer)
    if len(kept) < max(4, len(positions) / (2 * len(heights))):
        raise UserError(f"{path} has no layers of cells along {'xyz'[normal]}. Sample a plane and import that.")
    x, y = positions[kept][:, axes].T
    mesh = _triangles(data, axes, normal, heights[layer])
    own = mesh is not None and np.array_equal(mesh.x, x) and np.array_equal(mesh.y, y)
    return Plane(mesh if mesh and own else Places("points", x, y, outline=mesh), axes, kept)
