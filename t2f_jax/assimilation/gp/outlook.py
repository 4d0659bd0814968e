"""What a plan for more readings needs of the process."""

import math

from numpy.typing import NDArray

from t2f_jax.assimilation.gp.fit import HOUR, Fit
from t2f_jax.assimilation.interface import Assimilator, Outlook
from t2f_jax.assimilation.outlook import from_error_bars

TIDAL_STEP = 2.5 * HOUR


def outlook(process: Assimilator, fit: Fit, times: NDArray, position: NDArray, read: list[int]) -> Outlook:
    """Its own error bars, correlated over the size of the velocity's structures."""
    return from_error_bars(process, times, position, read, fit.length, TIDAL_STEP if fit.is_tidal else math.inf)
