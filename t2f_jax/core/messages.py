"""Errors and warnings name the command line's flags. A Python caller reads them with keywords instead."""

import contextlib
import contextvars
import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from t2f_jax.core.errors import TrackWarning, UserError

Function = TypeVar("Function", bound=Callable[..., Any])

# None on the command line. In Python, whether the options of config.data are keywords of the call.
_data_as_keywords: contextvars.ContextVar[bool | None] = contextvars.ContextVar("data_as_keywords", default=None)
_on_command_line = contextvars.ContextVar("on_command_line", default=False)

# A flag and its value, without the punctuation that ends the clause.
_FLAG = re.compile(r"(?<![\w/-])--([a-z][\w.]*\w)(?:=('[^']*'|\S*?(?:\.\.\.)?(?=[.,;:)]*(?:\s|$))))?")
_CALLS = {
    "import": "t2f_jax.read_flow",
    "simulate": "the t2f command",
    "reconstruct": "a model's reconstruct",
    "estimate": "t2f_jax.estimate",
    "adapt": "t2f_jax.adapt",
}
_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+)?|[A-Z]+")  # or a placeholder


def _keyword(match: re.Match[str], data_as_keywords: bool) -> str:
    name, value = match[1], match[2]
    if name == "mode" and value in _CALLS:
        return _CALLS[value]
    literal = value and (value if _NUMBER.fullmatch(value) else '"' + value.strip("'") + '"')
    if name.startswith("config.") and not (data_as_keywords and name.startswith("config.data.")):
        field = name.removeprefix("config.")
        return f'overrides={{"{field}": {literal}}}' if literal else f'"{field}" in overrides'
    name = {"input": "source"}.get(name, name.removeprefix("config.data.").removeprefix("track_"))
    return f"{name}={literal}" if literal else f"`{name}`"


def spelled(message: str) -> str:
    """`message` as the present caller should read it."""
    keywords = _data_as_keywords.get()
    return message if keywords is None else _FLAG.sub(lambda match: _keyword(match, keywords), message)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def command_line() -> contextlib.AbstractContextManager[None]:
    """Within this block, flags stay flags."""
    return _setting(_on_command_line, True)


def public(function: Function, data_as_keywords: bool = True) -> Function:
    """Marks what Python users call: its errors, and whatever it passes through `spelled`, name keywords."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _on_command_line.get() or _data_as_keywords.get() is not None:
            return function(*arguments, **keywords)
        with _setting(_data_as_keywords, data_as_keywords):
            try:
                return function(*arguments, **keywords)
            except UserError as error:
                error.args = (spelled(str(error)),)
                raise

    return call  # type: ignore[return-value]


_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """A TrackWarning, attributed to the user's line however deep in the package it arises."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(spelled(message), TrackWarning, stacklevel=depth)
