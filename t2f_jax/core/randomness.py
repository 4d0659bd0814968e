"""Keys by name, so that adding a random draw in one place changes no other."""

import zlib

import jax
import numpy as np
from jaxtyping import Array


def named(key: Array, *names: str | int) -> Array:
    for name in names:
        key = jax.random.fold_in(key, zlib.crc32(str(name).encode()))
    return key


def generator(key: Array, *more: int) -> np.random.Generator:
    """For draws on the host, whose sizes vary and would each cost a compilation."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *more])
