"""The command line: flags in, a short message and a non-zero status out when something is wrong."""

import dataclasses
import gc
import importlib.metadata
import pkgutil
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from absl import flags

from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import FLOWS
from t2f_jax.core import interrupts, messages, storage
from t2f_jax.core.errors import UserError
from t2f_jax.io.tracks.options import HELP, TrackOptions
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.studies.catalogue import STUDIES


class Mode(NamedTuple):
    """`command` names a function of the flags and the arguments that are left. It is imported only when it runs."""

    example: str
    meaning: str
    command: str = "stages:run"


MODES = {
    "all": Mode("--config=rb", "every stage that is not yet done"),
    "simulate": Mode("--config=rb --config.flow.rayleigh=1e7", "only make the flow"),
    "navigate": Mode("--config=cylinder", "up to the swimmer and its tracks"),
    "train": Mode("--config=own_data --input=currents.nc --workdir=runs/bay", "up to the trained models"),
    "evaluate": Mode("--config=rb:smoke", "up to the scores in metrics.json"),
    "report": Mode("--config=rb:paper_cpu", "up to report.html"),
    "import": Mode("--input='piv/*.dat' --workdir=runs/jet", "read your files, and say what was understood"),
    "study": Mode("--config=rb --study=noise", "add a study to a run"),
    "reconstruct": Mode(
        "--workdir=runs/rb --input=track.csv --output=field.nc", "windows along one track", "reconstruct:run"
    ),
    "estimate": Mode(
        "--input='buoys/*.csv' --track_drifting --output=drift.nc",
        "whole fields over time, from tracks alone or with the record in --workdir",
        "estimate:run",
    ),
    "drift": Mode(
        "--input='buoys/*.csv' --track_drifting --start=115,85.9 --forecast=12h --output=paths.geojson",
        "where the estimated flow carries a point",
        "navigation:drift",
    ),
    "route": Mode(
        "--input=glider.csv --start=-122.3,36.6 --goal=-122,36.8 --speed=0.3 --output=route.csv",
        "the fastest way through the estimated flow",
        "navigation:route",
    ),
    "adapt": Mode(
        "--workdir=runs/rb --input='logs/*.csv' --output=runs/rb_now",
        "a new work folder for a flow that has changed, from tracks through it",
        "adapt:run",
    ),
}


def _usage() -> str:
    examples = (f"  # {mode.meaning}\n  t2f --mode={name} {mode.example}" for name, mode in MODES.items())
    about = "Reconstructs a 2D flow from the readings along tracks. With --config, --help also lists its fields."
    return "\n".join(["Examples:", *examples, "", about, ""])


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    for name, default, text in (
        ("config", "", f"A config file or one of {', '.join(FLOWS)}; add :PRESET for a preset."),
        ("workdir", "", "The work folder. By default runs/CONFIG or runs/CONFIG_PRESET."),
        ("input", "", "The flow to import (a file, folder or quoted pattern), or the tracks to read."),
        ("output", "field.nc", "The file to write: NetCDF; for an estimate also CSV; for paths also GeoJSON."),
        ("forecast", "", "How far past the last reading to go, as in 6h, 2d or a number in the logs' unit of time."),
        ("interval", "", "The time between the fields that --mode=estimate writes; by default at most about 30."),
        ("start", "", "X,Y from which to drift or travel; with degrees, the longitude comes first."),
        ("goal", "", "X,Y at which --mode=route ends."),
        ("noise", "", "The sensors' standard deviation, as in 0.02 or u=0.02,v=0.02,T=0.1; by default estimated."),
    ):
        flags.DEFINE_string(name, default, text, values)
    flags.DEFINE_enum("mode", "all", list(MODES), "What to do.", values)
    flags.DEFINE_enum("model", "t2f_plus", list(MODELS), "The model for --mode=reconstruct.", values)
    flags.DEFINE_enum("study", None, list(STUDIES), "The study for --mode=study.", values)
    flags.DEFINE_integer("stride", 0, "Steps between reconstructed windows; 0 chooses.", 0, flag_values=values)
    flags.DEFINE_float("speed", None, "The vehicle's speed through the fluid, for --mode=route.", flag_values=values)
    flags.DEFINE_integer("members", 100, "The number of paths that --mode=drift follows.", 1, flag_values=values)
    flags.DEFINE_bool("overwrite", False, "Delete results of other settings instead of keeping them.", values)
    flags.DEFINE_bool("distributed", False, "Join the other hosts of this job; see docs/performance.md.", values)
    flags.DEFINE_bool("version", False, "Show the version.", values)
    flags.DEFINE_bool("help", False, "Show this text.", values, short_name="h")
    for field in dataclasses.fields(TrackOptions):
        define = flags.DEFINE_bool if field.type is bool else flags.DEFINE_string
        define(f"track_{field.name}", field.default, HELP[field.name], values)  # type: ignore[arg-type]
    return values


def _imported_for_good(name: str) -> Callable:
    """The libraries live as long as the process, so searching them for garbage would only cost a second."""
    gc.disable()
    try:
        return pkgutil.resolve_name(name)
    finally:
        gc.freeze()
        gc.enable()


def _dispatch(arguments: Sequence[str], imported: Callable[[str], Callable]) -> None:
    given = _flags()
    try:
        rest = given(["t2f", *arguments], known_only=True)[1:]
    except flags.Error as error:
        raise UserError(f"Cannot use the {error}") from None
    if given.help:
        print(_usage(), given.get_help(), sep="\n")
        for field, value in loading.leaves(loading.load(given.config)) if given.config else ():
            print(f"  --config.{field}={value}")
    elif given.version:
        print(f"t2f-jax {importlib.metadata.version('t2f-jax')}")
    else:
        imported(f"t2f_jax.cli.{MODES[given.mode].command}")(given, rest)


def main(arguments: Sequence[str], imported: Callable[[str], Callable] = pkgutil.resolve_name) -> int:
    try:
        with interrupts.raising(), messages.command_line():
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
