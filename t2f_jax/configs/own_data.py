"""The record in the files named by --input. See docs/own-data.md."""

import dataclasses

from ml_collections import ConfigDict

from t2f_jax.configs import base
from t2f_jax.configs.catalogue import Flow
from t2f_jax.io.parsing.options import ImportOptions


def get_config(preset: str | None = None) -> ConfigDict:
    c = base.get_config()
    c.flow = ConfigDict({"kind": "imported"})
    c.data = ConfigDict(dataclasses.asdict(ImportOptions()))
    c.models = ()  # derived: all three if physics.viscosity is given, else t2f and t2f_plus

    c.split.update(gap=0.0, validation=0.15, later=0.2)  # the gap is derived
    c.swimmer.update(speed=0.0, dt=0.0, max_time=0.0)  # derived
    # With no spread, swimmers start and end anywhere that has data.
    c.swimmer.update(start_x=0.0, start_y=0.0, target_x=0.0, target_y=0.0, spread=0.0)
    c.swimmer.update(hold=5, interpolation="linear")
    c.agent.iterations = 500
    c.samples.update(patch=1, per_track=5, test_tracks=200)
    # In the record's units; the equations are in docs/method.md.
    c.physics.update(viscosity=0.0, diffusivity=0.0, buoyancy=0.0, rates="frames")
    c.train.steps = 1500
    # A measured record is short: longer training only memorises it.
    c.plus.update(samples=60_000, width=128, depth=2, batch=256, faulty=0.5, drift=0.1, step_factor=0.7)
    c.estimator.update(fleets=(1, 8, 30), drifters=True)
    return base.with_preset(c, preset, {"smoke": base.smoke})


FLOW = Flow("imported", "Imported flow", get_config)
