"""Loading a config, overriding its fields from flags, and refusing impossible values."""

import copy
import difflib
import importlib
import math
import re
import runpy
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import flags
from ml_collections import ConfigDict

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import ImportOptions

PACKAGED = ("rb", "cylinder", "own_data")
MODELS = ("t2f", "t2f_pinn", "t2f_plus")
PREFIX = "config."

CHOICES: dict[str, Sequence[Any]] = {
    "models": MODELS,
    "flow.sides": ("walls", "periodic"),
    "swimmer.launch": ("staggered", "together"),
    "swimmer.interpolation": ("advected", "linear"),
    "physics.derivatives": ("finite_difference", "spectral"),
    "physics.rates": ("equations", "frames"),
    "train.precision": ("float32", "bfloat16"),
    "plus.mirrors": ("x", "y", "xy"),
    "study.cases": range(1, 11),
}
# Every other number must be positive.
ANY_SIGN = re.compile(r"swimmer\.(start|target)_[xy]|flow\.perturbation|physics\.buoyancy|data\..*")
MAY_BE_ZERO = re.compile(
    r"(train\.)?seed|flow\.(spinup|settle)|split\.(gap|validation)|swimmer\.spread|samples\.window|network\.(dropout|margin)"
    r"|physics\..*|study\.(steps|frames)|plus\.(samples|surveys|weight_decay|faulty|.*_noise|dropped|drift)"
)
DERIVED_IF_IMPORTED = ("swimmer.speed", "swimmer.dt", "swimmer.max_time")
BELOW_ONE = (
    "split.validation",
    "split.later",
    "network.dropout",
    "agent.discount",
    "agent.target_rate",
    "plus.surveys",
    "plus.dropped",
)
AT_LEAST = {"flow.ny": 16, "flow.spinup_ny": 16, "study.ny": 16, "samples.steps": 4}


def leaves(config: ConfigDict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def load(name: str) -> ConfigDict:
    """`name` is a packaged config or the path of a file with `get_config`, and may end in :PRESET."""
    source, preset = re.fullmatch(r"(.*?)(?::(\w*))?", name).groups()  # type: ignore[union-attr]
    if source in PACKAGED:
        get_config = importlib.import_module(f"t2f_jax.configs.{source}").get_config
    elif not (source.endswith(".py") and Path(source).is_file()):
        raise UserError(f"--config={source} is not a Python file or a packaged config ({', '.join(PACKAGED)}).")
    elif (get_config := runpy.run_path(source).get("get_config")) is None:
        raise UserError(f"{source} defines no get_config(). Start from a copy of configs/rb.py.")
    config = get_config(preset) if preset else get_config()
    known = dict(leaves(_packaged_like(config)))
    for field in dict(leaves(config)).keys() - known.keys():
        raise _unknown(field, known)
    return config.lock()


def _packaged_like(config: ConfigDict) -> ConfigDict:
    kind = config.get("flow", {}).get("kind")
    if kind not in ("rb", "cylinder", "imported"):
        raise UserError(f"flow.kind is {kind!r}. Start from configs/rb.py, cylinder.py or own_data.py.")
    return importlib.import_module(f"t2f_jax.configs.{'own_data' if kind == 'imported' else kind}").get_config()


def _unknown(field: str, known: dict[str, Any]) -> UserError:
    close = difflib.get_close_matches(field, known, 3)
    hint = f"Did you mean {' or '.join(close)}?" if close else "--help lists the fields of a config."
    return UserError(f"This config has no field {field}. {hint}")


class _TupleParser(flags.ArgumentParser):
    """a,b or ('a', 'b')."""

    def __init__(self, item: Callable[[str], Any]):
        self.item = item

    def parse(self, argument: Any) -> Any:
        if isinstance(argument, tuple):
            return argument
        items = (item.strip().strip("'\"") for item in argument.strip().strip("()[]").split(","))
        return tuple(self.item(item) for item in items if item)


def define_flags(config: ConfigDict, values: flags.FlagValues) -> None:
    """One absl flag for each field."""
    kinds: dict[type, Any] = {
        bool: flags.DEFINE_bool,
        int: flags.DEFINE_integer,
        float: flags.DEFINE_float,
        str: flags.DEFINE_string,
    }
    for field, default in leaves(config):
        if isinstance(default, tuple):
            parser = _TupleParser(int if field in ("network.decoder", "study.cases") else str)
            flags.DEFINE(parser, PREFIX + field, default, "a list", values, flags.ArgumentSerializer())
        elif field != "flow.kind":
            kinds[type(default)](PREFIX + field, default, type(default).__name__, flag_values=values)


def overridden(config: ConfigDict, arguments: Sequence[str]) -> ConfigDict:
    """`arguments` are flags of the form --config.a.b=VALUE."""
    values = flags.FlagValues()
    define_flags(config, values)
    try:
        stray = values(["t2f", *arguments])[1:]
    except flags.UnrecognizedFlagError as error:
        if not error.flagname.startswith(PREFIX):
            raise UserError(f"There is no flag --{error.flagname}. --help lists the flags.") from None
        raise _unknown(error.flagname.removeprefix(PREFIX), dict(leaves(config))) from None
    except flags.Error as error:
        raise UserError(f"Cannot use the {error}") from None
    if stray:
        raise UserError(f"{stray[0]} is not a flag. If it came from a pattern, quote it: --input='folder/*.dat'.")
    return changed(config, {name.removeprefix(PREFIX): values[name].value for name in values if values[name].present})


def changed(config: ConfigDict, changes: dict[str, Any]) -> ConfigDict:
    """A copy with some fields set. Fields that follow others, like the swimmer's target, still do."""
    result = copy.deepcopy(config)
    result.update_from_flattened_dict(changes)
    return result


def _check_value(field: str, value: Any, imported: bool) -> None:
    def require(holds: bool, expected: str) -> None:
        if not holds:
            raise UserError(f"{field} cannot be {value!r}: it must be {expected}. Set --config.{field}.")

    if field in CHOICES:
        require(value in CHOICES[field], "one of " + ", ".join(map(str, CHOICES[field])))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        require(
            math.isfinite(value) and abs(value) < (2**31 if isinstance(value, int) else math.inf),
            "finite and of a sane size",
        )
        if MAY_BE_ZERO.fullmatch(field) or (imported and field in DERIVED_IF_IMPORTED):
            require(value >= 0 or bool(ANY_SIGN.fullmatch(field)), "zero or more")
        elif not ANY_SIGN.fullmatch(field):
            require(value > 0, "positive")
        require(field not in BELOW_ONE or value < 1, "less than 1")
        require(field not in AT_LEAST or value >= AT_LEAST[field], f"at least {AT_LEAST.get(field)}")


def _conflicts(c: ConfigDict) -> Iterator[tuple[bool, str]]:
    """(whether it is so, what is wrong) for each rule that spans several fields."""
    yield (
        c.split.validation + c.split.later > 0.8,
        "split.validation and split.later must add up to at most 0.8.",
    )
    yield c.network.embedding % c.network.heads != 0, "network.embedding must be a multiple of network.heads."
    yield len(c.network.decoder) < 2, "network.decoder needs at least two widths."
    yield 0 < c.samples.window < 4, "samples.window must be at least 4 cells."
    yield c.plus.faulty > 1, "plus.faulty is a share, so it must be at most 1."
    yield len(set(c.models)) < len(c.models), "models names one model twice."
    if c.flow.kind == "imported":
        yield (
            "t2f_pinn" in c.models and not c.physics.viscosity,
            ("t2f_pinn needs the equations' parameters. Set --config.physics.viscosity, or leave it out of models."),
        )
        return
    yield not c.models, f"models must name at least one of {', '.join(MODELS)}."
    width, height = (c.flow.aspect, 1.0) if c.flow.kind == "rb" else (c.flow.length, c.flow.height)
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
    if c.flow.kind == "rb":
        yield (
            not 0 < abs(c.flow.perturbation) <= 0.5,
            "flow.perturbation must be non-zero, and at most 0.5 in size.",
        )
    else:
        inside = 0.5 < c.flow.centre_x < width - 0.5 and 0.5 < c.flow.centre_y < height - 0.5
        yield (
            not inside,
            "flow.centre_x and flow.centre_y must keep the cylinder, of radius 0.5, inside the domain.",
        )


def checked(config: ConfigDict) -> ConfigDict:
    """Refuses impossible values, and fills in the list of models of an imported record."""
    imported = config.flow.kind == "imported"
    for field, value in leaves(config):
        for item in value if isinstance(value, tuple) else [value]:
            _check_value(field, item, imported)
    for wrong, message in _conflicts(config):
        if wrong:
            raise UserError(message)
    if imported:
        ImportOptions(**config.data)
        usable = tuple(name for name in MODELS if name != "t2f_pinn" or config.physics.viscosity)
        return changed(config, {"models": config.models or usable})
    return config
