"""What the modes that estimate share: the flags, the self-check's text, and the files that they may write."""

import contextlib
import dataclasses
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import xarray as xr
from absl import flags
from matplotlib.figure import Figure

from t2f_jax.api import estimator
from t2f_jax.api.estimator import Opened
from t2f_jax.api.transform import CoordinateTransform, duration
from t2f_jax.assimilation.interface import CHANNELS
from t2f_jax.core import console, runtime, storage
from t2f_jax.core.errors import TrackWarning, UserError
from t2f_jax.io.parsing.options import pairs
from t2f_jax.io.tracks import reading
from t2f_jax.io.tracks.options import TrackOptions
from t2f_jax.report import canvas, maps

NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
LONGEST = 100 * 365.25 * 86400  # seconds


def checked_output(given: flags.FlagValues, rest: Sequence[str], endings: Collection[str]) -> Path:
    """Refuses, before any work, what could not be written or would replace a log."""
    if rest or given.config:
        extra = rest[0] if rest else "--config"
        raise UserError(f"--mode={given.mode} does not take {extra}. Quote a pattern, as in --input='logs/*.csv'.")
    if not given.input:
        raise UserError(f"--mode={given.mode} needs --input: a log, a folder of logs or a quoted pattern.")
    output = Path(given.output).expanduser()
    if output.is_dir() or output.suffix.lower() not in endings:
        kinds = ", ".join(ending for ending in endings if ending not in NETCDF[1:])
        raise UserError(f"--output={given.output} must name a file that ends in one of {kinds}.")
    logs = [path for path in reading.paths(given.input, []) if path.exists()]
    for path in output, output.with_suffix(".png"):
        if path.exists() and any(map(path.samefile, logs)):
            raise UserError(f"{path} is among the logs of --input, and would be replaced. Name another --output.")
    return output


@contextlib.contextmanager
def cautions() -> Iterator[list[str]]:
    """Prints each warning about the tracks once, and lists them."""
    said: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        if category is not TrackWarning:
            usual(message, category, *where)  # type: ignore[arg-type]
        elif str(message) not in said:
            said.append(str(message))
            console.warn(said[-1])

    with warnings.catch_warnings():
        warnings.simplefilter("always", TrackWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield said


def finite_duration(value: str | float, flag: str, transform: CoordinateTransform | None) -> float:
    if (length := duration(value, flag, transform)) > (LONGEST if transform and transform.dates else 1e300):
        raise UserError(f"{flag}={value} is too long. Give a shorter time.")
    return length


def _noise(text: str) -> dict[str, float] | None:
    given = pairs(text, "--noise", CHANNELS) if "=" in text else dict.fromkeys("uv" if text else "", text)
    try:
        return {name: float(value) for name, value in given.items()} or None
    except ValueError:
        raise UserError(f"--noise={text} is not understood. Write --noise=0.02, or --noise=u=0.02,T=0.1.") from None


def _self_check(opened: Opened) -> str:
    checks, units = opened.estimator.check(), opened.transform.crs.units
    if checks.empty:
        return "There are too few readings for the estimate to check itself. Its error bars are untested."
    rows, verdicts = [], []
    for name, found in checks.iterrows():
        unit = units.get("u" if name == "velocity" else "T")
        errors = (f"{value:.3g}" for value in (found.error, found.nearest, found.fleet_mean))
        rows.append(
            [f"{name} ({unit})" if unit else str(name), *errors, f"{found.coverage:.0%}", f"{found.widening:.2f}"]
        )
        if not found.skill:
            verdicts.append(f"The map of {name} has no skill: it is hardly closer than the fleet's mean.")
        elif found.error >= found.nearest:
            verdicts.append(f"The map of {name} beats the fleet's mean, but not the nearest reading.")
        else:
            verdicts.append(
                f"The map of {name} has skill: its error is {found.error / found.nearest:.2g} of the nearest's."
            )
    fleet = checks.left_out.iloc[0] == "vehicles"
    header = [
        "",
        "this map",
        f"nearest {'vehicle' if fleet else 'reading'}",
        "fleet's mean",
        "90% coverage",
        "bars scaled by",
    ]
    opening = f"Self-check: the mean error where {'vehicles' if fleet else 'stretches of track'} were left out in turn."
    return "\n".join([opening, console.table(header, rows), *verdicts])


def open_estimator(given: flags.FlagValues) -> tuple[Opened, dict[str, str]]:
    """Reads the logs, and says what was understood and how good the estimate is. The same is returned as attributes."""
    options = {field.name: getattr(given, f"track_{field.name}") for field in dataclasses.fields(TrackOptions)}
    runtime.prepare()
    opened = estimator.opened(given.input, given.workdir or None, noise=_noise(given.noise), **options)
    said = {"notes": "\n".join(opened.estimator.notes)} | ({} if given.workdir else {"self_check": _self_check(opened)})
    console.say("\n".join(filter(None, said.values())))
    return opened, said


def scene(opened: Opened, clock: float) -> maps.Scene:
    assimilator, transform = opened.assimilator, opened.transform
    return maps.Scene(
        assimilator.grid,
        transform.crs,
        assimilator.field(clock),
        opened.readings,
        None if transform.steady else clock,
    )


def moment(opened: Opened, clock: float) -> str:
    time = opened.transform.time(clock)
    return (
        f"{str(time.astype('datetime64[s]')).replace('T', ' ')} UTC"
        if opened.transform.dates
        else f"time {time:.{6 if abs(time) < 1e4 else 12}g}"
    )


def write_table(fields: xr.Dataset, opened: Opened, output: Path) -> None:
    """With the units in the header. Cells without fluid are left out."""
    table = fields.to_dataframe([str(axis) for axis in ("point", "member", "time", "y", "x") if axis in fields.dims])
    table = table.dropna(how="all").reset_index()
    titles = {"x": "lon", "y": "lat"} if opened.transform.degrees else {}
    for name in table:
        if unit := fields[name].attrs.get("units"):
            titles[name] = f"{titles.get(name, name)} ({unit})"
    storage.require_space(output, 14 * table.size, "Free some space, or ask for less.")
    with storage.replacing(output) as scratch:
        table.rename(columns=titles).to_csv(scratch, index=False)


def write_picture(figure: Figure, output: Path) -> Path:
    with storage.replacing(output.with_suffix(".png")) as scratch:
        scratch.write_bytes(canvas.encode(figure, "png"))
    return output.with_suffix(".png")
