"""The command line: flags in, a short message and a non-zero status out when something is wrong."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from t2f_jax.base import interrupts, spelling, storage
from t2f_jax.base.errors import UserError
from t2f_jax.pipeline import config as configs
from t2f_jax.readers.tracks.options import TrackOptions
from t2f_jax.workdir.stages import STUDIES

MODES = ("all", "simulate", "navigate", "train", "evaluate", "report", "import", "reconstruct", "study")
USAGE = """Reconstruct a 2D flow from the readings along one track.

  t2f --config=rb[:PRESET] [--workdir=DIR] [--mode=MODE] [--config.a.b=VALUE ...]
  t2f --config=own_data --input='piv/*.dat' --workdir=DIR
  t2f --mode=reconstruct --workdir=DIR --input=track.csv --output=field.nc

With --config, --help also lists that config's fields.
"""


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    for name, default, text in (
        ("config", "", f"A config file or one of {', '.join(configs.PACKAGED)}; add :PRESET for a preset."),
        ("workdir", "", "The work folder. By default runs/CONFIG or runs/CONFIG_PRESET."),
        ("input", "", "The flow to import (a file, folder or quoted pattern), or the track to reconstruct."),
        ("output", "field.nc", "The NetCDF file that --mode=reconstruct writes."),
    ):
        flags.DEFINE_string(name, default, text, values)
    flags.DEFINE_enum("mode", "all", MODES, "What to do.", values)
    flags.DEFINE_enum("model", "t2f_plus", configs.MODELS, "The model for --mode=reconstruct.", values)
    flags.DEFINE_enum("study", None, STUDIES, "The study for --mode=study.", values)
    flags.DEFINE_integer("stride", 0, "Steps between reconstructed windows; 0 chooses.", 0, flag_values=values)
    flags.DEFINE_bool("overwrite", False, "Delete results of other settings instead of keeping them.", values)
    flags.DEFINE_bool("distributed", False, "Join the other hosts of this job; see docs/performance.md.", values)
    flags.DEFINE_bool("help", False, "Show this text.", values, short_name="h")
    for field in dataclasses.fields(TrackOptions):
        flags.DEFINE_string(f"track_{field.name}", "", "For track files; see docs/tracks.md.", values)
    return values


def _dispatch(arguments: Sequence[str]) -> None:
    given = _flags()
    try:
        rest = given(["t2f", *arguments], known_only=True)[1:]
    except flags.Error as error:
        raise UserError(f"Cannot use the {error}") from None
    if given.help:
        print(USAGE, given.get_help(), sep="\n")
        for field, value in configs.leaves(configs.load(given.config)) if given.config else ():
            print(f"  --config.{field}={value}")
        return

    if given.mode == "reconstruct":
        if rest or not (given.workdir and given.input):
            extra = f" It does not take {rest[0]}." if rest else ""
            raise UserError(f"--mode=reconstruct needs --workdir, with a trained model, and --input, a track.{extra}")
        from t2f_jax.base import runtime
        from t2f_jax.cli import reconstruct

        options = TrackOptions(**{f.name: getattr(given, f"track_{f.name}") for f in dataclasses.fields(TrackOptions)})
        runtime.prepare()
        reconstruct.reconstruct(
            Path(given.workdir), given.model, given.input, Path(given.output), given.stride, options
        )
        return

    name = given.config or ("own_data" if given.mode == "import" else "")
    if not name:
        raise UserError("Name a config, for example --config=rb:smoke or --config=configs/rb.py. --help says more.")
    config = configs.checked(configs.overridden(configs.load(name), rest))
    if config.flow.kind != "imported" and (given.input or given.mode == "import"):
        raise UserError(f"--config={name} simulates its flow. To read files, use --config=own_data.")
    if (given.mode == "study") != bool(given.study):
        raise UserError(f"--mode=study and --study go together. The studies are {', '.join(STUDIES)}.")
    workdir = Path(given.workdir or Path("runs") / re.sub(r"(\.py)?:", "_", Path(name).name).removesuffix(".py"))
    # After the checks, since JAX takes seconds to import.
    from t2f_jax.api import launch
    from t2f_jax.base import runtime

    runtime.prepare(given.distributed, config.quick_compile)
    launch.launch(config, workdir, given.mode, given.input, given.study or "", given.overwrite)


def main(arguments: Sequence[str]) -> int:
    try:
        with interrupts.raising(), spelling.command_line():
            _dispatch(arguments)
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
    sys.exit(main(sys.argv[1:]))
