"""Learning-rate schedules and optimisers."""

import jax.numpy as jnp
import optax


def schedule(peak: float, steps: int, decay: bool) -> optax.Schedule:
    """Constant, or a short warm-up and then a straight line to zero."""
    if not decay:
        return optax.constant_schedule(peak)
    warmup = steps // 30 + 1
    return lambda step: peak * jnp.minimum((step + 1) / warmup, (steps - step) / max(steps - warmup, 1))


def decaying_adamw(peak: float, weight_decay: float, steps: int) -> optax.GradientTransformation:
    return optax.adamw(schedule(peak, steps, True), b2=0.98, weight_decay=weight_decay)
