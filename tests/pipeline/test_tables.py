"""A model and a flow that the package knows only from a line in a table."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from ml_collections import ConfigDict

import t2f_jax
from t2f_jax.configs import base
from t2f_jax.configs.catalogue import FLOWS, Flow
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.networks.model import Model, Prediction, validator
from t2f_jax.networks.training import Objective
from t2f_jax.physics.residuals import Equations
from t2f_jax.physics.solver.boundaries import ZERO_GRADIENT, Boundaries, fixed
from t2f_jax.physics.solver.projection import Problem, State, between_walls


@dataclasses.dataclass(frozen=True)
class Cavity:
    """A unit square whose lid slides."""

    ny: int
    lid: float
    equations = Equations(0.01)

    def problem(self):
        n, still, closed = self.ny, (fixed(0), fixed(0)), (ZERO_GRADIENT, ZERO_GRADIENT)
        u, free = Boundaries((fixed(0), fixed(self.lid)), still), (between_walls(n)[None], between_walls(n)[:, None])
        return Problem((n, n), (1.0, 1.0), 0.01, u, Boundaries(still, still), Boundaries(closed, closed), free)

    def first_state(self, key):
        return State(jnp.zeros((self.ny, self.ny + 1)), jnp.zeros((self.ny + 1, self.ny)), jnp.zeros((self.ny,) * 2))

    def oriented(self, state):
        return state

    def solid(self):
        return np.zeros((self.ny, self.ny), bool)

    def resolving_ny(self):
        return 16

    def probe(self, state):
        return {"return_flow": state.u[:, self.ny // 2].max()}

    def summary(self, time, probes):
        return {"return_flow": float(probes["return_flow"][-1])}


def cavity_config():
    c = base.get_config()
    c.flow = ConfigDict({"kind": "cavity", "ny": 16, "lid": -1.0, "frames": 120, "frame_dt": 0.1})
    c.flow.update(spinup=1.0, spinup_ny=16, settle=0.0)
    base.smoke(c)
    c.split.update(gap=0.5, validation=0.2, later=0.2)
    c.swimmer.update(speed=0.5, dt=0.05, start_x=0.2, start_y=0.2, target_x=0.8, target_y=0.8, spread=0.1, max_time=3.0)
    c.samples.steps, c.agent.iterations = 8, 2
    return c


def uniform(spec, variables, inputs):
    """The last reading, times a learned gain, over the whole window."""
    level = variables["params"]["gain"] * inputs.readings[:, -1, 0, 0]
    return Prediction(level[:, :, None, None] * jnp.ones((1, 1, spec.window, spec.window)))


def uniform_objective(spec, settings, training_data, key):
    def loss(variables, batch, key):
        return jnp.mean((uniform(spec, variables, batch[0]).window - batch[1]) ** 2), {}

    samples, watched = training_data.samples(), training_data.watched()
    validate = validator(uniform, spec, loss, watched, (spec.inputs(watched), watched.window))
    data = spec.inputs(samples), samples.window
    return Objective(lambda: {"params": {"gain": jnp.zeros(())}}, loss, optax.adam(0.05), data, validate), data[0]


def test_a_toy_model_and_a_toy_flow_run_from_simulation_to_report(t2f, tmp_path, monkeypatch):
    flow = Flow(
        "cavity",
        "Driven cavity",
        cavity_config,
        lambda f: Cavity(f.ny, f.lid),
        lambda f: (1.0, 1.0),
        signed=("flow.lid",),
    )
    monkeypatch.setitem(FLOWS, "cavity", flow)
    monkeypatch.setitem(
        MODELS, "uniform", Model("Uniform", "#CC79A7", lambda spec, _: spec, uniform, uniform_objective, "uniform")
    )
    t2f("--config=cavity", "--config.models=uniform", f"--workdir={tmp_path}")

    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["flow"]["return_flow"] == pytest.approx(0.21, abs=0.03)  # the known value at Re 100
    assert metrics["errors"]["later_time"]["uniform"]["u"] < 0.8  # an untrained gain scores 1
    assert "Driven cavity" in (tmp_path / "report.html").read_text("utf-8")
    track = pd.read_csv(tmp_path / "track.csv")
    window = t2f_jax.load(tmp_path, "uniform").reconstruct(track)
    assert 0.5 < float(window.u.mean()) / track.u.iloc[-1] < 1.5
