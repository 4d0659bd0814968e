"""The command line: flags in, a short message and a non-zero status out when something is wrong."""

import contextlib
import gc
import pkgutil
import sys
from collections.abc import Callable, Sequence

from t2f_jax.cli import usage
from t2f_jax.core import console, forking, interrupts, messages, storage
from t2f_jax.core.errors import UserError
from t2f_jax.io import world_bitmap


def _imported_for_good(name: str) -> Callable:
    """The libraries live as long as the process, so searching them for garbage would only cost a second."""
    gc.disable()
    try:
        return pkgutil.resolve_name(name)
    finally:
        gc.freeze()
        gc.enable()


def _dispatch(arguments: Sequence[str], imported: Callable[[str], Callable]) -> None:
    given, rest = usage.parse(arguments)
    if given.help:
        print(usage.help_text(given))
    elif given.version:
        from importlib import metadata

        print(f"t2f-jax {metadata.version('t2f-jax')}")
    else:
        if unused := usage.unused_flags(given):
            console.warn(f"t2f {given.mode} does not use {', '.join(unused)}. t2f {given.mode} --help lists its flags.")
        may_need_coast = given.mode == "estimate" and not given.workdir and (given.land or "auto") == "auto"
        with world_bitmap.loading_meanwhile() if may_need_coast else contextlib.nullcontext():
            imported(f"t2f_jax.cli.{usage.MODES[given.mode].command}")(given, rest)


def main(arguments: Sequence[str], imported: Callable[[str], Callable] = pkgutil.resolve_name) -> int:
    try:
        with interrupts.raising(), messages.command_line(), forking.allowed():
            _dispatch(arguments, imported)
    except UserError as error:
        message, status = f"Error: {error}", 1
    except interrupts.Interrupted as stop:
        message, status = f"Stopped by {stop}. The same command continues from here.", 128 + stop.number
    except OSError as error:
        full = error.errno in storage.DISK_FULL or "No space left" in str(error)
        advice = "The disk is full. Free some space and run again; finished work is intact." if full else error
        message, status = f"Error: {advice}", 1
    else:
        return 0
    print(message, file=sys.stderr)
    return status


def run() -> None:
    sys.exit(main(sys.argv[1:], _imported_for_good))
