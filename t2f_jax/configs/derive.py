"""What follows from a config and its record: the settings that it leaves open, the flow, and the vehicles."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.configs.catalogue import flow_of, is_imported
from t2f_jax.configs.loading import changed, selected
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.io.record import Record
from t2f_jax.io.record_statistics import Overview
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.data.builder import DatasetBuilder, Split, commensurate, ticks
from t2f_jax.networks.data.segments import Sampler
from t2f_jax.physics.residuals import Equations
from t2f_jax.physics.solver.projection import Case
from t2f_jax.swimmer.environment import Region, Task
from t2f_jax.swimmer.fleet import Patrol
from t2f_jax.swimmer.rollouts import World

SMALLEST_GRID = 8
# These change how a model is trained or what it is given, which is the stage's business.
NOT_FOR_MODELS = ("train.checkpoint_every", "train.shard_parameters", "train.init_from", "train.extra_flows")


def case(config: ConfigDict) -> Case:
    """Of a simulated flow."""
    build = flow_of(config).case
    assert build is not None
    return build(config.flow)


def explicit(config: ConfigDict) -> ConfigDict:
    """With nothing of its flow left on "auto"."""
    return changed(config, flow_of(config).automatic(config.flow))


def blocks(config: ConfigDict) -> dict[str, range]:
    """Of a simulated record, before it is made. Refuses one that would be too short."""
    segment = config.samples.steps * commensurate(config.swimmer.dt, config.flow.frame_dt)
    return Split(**config.split).blocks(config.flow.frames, config.flow.frame_dt, segment)


def record_blocks(config: ConfigDict, record: Record) -> dict[str, range]:
    """The frames of each set, for a resolved config. Refuses a record that is too short."""
    return Split(**config.split).blocks(record.frames, record.frame_dt, config.samples.steps * config.swimmer.dt)


def steps_per_frame(config: ConfigDict) -> int:
    """Of the vehicles in a simulated flow, before it is made."""
    return ticks(config.swimmer.dt, config.flow.frame_dt)


def simulated_domain(config: ConfigDict) -> tuple[Grid, NDArray]:
    """The grid, and the cells that hold fluid."""
    return Grid.from_axes(*case(config).problem().centres), ~case(config).solid()


def equations(config: ConfigDict) -> Equations:
    if is_imported(config):
        return Equations(config.physics.viscosity, config.physics.diffusivity, config.physics.buoyancy)
    return case(config).equations


def settings_of(config: ConfigDict, name: str) -> dict[str, Any]:
    """The fields that a model reads."""
    model = MODELS[name]
    return selected(config, "samples", "train", *model.groups, without=(*NOT_FOR_MODELS, *model.unused))


def _for_imported(config: ConfigDict, record: Record) -> dict[str, float]:
    """A swimmer that outruns the flow and crosses about one window in a segment."""
    grid, swimmer = record.grid, config.swimmer
    if min(grid.nx, grid.ny) < max(SMALLEST_GRID, config.samples.window):
        raise UserError(
            f"The record's grid of {grid.nx} x {grid.ny} cells is too small to train on: it needs {SMALLEST_GRID} "
            "a side, and no fewer than samples.window."
        )
    if "T" not in record.fields and (config.physics.diffusivity or config.physics.buoyancy):
        raise UserError("physics.diffusivity and physics.buoyancy need a temperature, and the record has none.")
    window = config.samples.window or int(np.clip(8 * round(min(grid.nx, grid.ny) / 16), 8, 64))
    # The first fifth of a record is never validation or test data.
    early = record.frames // 5 + 1
    velocity = record.read(range(0, early, early // 16 + 1), ("u", "v")).astype(float)
    known = velocity[np.isfinite(velocity)]
    if not known.any():
        raise UserError("The record's first frames hold no flow. Leave them out with --config.data.frames.")
    width, twentieth = window * grid.cell.min(), record.frame_dt * record.frames / 20
    speed = swimmer.speed or 1.5 * np.sqrt(2 * np.mean(known**2))
    segment = max(min(width / speed, twentieth), 2 * record.frame_dt)
    dt = commensurate(swimmer.dt or segment / config.samples.steps, record.frame_dt)
    speed = swimmer.speed or float(width / (config.samples.steps * dt) if width / speed > twentieth else speed)
    return {
        "samples.window": window,
        "swimmer.dt": dt,
        "swimmer.speed": speed,
        "swimmer.max_time": swimmer.max_time
        or float(max(2 * np.hypot(*grid.size) / speed, 2 * config.samples.steps * dt)),
        "split.gap": config.split.gap or max(twentieth, config.samples.steps * dt),
    }


def derived_fields(config: ConfigDict, record: Record) -> dict[str, float]:
    """The fields whose values in use differ from the config's."""
    if is_imported(config):
        values = _for_imported(config, record)
    else:
        dt = commensurate(config.swimmer.dt, config.flow.frame_dt)
        values = {"samples.window": config.samples.window or record.grid.ny // 4, "swimmer.dt": dt}
    return {field: value for field, value in values.items() if not np.isclose(value, config[field], 1e-9, 0)}


def resolve(config: ConfigDict, record: Record) -> ConfigDict:
    return changed(config, derived_fields(config, record))


def world(config: ConfigDict, grid: Grid, statistics: Overview) -> World:
    """The swimmer's task, for a resolved config and the `statistics` of the training frames."""
    s = config.swimmer
    task = Task(
        size=(float(grid.size[0]), float(grid.size[1])),
        speed=s.speed,
        dt=s.dt,
        hold=s.hold,
        max_steps=round(s.max_time / s.dt),
        arrival_radius=s.arrival_radius * float(grid.size[1]),
        fatal_edges=s.fatal_edges,
        time_unit=float(grid.size.min()) / (2 * s.speed) if is_imported(config) else 1.0,
    )
    cells = np.argwhere(statistics.fluid)[:, ::-1]
    anywhere = Region((cells + 0.5) * grid.cell, grid.cell / 2)
    start, target = (
        Region(np.array([point]) - grid.corner, np.full(2, s.spread)) if s.spread else anywhere
        for point in ((s.start_x, s.start_y), (s.target_x, s.target_y))
    )
    return World(task, start, target, anywhere, statistics.presence == 0, s.interpolation == "advected")


def patrol(config: ConfigDict, grid: Grid, fluid: NDArray) -> Patrol:
    """How the estimator's fleets move."""
    speed = 0.0 if config.estimator.drifters else config.swimmer.speed
    return Patrol(grid, fluid, speed, config.swimmer.fatal_edges or is_imported(config))


def sampler(config: ConfigDict) -> Sampler:
    return Sampler(config.samples.steps, config.swimmer.dt, config.samples.patch, config.samples.window)


def builder(config: ConfigDict, record: Record, task: World) -> DatasetBuilder:
    c, solver = config, None if is_imported(config) else case(config)
    return DatasetBuilder(record, Split(**c.split), task, sampler(c), c.swimmer.launch == "together", solver)
