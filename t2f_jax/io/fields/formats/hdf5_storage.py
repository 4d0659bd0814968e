"""HDF5 gives zeros for values that were never written, or that lie in a file which is not there. This refuses them."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files
from t2f_jax.io.parsing.options import FLOW

LARGE = 10**8  # bytes, beyond which it takes long to find that nothing but NaN is there


def _count_mapped(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> int:
    """How many values one source must give. Dedalus maps an unlimited count of writes."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return space.get_select_npoints()
    start, stride, count, block = np.array(space.get_regular_hyperslab(), float)
    room = np.subtract(shape, start)
    return int(np.prod(np.minimum(count, np.ceil(room / stride)) * np.minimum(block, room)))


def require_sources(dataset: h5py.Dataset, path: Path) -> None:
    absent = []
    for source in dataset.virtual_sources():
        name = Path(source.file_name)
        places = [path] if source.file_name == "." else [path.parent / name, path.parent / name.name, name]
        if not (piece := next(filter(Path.is_file, places), None)):
            absent.append(source.file_name)
            continue
        with files.reading(piece, "HDF5"), h5py.File(piece, "r") as file:
            held = file.get(source.dset_name)
            if held is None or held.size < _count_mapped(source.vspace, dataset.shape):
                absent.append(source.file_name)
    if absent:
        raise UserError(
            f"{path} is a virtual file: {dataset.name} lies in process files, and these are missing or incomplete: "
            f"{', '.join(absent[:5])}{' and more' * (len(absent) > 5)}. Copy them beside it, in their folder."
        )


def _chunk_starts(index: tuple, dataset: h5py.Dataset) -> list[range]:
    spans = (
        range(n)[i] if isinstance(i, slice) else range(i, i + 1) for i, n in zip(index, dataset.shape, strict=True)
    )
    return [range(span.start - span.start % c, span.stop, c) for span, c in zip(spans, dataset.chunks, strict=True)]


def guard(dataset: h5py.Dataset, path: Path, marked: bool) -> Callable[[tuple], None]:
    """Checks the dataset, and gives the check of one index. `marked` says that unwritten values read as missing."""
    if dataset.is_virtual:
        require_sources(dataset, path)
    if dataset.is_virtual or dataset.external or not dataset.size:
        return lambda index: None
    share = float(dataset.id.get_storage_size() > 0)
    if dataset.chunks:
        share = dataset.id.get_num_chunks() / math.prod(np.ceil(np.divide(dataset.shape, dataset.chunks)))
    hollow = UserError(
        f"{path} is hollow: {dataset.name} declares the shape {dataset.shape}, but only {share:.0%} of its values "
        f"were ever written. Let its writer finish, or keep the written frames with {FLOW}frames=START:STOP."
    )
    if (share < 0.01 and dataset.size * dataset.dtype.itemsize > LARGE and marked) or not (share or marked):
        raise hollow

    def check(index: tuple) -> None:
        if share < 1 and not marked:
            for start in itertools.product(*_chunk_starts(index, dataset)):
                if dataset.id.get_chunk_info_by_coord(start).byte_offset is None:
                    raise hollow

    return check
