"""VTK image data (.vti), one frame a file, as Palabos writes it."""

import contextlib
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.readers.common import limits
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import vtk_library
from t2f_jax.readers.flows.part import FIELDS, Part, pick


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    reader = vtk_library.module("vtkIOXML").vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    with vtk_library.checked(path, "VTK image data"):
        reader.UpdateInformation()
    pipeline = vtk_library.module("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline
    extent = reader.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT())
    counts = [high - low + 1 for low, high in zip(extent[::2], extent[1::2], strict=True)]
    limits.require_grid(math.prod(counts), 1, path)
    with vtk_library.checked(path, "VTK image data"):
        reader.Update()

    image = reader.GetOutput()
    on_cells = image.GetPointData().GetNumberOfArrays() == 0
    data = image.GetCellData() if on_cells else image.GetPointData()
    counts = [max(1, count - on_cells) for count in counts]
    axes = [
        origin + step * (low + np.arange(count) + on_cells / 2)
        for origin, step, low, count in zip(image.GetOrigin(), image.GetSpacing(), extent[::2], counts, strict=True)
    ]
    held = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    chosen = vtk_library.choose({a.GetName(): a.GetNumberOfComponents() for a in held if a}, options, path)
    first, second, normal = vtk_library.plane(counts, options, path)
    layer = pick("xyz"[normal], counts[normal], options.selection(), path)

    frame: dict[str, NDArray] = {}
    for role, name in chosen.items():
        values = vtk_library.to_numpy(data.GetArray(name)).reshape(*counts[::-1], -1).take(layer, 2 - normal)
        if role == "velocity":
            frame["u"], frame["v"] = (values[..., i] for i in ((first, second) if values.shape[-1] == 3 else (0, 1)))
        else:
            frame[role] = values[..., 0]
    stamp = image.GetFieldData().GetArray("TimeValue")
    return Part(
        axes[second],
        axes[first],
        tuple(name for name in FIELDS if name in frame),
        1,
        lambda _: frame,
        time=vtk_library.to_numpy(stamp)[:1] if stamp else None,
        notes=[", ".join(f"{role} is {name}" for role, name in chosen.items()) + "."],
        iteration_time=image.GetSpacing()[first] == 1,
    )
