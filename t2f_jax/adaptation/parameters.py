"""The parameters of the equations, from the roughness of the readings: which simulations are as rough as the log?

The roughness is taken to be linear in the logs of the parameters near the estimate. Each round simulates at the latest
estimate, until one simulation lies close to it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.adaptation import roughness, simulation
from t2f_jax.adaptation.roughness import Stretches
from t2f_jax.core.calibration import HALF_WIDTH
from t2f_jax.physics.solver.projection import Case

# By parameter: the standard deviation of its log before anything is read, and the first values tried, over the old.
# Lower values come first, since they need fewer cells.
SEARCHES = {"rayleigh": (3.0, (1 / 16, 1 / 4)), "reynolds": (1.5, (1 / 4, 1 / 2)), "prandtl": (1.0, (1.0, 2.0))}
# A simulation runs for as long as its grid affords, since a flow has calm and lively spells: for DURATIONS[0] with
# COSTLY cells across, and at most for DURATIONS[1]. It is read after the first SETTLING of that, or after LEAD.
DURATIONS, COSTLY, SETTLING, LEAD = (25.0, 100.0), 192, 0.25, 14.0
LAUNCHES, LONGEST = 24, 60.0  # of the vehicles' copies; and the time that the fewest may take
FEWEST_LAUNCHES = 4
MORE_ROUNDS = 3
CLOSE = 0.12  # in those standard deviations, as are the next two
NEAR = 0.3  # within which simulations count alike for the line
LONGEST_STEP = 0.8
# How far the two measures of roughness differ between states of one flow: in each channel, and in all together.
OWN, COMMON = (0.04, 0.1), (0.04, 0.1)


class Estimate(NamedTuple):
    value: float
    log_std: float  # the standard deviation of its log

    @property
    def interval(self) -> tuple[float, float]:
        """With a probability of 90%."""
        return self.value * math.exp(-HALF_WIDTH * self.log_std), self.value * math.exp(HALF_WIDTH * self.log_std)


def is_usable(log: Stretches) -> bool:
    return FEWEST_LAUNCHES * roughness.STEPS * log.step <= LONGEST and bool(
        np.isfinite(roughness.roughness(log.values)).any()
    )


def simulate_roughness(case: Case, start: NDArray, log: Stretches, random: np.random.Generator) -> NDArray:
    """The roughness of replicas of the log, sampled in a simulation of `case`."""
    duration, stretch = float(np.clip(DURATIONS[0] * (COSTLY / case.ny) ** 3, *DURATIONS)), roughness.STEPS * log.step
    lead = max(SETTLING * duration, LEAD)
    launches = int(np.clip((duration - lead) / stretch, FEWEST_LAUNCHES, LAUNCHES))
    interval = max((duration - lead) / launches, stretch)
    frames = simulation.frames(case, start, lead, *[log.step] * roughness.STEPS, interval - stretch)
    return roughness.replicas(
        log, roughness.sample_copies(log, simulation.grid_of(case), frames, launches), interval, random
    )


def _posterior(
    observed: NDArray, points: Float[NDArray, "run parameter"], replicas: list[NDArray], near: NDArray
) -> tuple[NDArray, NDArray]:
    """The mean and covariance of a standard normal, given the roughness `observed` and a line fitted `near` a point."""
    means, channels = np.array([each.mean(0).ravel() for each in replicas]), observed.shape[1]
    used = np.isfinite(observed.ravel() + means.sum(0))
    distances = np.sum((points - near) ** 2, 1)
    weights = 1 / (distances + NEAR**2)
    design = np.column_stack([np.ones(len(points)), points]) * weights[:, None]
    line = np.linalg.lstsq(design, means[:, used] * weights[:, None], rcond=None)[0]
    closest = replicas[int(np.argmin(distances))]
    errors = np.atleast_2d(np.cov(np.nan_to_num(closest.reshape(len(closest), -1)[:, used]).T))
    between = np.diag(np.repeat(OWN, channels) ** 2) + np.kron(np.diag(COMMON) ** 2, np.ones((channels, channels)))
    errors, slopes, innovation = 1.5 * errors + between[np.ix_(used, used)], line[1:], observed.ravel()[used] - line[0]
    weighed = np.linalg.solve(errors, slopes.T).T
    covariance = np.linalg.inv(weighed @ slopes.T + np.eye(len(near)))
    mean = covariance @ weighed @ innovation
    # A log that no value of the parameters explains says less about them.
    left = innovation - mean @ slopes
    return mean, covariance * max(left @ np.linalg.solve(errors, left) / max(len(left) - len(near), 1), 1)


def estimate(
    old: Mapping[str, float], observed: Float[NDArray, "2 channel"], simulate: Callable[[dict[str, float]], NDArray]
) -> dict[str, Estimate]:
    """`old` holds the parameters to estimate, `observed` is the log's roughness, and `simulate` gives replicas'."""
    names, centre = list(old), np.array(list(old.values()))
    widths, firsts = (np.array([SEARCHES[name][part] for name in names]) for part in (0, 1))
    low, high = (np.log(firsts) / widths[:, None]).T
    points = [low, *(low + np.diag(high - low))]

    def values(point: NDArray) -> dict[str, float]:
        return {name: float(f"{value:.3g}") for name, value in zip(names, centre * np.exp(point * widths), strict=True)}

    replicas, mean = [simulate(values(point)) for point in points], points[-1]
    for left in range(MORE_ROUNDS, -1, -1):
        for _ in range(4):
            mean, covariance = _posterior(observed, np.array(points), replicas, mean)
        nearest = min(points, key=lambda point: float(np.linalg.norm(point - mean)))
        gap = float(np.linalg.norm(mean - nearest))
        if gap < CLOSE or not left:
            break
        points.append(nearest + (mean - nearest) * min(LONGEST_STEP / gap, 1))
        replicas.append(simulate(values(points[-1])))
    log_stds = np.hypot(np.sqrt(np.diag(covariance)), (mean - nearest) / 2) * widths
    return {
        name: Estimate(value, float(log_std))
        for (name, value), log_std in zip(values(mean).items(), log_stds, strict=True)
    }
