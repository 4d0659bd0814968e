"""The wake of a cylinder: all but the values that people often change, which are in configs/cylinder.py."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ml_collections import ConfigDict

from t2f_jax.configs import base
from t2f_jax.configs.catalogue import Flow, Rule

if TYPE_CHECKING:
    from t2f_jax.physics.solver.projection import Case


def _smoke(c: ConfigDict) -> None:
    base.smoke(c)
    c.flow.update(ny=48, reynolds=60.0, spinup=20.0, frames=400)


def _paper_cpu(c: ConfigDict) -> None:
    base.paper_protocol(c)
    # The paper's 1000 frames, then the gap and 350 later ones.
    c.flow.update(frames=1600, frame_dt=0.02)
    c.split.later = 350 / 1600
    c.plus.update(velocity_modes=256, step_factor=1.0)


def _paper_small(c: ConfigDict) -> None:
    _paper_cpu(c)
    base.small_size(c)


def _paper(c: ConfigDict) -> None:
    _paper_cpu(c)
    base.paper_size(c)
    c.flow.settle = 15.0
    c.study.seeds = 6


def defaults() -> ConfigDict:
    """The fields that configs/cylinder.py must set are left open."""
    c = base.get_config()
    c.flow = ConfigDict(
        base.open_fields(ny=int, frames=int, reynolds=float, length=float, height=float, spinup=float, frame_dt=float)
    )
    c.flow.kind = "cylinder"
    c.flow.centre_x = 1.0
    c.flow.centre_y = 3.0
    c.flow.spinup_ny = 128  # the coarsest grid of the spin-up
    c.flow.settle = 25.0  # the part of the spin-up spent on each finer grid
    c.flow.rounding = 0.0  # the largest error of a stored value, in its field's standard deviations

    c.split.update(validation=0.17, later=0.22)
    c.swimmer.update(base.open_fields(speed=float))
    c.swimmer.update(dt=0.02, start_x=2.5, start_y=3.0, target_x=10.0, target_y=3.0, spread=0.5)
    c.swimmer.update(max_time=10.0, hold=5, fatal_edges=True)
    # A swimmer that misses is swept out, so the last few steps must be learned well.
    c.agent.update(iterations=3000, updates=16, learning_rate=1e-3, discount=0.99, target_rate=0.01)
    # The wake repeats itself, so there is little to overfit.
    c.plus.update(weight_decay=0.01, samples=120_000, velocity_modes=256, step_factor=3.0)
    return c


def with_preset(c: ConfigDict, preset: str | None) -> ConfigDict:
    if not preset:
        base.default_size(c)
    presets = {"smoke": _smoke, "paper_small": _paper_small, "paper_cpu": _paper_cpu, "paper": _paper}
    return base.with_preset(c, preset, presets)


def get_config(preset: str | None = None) -> ConfigDict:
    return base.from_file("cylinder", preset)


def _case(flow: ConfigDict) -> "Case":
    from t2f_jax.physics.solver.cylinder import Cylinder  # so that --help does not import JAX

    return Cylinder(flow.ny, flow.reynolds, flow.length, flow.height, (flow.centre_x, flow.centre_y))


def _conflicts(flow: ConfigDict) -> Iterator[Rule]:
    inside = 0.5 < flow.centre_x < flow.length - 0.5 and 0.5 < flow.centre_y < flow.height - 0.5
    yield not inside, "flow.centre_x and flow.centre_y must keep the cylinder, of radius 0.5, inside the domain."


FLOW = Flow(
    "cylinder",
    "Cylinder wake",
    get_config,
    _case,
    size=lambda flow: (flow.length, flow.height),
    defaults=defaults,
    conflicts=_conflicts,
    shown="v",
)
