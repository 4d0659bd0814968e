"""The table of commands with their flags, the parser that follows from it, and the texts of --help."""

import dataclasses
import difflib
import os
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from absl import flags

from t2f_jax.core.errors import UserError
from t2f_jax.io.cf import MEDIA
from t2f_jax.io.tracks.options import HELP, TrackOptions
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.studies.catalogue import STUDIES

WIDTH = 110
PATHS = ("config", "workdir", "input", "output", "background", "wind", "land", "trace")


class Mode(NamedTuple):
    """Attributes:
    flags: each one's help, by NAME=PLACEHOLDER, or by NAME alone for a switch.
    command: names a function of the flags and the arguments that are left. It is imported only when it runs.
    """

    meaning: str
    example: str
    flags: Mapping[str, str]
    command: str = "stages:run"

    @property
    def reads_tracks(self) -> bool:
        return "track_drifting" in self.flags


_RUN = {
    "config=NAME[:PRESET]": "A config file, or one of {configs}. With it, --help also lists its fields.",
    "workdir=DIR": "The work folder. By default runs/CONFIG or runs/CONFIG_PRESET.",
    "input=FLOW": "The flow to import: a file, folder or quoted pattern.",
    "overwrite": "Delete results of other settings instead of keeping them.",
    "distributed": "Join the other hosts of this job.",
}
_TRACKS = {"input=LOGS": "The tracks: a log, a folder of logs or a quoted pattern.", "track_drifting": HELP["drifting"]}
_ESTIMATOR = {
    "workdir=DIR": "A finished run, whose record is to be used.",
    "smooth": "With --workdir: let the flow at a past time be estimated from later readings too.",
    "background=FLOW": "A model's or a radar's field for the same times, which the tracks correct. With it, --input "
    "may be left out.",
    "wind=FLOW|U,V": "The wind: gridded files, or the constant velocity with which it blows, as in 10kn,-5kn.",
    "land=auto|none|FILE": "The world's coast for tracks in degrees, which is the default; none; or GeoJSON polygons.",
    "medium=NAME": f"One of {', '.join(MEDIA)}, for the standard names. With degrees, sea_water is the default.",
    "history=DURATION": "How much of the past the estimator keeps.",
    "noise=STD": "The sensors' standard deviation, as in 2cm/s or u=0.02,v=0.02,T=0.1. By default it is estimated.",
}
_DURATION = "as in 6h, 2d or a number in the logs' own unit of time."
_TIME = "When to start, as in 2024-05-31T12:00 (UTC) or as the logs count time. By default at the last reading."
_HORIZON = "How far to plan ahead, as in 6h. By default, the time to cross about a third of the map."
_MODEL = {"model=NAME": f"One of {', '.join(MODELS)}; t2f_plus by default."}
_PATHS_FILE = {"output=FILE": "NetCDF (.nc), CSV or GeoJSON. A picture goes beside it."}

MODES = {
    "estimate": Mode(
        "whole fields over time, from tracks alone or with the record in --workdir",
        "--input='buoys/*.csv' --track_drifting --output=map.nc",
        _TRACKS
        | {
            "output=FILE": "NetCDF (.nc) or CSV. A picture, and a page with a time slider, go beside it.",
            "forecast=DURATION": f"How far past the last reading to go, {_DURATION}",
            "interval=DURATION": "The time between fields. By default there are about 30, or enough to follow a tide.",
        }
        | _ESTIMATOR,
        "estimate:run",
    ),
    "drift": Mode(
        "where the estimated flow carries a point, or else the fleet's own drifters",
        "--input='buoys/*.csv' --track_drifting --start=115,85.9 --forecast=12h --output=paths.geojson",
        _TRACKS
        | _PATHS_FILE
        | {
            "start=X,Y": "Where the drift begins, as in -70.5,42.3 (longitude first), 42.3N,70.5W or 3km,2km.",
            "forecast=DURATION": f"How long to drift, {_DURATION}",
            "backward=DURATION": "Instead of --forecast: how far to trace the drift back, to find its origin.",
            "time=TIME": _TIME,
            "radius=LENGTH": "How far from --start the object may be, as in 2km.",
            "windage=SHARE": "The share of --wind that it follows, as in 2%, or a range, as in 1-3%.",
            "vehicles=A,B": "Without --start: whose tracks to forecast. By default all with a recent fix.",
            "members=N": "The number of paths from each start; 100 by default.",
        }
        | _ESTIMATOR,
        "navigation:drift",
    ),
    "route": Mode(
        "the fastest way through the estimated flow",
        "--input=glider.csv --start=-122.3,36.6 --goal=-122,36.8 --speed=0.6kn --output=route.csv",
        _TRACKS
        | _PATHS_FILE
        | {
            "start=X,Y": "Where the route begins, as in -70.5,42.3 (longitude first), 42.3N,70.5W or 3km,2km.",
            "goal=X,Y": "Where it ends.",
            "time=TIME": _TIME,
            "speed=SPEED": "The vehicle's speed through the fluid, as in 1kn or 0.5m/s.",
        }
        | _ESTIMATOR,
        "navigation:route",
    ),
    "steer": Mode(
        "the courses on which a fleet improves the map most",
        "--input='gliders/*.csv' --speed=0.6kn --output=courses.csv",
        _TRACKS
        | _PATHS_FILE
        | {
            "speed=SPEED": "The vehicles' speed through the fluid, as in 1kn or 0.5m/s.",
            "vehicles=A,B": "Whom to steer from their last fixes. By default all with a recent one.",
            "start=X,Y": "Instead of --vehicles: where they are now. Put ; between several, and quotes around them.",
            "horizon=DURATION": _HORIZON,
        }
        | _ESTIMATOR,
        "steering:steer",
    ),
    "deploy": Mode(
        "where new drifters improve the map most",
        "--input='buoys/*.csv' --track_drifting --count=4 --output=releases.csv",
        _TRACKS
        | _PATHS_FILE
        | {"count=N": "The number of new drifters; 1 by default.", "horizon=DURATION": _HORIZON}
        | _ESTIMATOR,
        "steering:deploy",
    ),
    "reconstruct": Mode(
        "windows along a track, from a trained network",
        "--workdir=runs/rb --input=track.csv --output=field.nc",
        _TRACKS
        | {
            "workdir=DIR": "The folder with the trained model.",
            "output=FILE": "NetCDF or CSV. A picture goes beside it.",
            **_MODEL,
            "stride=N": "Steps between windows. By default they are chosen.",
        },
        "reconstruct:run",
    ),
    "adapt": Mode(
        "a new work folder for a flow that has changed, from tracks through it",
        "--workdir=runs/rb --input='logs/*.csv' --output=runs/rb_now",
        _TRACKS
        | {
            "workdir=DIR": "The trained folder. --config.FIELD=VALUE changes a field of its config.",
            "output=DIR": "The new folder.",
            "overwrite": _RUN["overwrite"],
        },
        "adapt:run",
    ),
    "all": Mode("every stage of a run that is not yet done; the default", "--config=rb", _RUN),
    "import": Mode(
        "read your gridded files, and say what was understood", "--input='piv/*.dat' --workdir=runs/jet", _RUN
    ),
    "simulate": Mode("only make the flow", "--config=rb --config.flow.rayleigh=1e7", _RUN),
    "navigate": Mode("the stages up to the swimmer and its tracks", "--config=cylinder", _RUN),
    "train": Mode("up to the trained models", "--config=own_data --input=currents.nc --workdir=runs/bay", _RUN),
    "evaluate": Mode("up to the scores in metrics.json", "--config=rb:smoke", _RUN),
    "report": Mode("up to report.html", "--config=rb:paper_cpu", _RUN),
    "study": Mode(
        "add a study to a run", "--config=rb --study=noise", {"study=NAME": f"One of {', '.join(STUDIES)}."} | _RUN
    ),
    "export": Mode(
        "write a trained network as ONNX, to run it without JAX",
        "--workdir=runs/rb --output=model.onnx",
        {"workdir=DIR": "The folder with the trained model.", "output=FILE": "The ONNX file (.onnx).", **_MODEL},
        "export:run",
    ),
    "benchmark": Mode(
        "time the training step, the solver, the swimmers and drift on these devices",
        "--output=benchmark.json",
        {
            "config=NAME[:PRESET]": "Whose sizes to time; rb:paper by default. rb:smoke only checks that it all runs.",
            "output=FILE": "JSON; benchmark.json by default.",
            "memory=GIB": "The most to use on each device. By default what is free. The step shrinks to fit.",
            "trace=DIR": "Also write a profiler trace of each program there.",
            "distributed": _RUN["distributed"],
        },
        "benchmark:run",
    ),
}


def define_flags() -> flags.FlagValues:
    """Those of all commands. A flag that is not typed here is a text, which is empty by default."""
    values = flags.FlagValues()
    flags.DEFINE_enum("mode", "all", list(MODES), "", values)
    flags.DEFINE_enum("model", "t2f_plus", list(MODELS), "", values)
    flags.DEFINE_enum("study", None, list(STUDIES), "", values)
    flags.DEFINE_enum("medium", None, list(MEDIA), "", values)
    flags.DEFINE_string("output", "field.nc", "", values)
    flags.DEFINE_integer("stride", 0, "", 0, flag_values=values)
    flags.DEFINE_integer("members", 100, "", 1, flag_values=values)
    flags.DEFINE_integer("count", 1, "", 1, flag_values=values)
    flags.DEFINE_bool("version", False, "", values)
    flags.DEFINE_bool("help", False, "", values, short_name="h")
    for field in dataclasses.fields(TrackOptions):
        define = flags.DEFINE_bool if field.type is bool else flags.DEFINE_string
        define(f"track_{field.name}", field.default, "", values)  # type: ignore[arg-type]
    for mode in MODES.values():
        for name, _, placeholder in (flag.partition("=") for flag in mode.flags):
            if name not in values and placeholder:
                flags.DEFINE_string(name, "", "", values)
            elif name not in values:
                flags.DEFINE_bool(name, False, "", values)
    return values


def parse(arguments: Sequence[str]) -> tuple[flags.FlagValues, list[str]]:
    """The flags, with a subcommand as `mode`, and the arguments that are left."""
    given = define_flags()
    try:
        rest = given(["t2f", *arguments], known_only=True)[1:]
    except flags.Error as error:
        raise UserError(f"Cannot use the {error}") from None
    if rest and rest[0] in MODES:
        if given["mode"].present and given.mode != rest[0]:
            raise UserError(f"t2f {rest[0]} and --mode={given.mode} name two commands. Leave out --mode.")
        given["mode"].parse(rest.pop(0))
    elif rest and rest[0] == arguments[0] and rest[0].isalpha() and not (given.help or given.version):
        close = difflib.get_close_matches(rest[0], MODES, 1)
        hint = f"Did you mean t2f {close[0]}?" if close else "t2f --help lists them."
        raise UserError(f"There is no command {rest[0]}. {hint}")
    for name in PATHS:  # shells leave a ~ after = as it is
        given[name].value = os.path.expanduser(str(given[name].value))
    return given, rest


def unused_flags(given: flags.FlagValues) -> list[str]:
    """Those that were given and belong to other commands. A stray --config or --study is the command's to refuse."""
    mode = MODES[given.mode]
    own = {"mode", "config", "study", *(flag.partition("=")[0] for flag in mode.flags)}
    stray = (name for name in given if given[name].present and name not in own)
    return [f"--{name}" for name in stray if not (mode.reads_tracks and name.startswith("track_"))]


def _columns(rows: Mapping[str, str]) -> str:
    indent = max(map(len, rows)) + 4
    return "\n".join(
        textwrap.fill(text, WIDTH, initial_indent=f"  {name}".ljust(indent), subsequent_indent=" " * indent)
        for name, text in rows.items()
    )


def _overview() -> str:
    parts = {
        "From tracks": {name: mode.meaning for name, mode in MODES.items() if mode.reads_tracks},
        "Runs that simulate or import a flow, and train on it": {
            name: mode.meaning for name, mode in MODES.items() if not mode.reads_tracks
        },
    }
    return "\n\n".join(
        [
            "Usage: t2f COMMAND [FLAGS]\nReconstructs a 2D flow from the readings along tracks.",
            *(f"{title}:\n{_columns(rows)}" for title, rows in parts.items()),
            "t2f COMMAND --help gives a command's flags and an example, and t2f --version the version.\n"
            "--mode=COMMAND is the same as the command.",
        ]
    )


def help_text(given: flags.FlagValues) -> str:
    if not (given["mode"].present or given.config):
        return _overview()
    from t2f_jax.configs import catalogue, loading  # the commands for tracks start without them

    mode, configs = MODES[given.mode], ", ".join(catalogue.FLOWS)
    parts = [
        f"t2f {given.mode}: {mode.meaning}.\nExample: t2f {given.mode} {mode.example}",
        _columns({f"--{flag}": text.format(configs=configs) for flag, text in mode.flags.items()}),
    ]
    if mode.reads_tracks:
        options = {f"--track_{name}": text for name, text in HELP.items() if name != "drifting"}
        parts.append(f"For logs that leave something open:\n{_columns(options)}")
    if given.config:
        fields = loading.leaves(loading.load(given.config))
        parts.append("\n".join(f"  --config.{field}={value}" for field, value in fields))
    return "\n\n".join(parts)


def track_options(given: flags.FlagValues) -> TrackOptions:
    return TrackOptions(**{f.name: getattr(given, f"track_{f.name}") for f in dataclasses.fields(TrackOptions)})
