"""The training step of T2F and T2F+PINN on random samples: its size, its work, and its compiled forms."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from ml_collections import ConfigDict

from t2f_jax.benchmark.memory import GIB
from t2f_jax.benchmark.timing import once
from t2f_jax.configs import derive
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.networks import t2f_losses, t2f_training, training
from t2f_jax.networks.model import Spec
from t2f_jax.networks.t2f import initial_params
from t2f_jax.physics.derivatives import BACK_ENDS

PRECISIONS = ("float32", "bfloat16")
LOSSES = ("plain", *BACK_ENDS)
HEADROOM = 0.8  # the share of the free memory that a step may be expected to take
SMALLEST_BATCH = 16  # below it the network is narrowed instead


@functools.cache
def _parameters(spec: Spec) -> int:
    shapes = jax.eval_shape(functools.partial(initial_params, spec), jax.random.key(0))
    return sum(leaf.size for leaf in jax.tree.leaves(shapes))


@dataclasses.dataclass(frozen=True)
class Size:
    """The network and the batch of a step."""

    spec: Spec
    batch: int
    shard_parameters: bool

    @classmethod
    def of(cls, config: ConfigDict) -> "Size":
        grid, samples = derive.simulated_domain(config)[0], config.samples
        channels = ("u", "v", "T") if derive.equations(config).diffusivity else ("u", "v")
        scaling, window = ((0.0,) * len(channels), (1.0,) * len(channels)), samples.window or grid.ny // 4
        bare = Spec(
            "t2f", grid, CoordinateSystem(), channels, samples.steps, config.swimmer.dt, 1, window, *scaling, {}
        )
        spec = t2f_training.PLAIN.specify(bare, derive.settings_of(config, "t2f"))
        spec = dataclasses.replace(spec, std=bare.std)  # unscaled, so that a peer needs only the weights
        return cls(spec, config.train.batch, config.train.shard_parameters)

    @property
    def parameters(self) -> int:
        return _parameters(self.spec)

    @property
    def _sides(self) -> list[int]:
        """Of the decoder's images."""
        levels = len(self.spec.network["decoder"])
        first = math.ceil(self.spec.window / 2 ** (levels - 1)) + self.spec.network["margin"]
        return [first * 2**k for k in range(levels)]

    def gflop(self) -> dict[str, float]:
        """Of the products in the forward and the backward pass, by part of the network."""
        spec, n, sides = self.spec, self.spec.network, self._sides
        d, widths = n["embedding"], n["decoder"]
        transposed = (16 * side**2 * a * b for side, (a, b) in zip(sides, itertools.pairwise(widths), strict=False))
        multiplications = {
            "encoder": n["blocks"] * spec.steps * (4 * d * d + 2 * d * n["feed_forward"] + 2 * spec.steps * d),
            "dense": spec.steps * d * widths[0] * sides[0] ** 2,
            "convolutions": sum(transposed) + 9 * sides[-1] ** 2 * widths[-1] * len(spec.channels),
        }
        return {part: 6 * self.batch * count / 1e9 for part, count in multiplications.items()}

    def gib(self, devices: int) -> float:
        """An estimate from above, for each device: weights, gradients and Adam's moments, and the activations."""
        spec, n = self.spec, self.spec.network
        encoder = n["blocks"] * spec.steps * (2 * n["feed_forward"] + 8 * n["embedding"] + 3 * n["heads"] * spec.steps)
        images = sum(width * side**2 for width, side in zip(n["decoder"], self._sides, strict=True))
        sample = encoder + 3 * images + 20 * spec.window**2
        copies = 1.5 + 3 / (devices if self.shard_parameters else 1)
        return 4 * (copies * self.parameters + sample * self.batch / devices) / GIB

    def fits(self, devices: int, free_gib: float) -> bool:
        return self.gib(devices) <= HEADROOM * free_gib

    def _smaller(self, devices: int) -> "Size | None":
        if devices > 1 and not self.shard_parameters:
            return dataclasses.replace(self, shard_parameters=True)
        if self.batch % (2 * devices) == 0 and self.batch >= 2 * SMALLEST_BATCH:
            return dataclasses.replace(self, batch=self.batch // 2)
        n = self.spec.network
        if n["embedding"] % (2 * n["heads"]):
            return None
        narrower = {**n, "embedding": n["embedding"] // 2, "feed_forward": max(n["feed_forward"] // 2, 1)}
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, network=narrower))

    def within(self, devices: int, free_gib: float) -> "Size":
        """Shards the weights, then halves the batch, and then the encoder's width, until the step fits."""
        size = self
        while not size.fits(devices, free_gib):
            if (smaller := size._smaller(devices)) is None:
                raise UserError(
                    f"The smallest training step needs {size.gib(devices) / HEADROOM:.2g} GiB on each device, and "
                    f"there are {free_gib:.2g}. Free some memory, raise --memory, or use --config=rb:smoke."
                )
            size = smaller
        return size


def least_seconds(size: Size, precision: str, ceilings: dict[str, float]) -> float:
    """The time that the step's products would take, each at the ceiling of the precision that it asks for."""
    half = precision == "bfloat16"
    products = {"encoder": "bfloat16" if half else "default", "dense": precision, "convolutions": "float32"}
    return sum(gflop / ceilings[products[part]] for part, gflop in size.gflop().items())


def random_batch(size: Size, equations: tuple[str, ...] = ()) -> t2f_losses.Batch:
    spec, draw = size.spec, functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    return t2f_losses.Batch(
        draw((size.batch, *spec.example().readings.shape[1:])),
        draw((size.batch, len(spec.channels), spec.window, spec.window)),
        {name: draw((size.batch, spec.window, spec.window)) for name in equations},
    )


class Steps:
    """The forms of the step share one state, so that together they need no more memory than one."""

    def __init__(self, config: ConfigDict, size: Size, mesh: Mesh):
        self._config, self.size, self._mesh = config, size, mesh
        self.spans_hosts, self._loss = mesh.is_multi_process, None  # type: bool, Any
        self._optimizer, self._key = optax.adam(1e-4), jax.random.key(0)

        def initial() -> training.TrainState:
            params = initial_params(size.spec, jax.random.key(0, impl="rbg"))  # the quickest generator to compile
            return training.TrainState({"params": params}, self._optimizer.init(params))

        self._sharding = training.state_sharding(jax.eval_shape(initial), mesh, size.shard_parameters)
        self.state = jax.block_until_ready(jax.jit(initial, out_shardings=self._sharding)())

    @property
    def loss(self) -> float:
        """Of the last step."""
        return float(self._loss.addressable_data(0))

    def compile(self, loss: str, precision: str) -> tuple[Callable[[], Any], dict[str, float]]:
        """A call that takes one step; and the seconds and the memory of its program."""
        spec = dataclasses.replace(self.size.spec, network={**self.size.spec.network, "dtype": precision})
        physics, equations = None, ()  # type: t2f_losses.Physics | None, tuple[str, ...]
        if loss != "plain":
            d = BACK_ENDS[loss](spec.grid.dy, spec.grid.dx)
            physics = t2f_losses.Physics(derive.equations(self._config), d, False, self._config.physics.to_dict())
            equations = tuple(jax.eval_shape(physics.terms, np.zeros((1, len(spec.channels), 8, 8), np.float32)))
        batch = training.put_batch(random_batch(self.size, equations), np.arange(self.size.batch), self._mesh)
        objective = t2f_losses.make_loss(spec, physics, dict.fromkeys(equations, 1 / spec.grid.dx))
        step = training.make_step(objective, self._optimizer, self._mesh, self._sharding)
        arguments = batch, np.asarray(jax.random.key_data(self._key)), np.int32(0)
        seconds, program = once(lambda: step.lower(self.state, *arguments).compile())

        def work() -> Any:
            self.state, losses = program(self.state, *arguments)
            self._loss = losses["loss"]
            return self.state, losses

        costs = {"compile_seconds": seconds}
        if memory := program.memory_analysis():
            costs["program_gib"] = (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / GIB
        return work, costs
