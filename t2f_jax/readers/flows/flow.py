"""Opening a user's flow, whatever its format."""

import contextlib
from collections.abc import Iterator

from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows import inputs
from t2f_jax.readers.flows.inputs import input_files
from t2f_jax.readers.flows.normalise import Flow
from t2f_jax.readers.flows.series import Series

__all__ = ["Flow", "input_files", "open_flow"]


@contextlib.contextmanager
def open_flow(pattern: str, options: ImportOptions) -> Iterator[Flow]:
    """The record that a file, folder or glob holds. Nothing is written."""
    with contextlib.closing(Series(inputs.sources(pattern), options, [])) as series:
        series.scan()
        yield Flow(series, options)
