"""A ring of transitions that lives on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Transition(NamedTuple):
    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    terminal: Array


class Buffer(NamedTuple):
    data: Transition
    added: Array

    @classmethod
    def empty(cls, capacity: int, observation_size: int, action_size: int) -> "Buffer":
        shapes = (observation_size,), (action_size,), (), (observation_size,), ()
        return cls(Transition(*(jnp.zeros((capacity, *shape)) for shape in shapes)), jnp.zeros((), int))

    def add(self, batch: Transition) -> "Buffer":
        count = len(batch.reward)
        slots = (self.added + jnp.arange(count)) % len(self.data.reward)
        data = jax.tree.map(lambda old, new: old.at[slots].set(new.astype(old.dtype)), self.data, batch)
        return Buffer(data, self.added + count)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Transition:
        slots = jax.random.randint(key, shape, 0, jnp.minimum(self.added, len(self.data.reward)))
        return jax.tree.map(lambda values: values[slots], self.data)
