"""PIVlab's MATLAB files: its export of one or all frames, and its saved sessions."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import matlab_variables
from t2f_jax.io.fields.formats.matlab_variables import Cells, Value
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import FLOW, ImportOptions

# The rows of a session's resultslist, by the names that they have in an export.
_ROWS = ("x", "y", "u_original", "v_original", "typevector_original", "", "u_filtered", "v_filtered",
         "typevector_filtered", "u_smoothed", "v_smoothed")  # fmt: skip
Results = dict[str, list[Value]]


def _number(variables: Mapping[str, Value], *keys: str, default: float) -> float:
    array = next((variables[key] for key in keys if isinstance(variables.get(key), Array)), None)
    return default if array is None else float(array.whole().flat[0])


def _scale(elements: list[Value], scale: float, shift: float = 0.0) -> list[Value]:
    def changed(array: Array) -> Array:
        return Array(array.label, array.shape, lambda index: array.read(index) * scale + shift)

    return [changed(element) if isinstance(element, Array) else None for element in elements]


def _session(variables: Mapping[str, Value], calibration: tuple[float, float, float]) -> Results:
    """It keeps pixels and pixels a frame. A negative factor of a component says that its axis is reversed."""
    table, (per_pixel, *per_shift) = variables["resultslist"], calibration
    rows, count = table.shape
    results = {name: [table.get((row, i)) for i in range(count)] for row, name in enumerate(_ROWS[:rows]) if name}
    image = variables.get("size_of_the_image")
    sizes = image.whole()[1::-1] if isinstance(image, Array) else (0.0, 0.0)
    for axis, component, factor, size in zip("xy", "uv", per_shift, sizes, strict=True):
        shift = (size * per_pixel if factor < 0 else 0) - _number(variables, f"offset_{axis}_true", default=0)
        results[axis] = _scale(results[axis], np.sign(factor) * per_pixel, shift)
        results |= {name: _scale(results[name], factor) for name in results if name.startswith(f"{component}_")}
    return results


def _export_results(variables: Mapping[str, Value]) -> Results:
    values = {name: variables[name] for name in variables if name in _ROWS or name.endswith("_component")}
    return {name: [v.frame(i) for i in range(v.size)] if isinstance(v, Cells) else [v] for name, v in values.items()}


def _units(variables: Mapping[str, Value], calibration: tuple[float, float, float]) -> tuple[str, str]:
    stated = variables.get("units")
    if isinstance(stated, str) and len(both := re.findall(r"\[(.+?)\]", stated)) == 2:
        return both[0], both[1]
    if calibration[0] == 1 and abs(calibration[1]) == 1:
        return "px", "px/frame"
    return "m", "m/frame" if _number(variables, "displacement_only", default=0) else "m/s"


def read(variables: Mapping[str, Value], path: Path, options: ImportOptions) -> Part | None:
    """None if the variables are not PIVlab's."""
    variables = variables["pivlab_data"] if isinstance(variables.get("pivlab_data"), Mapping) else variables
    held = set(variables)
    if "resultslist" not in held and not {"x", "y", "u_original", "v_original"} <= held:
        return None
    per_pixel = _number(variables, "calxy", default=1)
    calibration = (
        per_pixel,
        _number(variables, "calu", "caluv", default=1),
        _number(variables, "calv", "caluv", default=1),
    )
    analysed = isinstance(variables.get("resultslist"), Cells) and variables["resultslist"].shape[0] >= 5
    results = (
        _session(variables, calibration) if analysed else {} if "resultslist" in held else _export_results(variables)
    )
    if not any(results.get("u_original", ())):
        raise UserError(f"{path} is a PIVlab file without vectors. Analyse the images in PIVlab, and save it again.")
    count = len(results["u_original"])
    filtered = [frame is not None for frame in results.get("u_filtered", [None] * count)]
    for name in ("u", "v", "typevector"):
        if (original := results.get(f"{name}_original")) is not None:
            better = results.get(f"{name}_filtered", original)
            results[name] = [(b if use else None) or a for a, b, use in zip(original, better, filtered, strict=True)]
    length, speed = _units(variables, calibration)
    arrays = [
        matlab_variables.frames(
            Label(name, {"x": length, "y": length, "u": speed, "v": speed}.get(name[0], "")),
            elements,
            path,
            name in ("x", "y"),
        )
        for name, elements in results.items()
    ]
    part = search.assemble([array for array in arrays if array], path, options)
    if "u" not in options.given_names():
        which = "u_filtered" if all(filtered) else "u_filtered, or else u_original," if any(filtered) else "u_original"
        part.notes.append(
            f"u is PIVlab's {which} and v likewise; {FLOW}variables=u=u_smoothed,v=v_smoothed names others."
        )
    y: NDArray = next(filter(None, results["y"])).whole()
    part.senses["y"] = "image" if y.flat[-1] > y.flat[0] else "up"
    return part
