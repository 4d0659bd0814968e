"""Refusing impossible values before any work starts."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import Flow, Rule, flow_of, is_imported
from t2f_jax.configs.loading import changed, leaves
from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing.options import ImportOptions
from t2f_jax.networks.catalogue import MODELS

CHOICES: dict[str, Sequence[Any]] = {
    "swimmer.launch": ("staggered", "together"),
    "swimmer.interpolation": ("advected", "linear"),
    "physics.derivatives": ("finite_difference", "spectral"),
    "physics.rates": ("equations", "frames", "predictions"),
    "train.precision": ("float32", "bfloat16"),
    "located.mirrors": ("x", "y", "xy"),
    "plus.mirrors": ("x", "y", "xy"),
    "adapt.methods": ("mean", "physics_loss", "simulation", "solver"),
    "adapt.parameters": ("rayleigh", "prandtl", "reynolds"),
    "study.cases": range(1, 11),
}
# Every other number must be positive.
ANY_SIGN = re.compile(r"swimmer\.(start|target)_[xy]|physics\.buoyancy|data\..*")
MAY_BE_ZERO = re.compile(
    r"(train\.)?seed|flow\.(spinup|settle|rounding)|split\.(gap|validation)|swimmer\.spread|samples\.window|network\.(dropout|margin)"
    r"|located\.physics|estimator\.modes|physics\..*|study\.(steps|frames)|plus\.(samples|surveys|patrols|weight_decay|faulty|.*_noise|dropped|drift)"
)
DERIVED_IF_IMPORTED = ("swimmer.speed", "swimmer.dt", "swimmer.max_time")
BELOW_ONE = (
    "flow.rounding",
    "split.validation",
    "split.later",
    "network.dropout",
    "agent.discount",
    "agent.target_rate",
    "plus.surveys",
    "plus.patrols",
    "plus.dropped",
    "adapt.held_out",
)
AT_LEAST = {"flow.ny": 16, "flow.spinup_ny": 16, "study.ny": 16, "samples.steps": 4, "physics.lag": 1}
AT_LEAST |= {"adapt.ny": 16, "adapt.coarse_ny": 16, "adapt.members": 4, "adapt.frames": 100}


def _check_value(field: str, value: Any, flow: Flow) -> None:
    def require(holds: bool, expected: str) -> None:
        if not holds:
            raise UserError(f"{field} cannot be {value!r}: it must be {expected}. Set --config.{field}.")

    choices = {**CHOICES, **flow.choices, "models": tuple(MODELS)}
    if field in choices:
        require(value in choices[field], "one of " + ", ".join(map(str, choices[field])))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        require(
            math.isfinite(value) and abs(value) < (2**31 if isinstance(value, int) else math.inf),
            "finite and of a sane size",
        )
        if MAY_BE_ZERO.fullmatch(field) or (flow.case is None and field in DERIVED_IF_IMPORTED):
            require(value >= 0 or bool(ANY_SIGN.fullmatch(field)), "zero or more")
        elif not (ANY_SIGN.fullmatch(field) or field in flow.signed):
            require(value > 0, "positive")
        require(field not in BELOW_ONE or value < 1, "less than 1")
        require(field not in AT_LEAST or value >= AT_LEAST[field], f"at least {AT_LEAST.get(field)}")


def _conflicts(c: ConfigDict) -> Iterator[Rule]:
    """The rules that span several fields."""
    yield (
        c.split.validation + c.split.later > 0.8,
        "split.validation and split.later must add up to at most 0.8.",
    )
    for name in "network", "located":
        yield c[name].embedding % c[name].heads != 0, f"{name}.embedding must be a multiple of {name}.heads."
        yield len(c[name].decoder) < 2, f"{name}.decoder needs at least two widths."
    yield 0 < c.samples.window < 4, "samples.window must be at least 4 cells."
    yield c.plus.faulty > 1, "plus.faulty is a share, so it must be at most 1."
    yield not 0 < len(c.estimator.fleets) == len(set(c.estimator.fleets)), "estimator.fleets must list different sizes."
    yield max(c.estimator.fleets, default=0) > 1000, "estimator.fleets may hold at most 1000 vehicles each."
    yield c.estimator.modes > 4000, "estimator.modes must be at most 4000: a step costs their number cubed."
    yield len(set(c.models)) < len(c.models), "models names one model twice."
    flow = flow_of(c)
    yield from flow.conflicts(c.flow)
    if flow.size is None:
        for name in c.models:
            yield (
                MODELS[name].needs_equations and not c.physics.viscosity,
                f"{name} needs the equations' parameters. Set --config.physics.viscosity, or leave it out of models.",
            )
        return
    yield not c.models, f"models must name at least one of {', '.join(MODELS)}."
    width, height = flow.size(c.flow)
    cells = round(c.flow.ny * width / height)
    yield (
        min(cells, c.flow.ny) < max(c.samples.window or c.flow.ny // 4, 4),
        (
            f"The grid of {cells} x {c.flow.ny} cells cannot hold a window. "
            "Raise flow.ny or flow.aspect, or lower samples.window."
        ),
    )
    yield (
        cells * c.flow.ny > 2**26,
        f"A grid of {cells} x {c.flow.ny} cells is too large. Lower flow.ny or flow.aspect.",
    )
    yield (
        c.swimmer.max_time < c.samples.steps * c.swimmer.dt,
        "swimmer.max_time must hold samples.steps steps of swimmer.dt.",
    )
    for end in ("start", "target"):
        for axis, size in (("x", width), ("y", height)):
            outside = not 0 <= c.swimmer[f"{end}_{axis}"] <= size
            yield outside, f"swimmer.{end}_{axis} must lie in the domain, between 0 and {size:g}."


def usable_models(config: ConfigDict) -> tuple[str, ...]:
    known = not is_imported(config) or config.physics.viscosity
    return tuple(name for name in MODELS if not MODELS[name].optional and (known or not MODELS[name].needs_equations))


def checked(config: ConfigDict) -> ConfigDict:
    """Refuses impossible values, and fills in the list of models of an imported record."""
    flow = flow_of(config)
    for field, value in leaves(config):
        for item in value if isinstance(value, tuple) else [value]:
            _check_value(field, item, flow)
    for wrong, message in _conflicts(config):
        if wrong:
            raise UserError(message)
    if is_imported(config):
        ImportOptions(**config.data)
        return changed(config, {"models": config.models or usable_models(config)})
    return config
