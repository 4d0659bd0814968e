"""MATLAB files: named arrays, also in structs, and cell or struct arrays that hold one frame an element."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import arrays, roles, workspace
from t2f_jax.readers.flows.axes import Array
from t2f_jax.readers.flows.formats import pivlab
from t2f_jax.readers.flows.part import Part
from t2f_jax.readers.flows.workspace import Cells, Value


def _members(variables: Mapping[str, Value], path: Path, options: ImportOptions, prefix: str = "") -> Iterator[Array]:
    """The numeric arrays at any depth, named struct/field."""
    for name, value in variables.items():
        label = Label(prefix + name)
        if isinstance(value, Array):
            yield Array(label, value.shape, value.fetch)
        elif isinstance(value, Mapping):
            yield from _members(value, path, options, f"{prefix}{name}/")
        elif isinstance(value, Cells) and min(value.shape, default=1) == 1:
            given = [options.given_names().get(role) for role in "xyz"]
            fixed = name in given or any(roles.rank(label, role) is not None for role in "xyz")
            if array := workspace.frames(label, [value.frame(index) for index in range(value.size)], path, fixed):
                yield array


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    variables = workspace.load(path, stack)
    if found := pivlab.read(variables, path, options):
        return found
    return arrays.assemble(list(_members(variables, path, options)), path, options)
