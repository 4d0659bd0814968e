"""MATLAB files: named arrays, also in structs, and cell or struct arrays that hold one frame an element."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from t2f_jax.io.fields.arrays import axes, search
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import matlab_variables, pivlab
from t2f_jax.io.fields.formats.matlab_variables import Cells, Value
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing.names import Label
from t2f_jax.io.parsing.options import ImportOptions


def _column(structs: list[Value], field: str) -> Cells:
    """One field of a cell array of structs."""
    return Cells((len(structs), 1), lambda index: s.get(field) if isinstance(s := structs[index[0]], Mapping) else None)


def _members(variables: Mapping[str, Value], path: Path, options: ImportOptions, prefix: str = "") -> Iterator[Array]:
    """The numeric arrays at any depth, named struct/field."""
    for name, value in variables.items():
        label = Label(prefix + name)
        if isinstance(value, Array):
            yield Array(label, value.shape, value.fetch)
        elif isinstance(value, Mapping):
            yield from _members(value, path, options, f"{prefix}{name}/")
        elif isinstance(value, Cells) and min(value.shape, default=1) == 1:
            elements = [value.frame(index) for index in range(value.size)]
            if first := next((element for element in elements if isinstance(element, Mapping)), None):
                fields = {field: _column(elements, field) for field in first}
                yield from _members(fields, path, options, f"{prefix}{name}/")
            given = [options.given_names().get(role) for role in "xyz"]
            fixed = name in given or any(axes.rank(label, role) is not None for role in "xyz")
            if array := matlab_variables.frames(label, elements, path, fixed):
                yield array


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    variables = matlab_variables.load(path, stack)
    if pivlab_part := pivlab.read(variables, path, options):
        return pivlab_part
    return search.assemble(list(_members(variables, path, options)), path, options)
