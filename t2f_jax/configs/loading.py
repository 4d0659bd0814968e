"""Loading a config, and overriding its fields from flags or from Python."""

import ast
import contextlib
import copy
import difflib
import re
import runpy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from absl import flags
from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import FLOWS, flow_of
from t2f_jax.core import storage
from t2f_jax.core.errors import UserError

PREFIX = "config."


def leaves(config: ConfigDict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def selected(config: ConfigDict, *groups: str, without: Sequence[str] = ()) -> dict[str, Any]:
    """The fields of some groups, by full name. A group may also be one field."""
    return {
        field: value
        for field, value in leaves(config)
        if (field in groups or field.split(".")[0] in groups) and field not in without
    }


def load(name: str) -> ConfigDict:
    """`name` is a packaged config or the path of a file with `get_config`, and may end in :PRESET."""
    source, preset = re.fullmatch(r"(.*?)(?::(\w*))?", name).groups()  # type: ignore[union-attr]
    get_config: Callable[..., ConfigDict] | None
    if source in FLOWS:
        get_config = FLOWS[source].get_config
    elif not (source.endswith(".py") and storage.user_path(source).is_file()):
        raise UserError(f"--config={source} is not a Python file or a packaged config ({', '.join(FLOWS)}).")
    elif (get_config := runpy.run_path(str(storage.user_path(source))).get("get_config")) is None:
        raise UserError(f"{source} defines no get_config(). Start from a copy of configs/rb.py.")
    config = get_config(preset) if preset else get_config()
    flow = flow_of(config)
    known, values = dict(leaves((flow.defaults or flow.get_config)())), dict(leaves(config))
    for field in values.keys() - known.keys():
        raise _unknown(field, known)
    if unset := [field for field, value in values.items() if value is None]:
        raise UserError(f"{source} does not set {unset[0]}. Add a line c.{unset[0]} = VALUE.")
    return config.lock()


def _unknown(field: str, known: dict[str, Any]) -> UserError:
    close = difflib.get_close_matches(field, known, 3)
    hint = f"Did you mean {' or '.join(close)}?" if close else "docs/configuration.md lists the fields."
    return UserError(f"This config has no field {field}. {hint}")


class _TupleParser(flags.ArgumentParser):
    """a,b or [a,b] or ('a', 'b'). Other brackets belong to the items, which may be paths."""

    def __init__(self, item: Callable[[str], Any]):
        self.item = item

    def parse(self, argument: Any) -> Any:
        if isinstance(argument, tuple):
            return argument
        with contextlib.suppress(ValueError, SyntaxError):
            if isinstance(literal := ast.literal_eval(argument.strip()), tuple | list):
                return tuple(self.item(str(item)) for item in literal if item != "")
        listed = re.fullmatch(r"[(\[]([^][()]*)[)\]]", argument.strip())
        items = (item.strip().strip("'\"") for item in (listed[1] if listed else argument).split(","))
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
            parser = _TupleParser(
                int if field in ("network.decoder", "located.decoder", "study.cases", "estimator.fleets") else str
            )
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


def assigned(config: ConfigDict, overrides: Mapping[str, Any]) -> ConfigDict:
    """`overrides` maps fields to Python values, which pass the same parsers as flags."""

    lists = {field for field, value in leaves(config) if isinstance(value, tuple)}

    def text(value: Any, quoted: bool = False) -> str:
        if not isinstance(value, list | tuple):
            return "" if value is None else str(value)
        return ascii([*map(text, value)]) if quoted else ",".join(map(text, value))

    return overridden(
        config, [f"--{PREFIX}{field}={text(value, field in lists)}" for field, value in overrides.items()]
    )


def changed(config: ConfigDict, changes: dict[str, Any]) -> ConfigDict:
    """A copy with some fields set. Fields that follow others, like the swimmer's target, still do."""
    result = copy.deepcopy(config)
    result.update_from_flattened_dict(changes)
    return result
