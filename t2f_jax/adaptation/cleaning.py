"""The readings to adapt on. They are screened against one another, since the old flow no longer bounds them."""

import numpy as np
from scipy import ndimage

from t2f_jax.base.errors import UserError
from t2f_jax.estimation.belief import Readings
from t2f_jax.estimation.record import screening
from t2f_jax.estimation.record.prior import Prior

FEWEST = 20  # readings on each side of the split
SHORTEST = 8  # frames of the record that the log must span
STRONGEST = 20.0  # the readings' typical size over the largest in the old flow, from which their units are doubted


def _spikes(readings: Readings) -> np.ndarray:
    """Further from the median of its neighbours along the track than nearly all readings are from one another."""
    found = np.zeros(readings.values.shape, bool)
    order = np.argsort(readings.vehicle, kind="stable")
    for flags, values in zip(found.T, readings.values.T, strict=True):
        if len(rows := order[np.isfinite(values[order])]):
            low, high = np.quantile(values[rows], [0.02, 0.98])
            flags[rows] = np.abs(values[rows] - ndimage.median_filter(values[rows], 5)) > (1.5 * (high - low) or np.inf)
    return found


def cleaned(prior: Prior, readings: Readings, held_out: float) -> tuple[Readings, list[str]]:
    """The usable readings in order of time, and a sentence for each kind that is left out."""
    readings = readings.take(np.lexsort((readings.vehicle, readings.time)))
    values = np.where(np.arange(readings.values.shape[1]) < len(prior.channels), readings.values, np.nan)
    inside = screening.in_fluid(prior, readings.position - prior.grid.corner)
    readings = readings._replace(values=values).take(inside)
    stuck, spikes = screening.stuck(readings, prior.memory * prior.dt), _spikes(readings)
    readings = readings._replace(values=np.where(stuck | spikes, np.nan, readings.values))
    readings = readings.take(np.isfinite(readings.values).any(1))
    counts = {
        "lie where the record has no data": np.sum(~inside),
        "come from a stuck sensor": stuck.any(1).sum(),
        "are spikes": spikes.any(1).sum(),
    }
    cautions = [f"{count} readings {what}, and are not used." for what, count in counts.items() if count]

    needed, span = SHORTEST * prior.dt, np.ptp(readings.time) if len(readings.time) else 0.0
    early = np.sum(readings.time < np.quantile(readings.time, 1 - held_out, method="higher")) if span else 0
    if min(early, len(readings.time) - early) < FEWEST or span < needed:
        raise UserError(
            f"The tracks hold {len(readings.time)} usable readings over {span:.4g} time units, too few to adapt on and "
            f"to judge the result. {' '.join([*cautions, ''])}Give at least {2 * FEWEST} readings over {needed:.4g}."
        )
    for name, column, mean, largest in zip(prior.channels, readings.values.T, prior.mean, prior.largest, strict=False):
        known = column[np.isfinite(column)]
        if len(known) and np.median(np.abs(known - mean.mean())) > STRONGEST * max(largest, mean.std()):
            raise UserError(
                f"The tracks' {name} is typically {np.median(np.abs(known)):.3g}, far beyond anything in the old flow. "
                "Check its unit, and state it with --track_units."
            )
    return readings, cautions
