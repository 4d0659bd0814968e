"""Rounding and compressing the fields of a record, each frame as one chunk of HDF5's shuffle and deflate filters.

Every HDF5 library has those two filters, and the values stay float32, so other programs read the file as any other.
The chunks are coded here because HDF5's own zlib is several times slower.
"""

import math
from typing import Any

import deflate
import h5py
import numpy as np
from isal import isal_zlib
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.base import storage

SIZE_SHARE = 1 / 3  # of the plain size, for a check of the free space
FINEST = 2.0**-100  # for a uniform field


def rounded(field: Float[NDArray, "y x"], tolerance: float) -> Float[NDArray, "y x"]:
    """To multiples of a power of two, with an error of at most `tolerance` times the field's standard deviation."""
    field = np.asarray(field, np.float32)
    known = np.isfinite(field)
    spread = float(np.std(field if known.all() else field[known])) if known.any() else 0.0
    if not 2 * tolerance * spread > FINEST:
        return field
    step = np.float32(2.0 ** math.floor(math.log2(2 * tolerance * spread)))
    return np.rint(field / step) * step + np.float32(0)  # the sum turns -0 into 0


def packed(field: Float[NDArray, "y x"], tolerance: float) -> bytes:
    words = np.ascontiguousarray(rounded(field, tolerance), "<f4")
    return isal_zlib.compress(words.view(np.uint8).reshape(-1, 4).T.tobytes(), 2)


def filters(shape: tuple[int, int, int]) -> dict[str, Any]:
    """For `create_dataset`."""
    return {"dtype": "<f4", "chunks": (1, *shape[1:]), **storage.LOSSLESS}


def is_packed(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    pipeline = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
    whole_frames = dataset.chunks == (1, *dataset.shape[1:]) and dataset.dtype == "<f4"
    return whole_frames and pipeline == [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]


def read(dataset: h5py.Dataset, frames: range, out: Float[NDArray, "frame y x"]) -> None:
    """Of a dataset that `is_packed`. A chunk that fails its checksum raises OSError, as it does in h5py."""
    for index, frame in zip(frames, out, strict=True):
        skipped, chunk = dataset.id.read_direct_chunk((index, 0, 0))
        if skipped:  # another program wrote it, and left out a filter
            frame[:] = dataset[index]
            continue
        try:
            planes = np.frombuffer(deflate.zlib_decompress(chunk, frame.nbytes), np.uint8).reshape(4, -1)
        except deflate.DeflateError:
            raise OSError(f"frame {index} of {dataset.name[1:]} cannot be unpacked") from None
        words = frame.reshape(-1).view(np.uint32)
        words[:] = planes[3]
        for plane in planes[2::-1]:
            words <<= 8
            words |= plane
