"""Rayleigh-Bénard convection: all but the values that people often change, which are in configs/rb.py."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ml_collections import ConfigDict

from t2f_jax.configs import base
from t2f_jax.configs.catalogue import Flow, Rule

if TYPE_CHECKING:
    from t2f_jax.physics.solver.projection import Case

# The flow whose settled state is stored.
SETTLED = {"ny": 256, "rayleigh": 1e8, "prandtl": 0.71, "aspect": 2.0, "sides": "walls"}
# What the default config trains with, and the presets do not. Chosen on the validation frames.
TUNED = {
    "network.balanced": True,
    "network.contrast": 20.0,
    "network.temperature_weight": 1.0,
    "physics.continuity": 1.5e-2,
    "physics.momentum": 1.5e-2,
    "physics.heat": 1e-2,
    "train.learning_rate": 8e-3,
    "located.step_factor": 1.0,
    "plus.departures": True,
    "plus.patrols": 0.45,
    "plus.surveys": 0.15,
    "plus.faulty": 0.1,
    "plus.weight_decay": 0.05,
    "plus.step_factor": 4.0,
}


def _smoke(c: ConfigDict) -> None:
    base.smoke(c)
    c.flow.update(ny=32, rayleigh=1e5, spinup=20.0, frames=300, frame_dt=0.1)
    c.split.update(validation=0.15, later=0.2)


def _paper_cpu(c: ConfigDict) -> None:
    base.paper_protocol(c)
    # The paper's 1000 frames, then the gap and 500 later ones.
    c.flow.update(start="conduction", spinup=167.0, frames=2000, frame_dt=0.01)
    c.split.later = 0.25


def _paper_small(c: ConfigDict) -> None:
    _paper_cpu(c)
    base.small_size(c)


def _paper(c: ConfigDict) -> None:
    _paper_cpu(c)
    base.paper_size(c)


def defaults() -> ConfigDict:
    """The fields that configs/rb.py must set are left open."""
    c = base.get_config()
    c.flow = ConfigDict(
        base.open_fields(
            ny=int, frames=int, rayleigh=float, prandtl=float, aspect=float, spinup=float, frame_dt=float, sides=str
        )
    )
    c.flow.kind = "rb"
    c.flow.perturbation = 0.05  # negative: cold fluid sinks at the left side
    c.flow.start = "auto"  # the stored settled state if there is one for these parameters, else conduction
    c.flow.spinup_ny = 128  # the coarsest grid of the spin-up
    c.flow.settle = 5.0  # the part of the spin-up spent on each finer grid
    c.flow.rounding = 0.0  # the largest error of a stored value, in its field's standard deviations

    aspect = c.flow.get_ref("aspect")
    c.swimmer.update(base.open_fields(speed=float))
    c.swimmer.update(dt=0.01, start_x=0.25, start_y=0.25, target_y=0.75, spread=0.1)
    c.swimmer.target_x = aspect - 0.25
    c.swimmer.max_time = aspect * 4.0
    c.located.mirrors = ("x",)
    c.plus.update(mirrors=("x",), detail=True, step_factor=3.0)
    return c


def with_preset(c: ConfigDict, preset: str | None) -> ConfigDict:
    if not preset:
        base.default_size(c)
        c.update_from_flattened_dict(TUNED)
    presets = {"smoke": _smoke, "paper_small": _paper_small, "paper_cpu": _paper_cpu, "paper": _paper}
    return base.with_preset(c, preset, presets)


def get_config(preset: str | None = None) -> ConfigDict:
    return base.from_file("rb", preset)


def _case(flow: ConfigDict) -> "Case":
    from t2f_jax.physics.solver.convection import Convection  # so that --help does not import JAX

    return Convection(flow.ny, flow.rayleigh, flow.prandtl, flow.aspect, flow.sides == "periodic", flow.perturbation)


def _has_settled_state(flow: ConfigDict) -> bool:
    return all(flow[field] == value for field, value in SETTLED.items())


def _automatic(flow: ConfigDict) -> dict[str, str]:
    return {"flow.start": "settled" if _has_settled_state(flow) else "conduction"} if flow.start == "auto" else {}


def _conflicts(flow: ConfigDict) -> Iterator[Rule]:
    yield (
        flow.start == "settled" and not _has_settled_state(flow),
        f"A settled state is stored only for a flow with {SETTLED}. "
        "Leave flow.start on auto, and raise flow.spinup until the record has no trend.",
    )
    yield not 0 < abs(flow.perturbation) <= 0.5, "flow.perturbation must be non-zero, and at most 0.5 in size."


FLOW = Flow(
    "rb",
    "Rayleigh-Bénard convection",
    get_config,
    _case,
    size=lambda flow: (flow.aspect, 1.0),
    defaults=defaults,
    conflicts=_conflicts,
    choices={"flow.sides": ("walls", "periodic"), "flow.start": ("auto", "settled", "conduction")},
    signed=("flow.perturbation",),
    automatic=_automatic,
    stored=lambda flow: "rb_settled.npz" if flow.start == "settled" else "",
)
