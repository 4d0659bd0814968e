"""Opening a user's flow, whatever its format."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields import inputs
from t2f_jax.io.fields.normalise import Flow
from t2f_jax.io.fields.part import InMemory, Source
from t2f_jax.io.fields.series import Series
from t2f_jax.io.parsing.options import ImportOptions


def sources_of(source: object) -> Sequence[Source]:
    if isinstance(source, str | os.PathLike):
        return inputs.sources(os.fsdecode(source))
    import xarray as xr

    if not isinstance(source, xr.Dataset):
        raise UserError(f"A flow is a path, a glob or an xarray.Dataset, not a {type(source).__name__}.")
    return [InMemory(source)]


@contextlib.contextmanager
def open_flow(source: object, options: ImportOptions) -> Iterator[Flow]:
    """The record that a file, folder, glob or xarray.Dataset holds. Nothing is written."""
    with contextlib.closing(Series(sources_of(source), options, [])) as series:
        series.scan()
        yield Flow(series, options)
