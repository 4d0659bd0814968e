"""Zarr 2 and 3, as a folder or a zip archive, with or without xarray's names for the dimensions."""

import base64
import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.arrays import frames, search, times
from t2f_jax.io.fields.arrays.axes import Array
from t2f_jax.io.fields.formats import hdf5_storage
from t2f_jax.io.fields.part import Part
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.options import FLOW, ArchiveOptions, ImportOptions

_SLAB_BYTES = 2**28


def _attributes(stored: Any) -> dict[str, Any]:
    """xarray keeps the fill value in the array's own field in version 2, and spelled in base 64 in version 3."""
    attrs = dict(stored.attrs)
    if isinstance(attrs.get("_FillValue"), str):
        with contextlib.suppress(ValueError):
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")
    if "_ARRAY_DIMENSIONS" in attrs and stored.fill_value:
        attrs.setdefault("_FillValue", stored.fill_value)
    return attrs


def _array(name: str, stored: Any, dims: tuple[str, ...] | None, path: Path, notes: list[str], whole: bool) -> Array:
    """`whole` says that all of it will be read."""
    attrs = _attributes(stored)

    @functools.cache
    def look() -> None:
        """A chunk that is not there reads as the fill value. Zarr also leaves out chunks that hold only that."""
        size, fill = math.prod(stored.chunks) * stored.dtype.itemsize, stored.fill_value
        files.require(size, files.ARRAY_BYTES, f"{name} in {path} has chunks of {{}} bytes", "Write smaller ones.")
        marked = fill is not None and stored.dtype.kind != "M" and np.isnan(frames.unpack(np.array(fill), attrs))
        if stored.ndim < 2 or (marked and (stored.nbytes <= hdf5_storage.LARGE or not whole)):
            return
        written, declared = stored.nchunks_initialized, stored.nchunks
        lack = f"{name} in {path} has only {written:,} of its {declared:,} chunks"
        if (fill is None and written < declared) or (stored.nbytes > hdf5_storage.LARGE and written < declared / 100):
            raise UserError(f"{lack}, so the store is hollow or incomplete. Copy or write it again.")
        if written < declared and not marked:
            notes.append(f"Warning: {lack}. The rest read as {fill}; if they were lost, give {FLOW}missing={fill}.")

    @functools.lru_cache(maxsize=2)
    def slab(bounds: tuple[tuple[int, int], ...]) -> NDArray:
        return np.asarray(stored[tuple(slice(*pair) for pair in bounds)])

    def fetch(index: tuple) -> NDArray:
        """A chunk is inflated whole, so all the frames in it are kept until the next is needed."""
        look()
        bounds = tuple(
            at.indices(size)[:2] if isinstance(at, slice) else (at - at % chunk, min(size, at - at % chunk + chunk))
            for at, size, chunk in zip(index, stored.shape, stored.chunks, strict=True)
        )
        if math.prod(high - low for low, high in bounds) * stored.dtype.itemsize > _SLAB_BYTES:
            values = stored[index]
        else:
            within = (
                np.s_[:] if isinstance(at, slice) else at - low for at, (low, _) in zip(index, bounds, strict=True)
            )
            values = slab(bounds)[tuple(within)]
        return values if stored.dtype.kind == "M" else frames.unpack(values, attrs)

    return Array.from_attributes(name, stored.shape, fetch, dims, attrs)


def _arrays(members: dict[str, Any], path: Path, notes: list[str], whole: bool) -> Iterator[Array]:
    for name, stored in sorted(members.items()):
        if not hasattr(stored, "dtype"):
            continue
        named = stored.attrs.get("_ARRAY_DIMENSIONS", getattr(stored.metadata, "dimension_names", None))
        dims = tuple(named) if named is not None and all(named) else None if stored.ndim else ()
        if stored.dtype.kind in "fiubM" or "grid_mapping_name" in stored.attrs:
            yield _array(name, stored, dims, path, notes, whole)
        elif dims and times.may_be_text(name, stored.shape):
            yield from times.from_text(name, stored[...], dims)


def read(path: Path, options: ImportOptions, stack: contextlib.ExitStack) -> Part:
    zarr = files.library("zarr", "Zarr stores")
    store = path if path.is_dir() else stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
    notes: list[str] = []
    whole = not isinstance(options, ArchiveOptions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about stray files, and features that are not yet in the specification
        # A consolidated list of the arrays may be out of date.
        root = zarr.open(store, mode="r", use_consolidated=False)
        members = [("velocity", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
        arrays = list(_arrays(dict(members), path, notes, whole))
        part = search.assemble(arrays, path, options, dict(root.attrs))
    if part.count and whole:
        part.read(0)
    part.notes += notes
    return part
