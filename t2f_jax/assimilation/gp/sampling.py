"""Whole flows drawn from the process, by Matheron's rule.

A flow drawn from the prior, less what kriging makes of its own noisy readings, behaves like the estimate's error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from t2f_jax.assimilation.gp import kernel, kriging
from t2f_jax.assimilation.gp.posterior import Posterior
from t2f_jax.assimilation.interface import FlowSamples

WAVES = 48  # for each part of the kernel
NOISES = 1021  # readings this many rows apart share their noise


class Waves(NamedTuple):
    """One flow from the prior, as a sum of plane waves."""

    number: Float[NDArray, "3 waves"]
    phase: Float[NDArray, " waves"]
    velocity: Float[NDArray, "waves 2"]

    def at(self, points: Float[NDArray, "... 3"]) -> Float[NDArray, "... 2"]:
        return np.cos(points @ self.number + self.phase) @ self.velocity


def draw(vector: NDArray, random: np.random.Generator) -> Waves:
    """Each wave comes from one of the Gaussians of which the kernel is a mixture."""
    settings = kernel.unpack(vector)
    xx, xy, yy = kernel.metric(settings)
    root = np.linalg.cholesky(np.array([[xx, xy], [xy, yy]]))

    def sharpness(smoothness: float) -> NDArray:
        return np.sqrt(random.wald(1 + 1 / smoothness, 1 + smoothness, (WAVES, 1)))

    numbers, velocities = [], []
    for part in kernel.PARTS[2]:
        sharp, direction = sharpness(settings.smoothness[part]), random.standard_normal((WAVES, 2)) @ root.T
        space = sharp * direction / settings.length[part]
        sharp = sharp if part in kernel.EDDIES else sharpness(settings.steadiness[0])
        time = sharp[:, 0] * random.standard_normal(WAVES) / settings.duration[part]
        numbers.append(np.column_stack([space, time - space @ kernel.travel(settings, part)]))
        velocities.append(settings.amplitude[part] * (direction if part % 2 else direction[:, ::-1] * (1, -1)))
    for amplitude, duration, smoothness in settings.uniform, (settings.constant[0], np.inf, 1.0):
        numbers.append(sharpness(smoothness) * random.standard_normal((WAVES, 1)) * (0, 0, 1 / duration))
        velocities.append(amplitude * random.standard_normal((WAVES, 2)))
    number = np.concatenate(numbers).T
    return Waves(
        number, 2 * np.pi * np.array(random.random(len(number.T))), np.sqrt(2 / WAVES) * np.concatenate(velocities)
    )


def sample_flows(process: Posterior, random: np.random.Generator, members: int) -> FlowSamples:
    fit, data = process.fit, process.data
    vectors = fit.members[np.arange(members) % len(fit.members)]
    flows, noises = [draw(vector, random) for vector in vectors], random.standard_normal((members, NOISES, 2))
    offsets = random.standard_normal((members, NOISES, 2))

    def member(index: int, points: NDArray) -> NDArray:
        settings, flow, result = kernel.unpack(vectors[index]), flows[index], np.zeros((len(points), 2))
        for rows, asked, _ in process.groups(points):
            block = fit.heard(index % len(fit.members), data.take(rows))
            read = flow.at(block.point) + settings.own[0] * offsets[index, block.vehicle % NOISES]
            read += settings.noise[0] * noises[index, rows % NOISES] / np.sqrt(np.maximum(block.counts, 1))
            found = kriging.predict(settings, block, points[asked], spin=False, other=read)
            # As wide as the estimate's own error bars.
            widening = process.stated(settings, block, points[asked], found)[0] / found.variance
            result[asked] = found.mean + np.sqrt(widening) * (flow.at(points[asked]) - found.other)
        return result

    @kriging.single_threaded
    def velocity(time: float, position: NDArray) -> NDArray:
        clock = np.full(position.shape[1], time)
        found = [member(index, fit.points(clock, own)) for index, own in enumerate(position)]
        return np.where(np.isfinite(position), fit.centre + fit.spread * np.array(found), np.nan)

    return velocity
