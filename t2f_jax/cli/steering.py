"""t2f steer and t2f deploy: logs in; where to take the next readings, and a picture, out."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from absl import flags
from numpy.typing import NDArray

from t2f_jax.api.estimator import Opened
from t2f_jax.cli import navigation, outputs, pictures
from t2f_jax.cli.quantities import Quantities, moment, place, with_unit
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.io import cf, geojson
from t2f_jax.io.parsing import names
from t2f_jax.report import maps


def _finish(given: flags.FlagValues, opened: Opened, plan: xr.Dataset, warnings: Sequence[str]) -> None:
    """Writes a plan, whose `x` and `y` are paths or places, and its picture."""
    output, transform, remedy = Path(given.output), opened.transform, "Free some space."
    if output.suffix.lower() == ".geojson":
        geojson.write(geojson.plan_features(plan), output, plan.attrs)
    else:
        is_traced = output.suffix.lower() != ".csv" and "time" in plan.dims
        outputs.write(cf.as_trajectories(plan) if is_traced else plan, output, remedy)
    position = transform.plane(plan.x.values, plan.y.values).reshape(plan.sizes["point"], -1, 2)
    now = transform.time(opened.assimilator.last_time or 0.0)
    scene = pictures.scene_around(opened, now, position.reshape(-1, 2), bool(given.workdir))
    title = "\n".join([plan.summary.splitlines()[0], *outputs.count_of(warnings)])
    figure = maps.plan(scene, position, plan.vehicle.values.tolist(), title)
    console.say(f"{plan.summary}\nWrote {output}, and a picture to {outputs.write_picture(figure, output)}.")


def _labelled(plan: xr.Dataset, titles: Sequence[str] = ()) -> xr.Dataset:
    titles = titles or [str(number + 1) for number in range(plan.sizes["point"])]
    return plan.assign_coords(vehicle=("point", np.array(titles), {"long_name": "vehicle"}))


def _fleet(opened: Opened, wanted: str) -> tuple[list[str], NDArray]:
    """The names of the vehicles to steer, and the x and the y of their last fixes."""
    fixes = opened.last_fixes()
    if not fixes:
        raise UserError("No vehicle has a fix with a time. Give the vehicles' places, as in --start='X,Y;X,Y'.")
    titles = list(dict.fromkeys(name.strip() for name in wanted.split(","))) if wanted else list(fixes)
    if unknown := [title for title in titles if title not in fixes]:
        raise UserError(f"There is no recent fix of the vehicle {unknown[0]}. Name some of {names.listing(fixes)}.")
    return titles, np.array(opened.transform.place(np.array([fixes[title] for title in titles])))


def steer(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, navigation.ENDINGS), Quantities(given)
    if given.start and given.vehicles:
        raise UserError("--vehicles are steered from their own last fixes. Leave out either it or --start.")
    with outputs.recorded_warnings() as warnings:
        starts = [quantities.point("start", text) for text in given.start.split(";")] if given.start else []
        if not (speed := quantities.size("speed", "u")):
            raise UserError("t2f steer needs --speed: the vehicles' speed through the fluid, as in 1kn or 0.5m/s.")
        horizon = quantities.size("horizon", "time")
        opened, attributes = navigation.open_for(given, quantities, output)
        titles, (x, y) = ([], np.transpose(starts)) if starts else _fleet(opened, given.vehicles)
        plan, transform = _labelled(opened.estimator.steer(x, y, speed, horizon), titles), opened.transform
        first, last = transform.clock(plan.time.values[[0, -1]])
        hold = with_unit((last - first) / 3, transform.crs.units.get("time"), 2)
        columns = plan.vehicle.values, x, y, plan.course.values
        rows = [[name, place(transform, *at), f"{round(c) % 360:03d}°"] for name, *at, c in zip(*columns, strict=True)]
        header = ["vehicle", "at", f"course to steer, clockwise from {'true north' if transform.degrees else '+y'}"]
        summary = f"Courses from {moment(transform, first)}. Plan again within {hold}.\n{console.table(header, rows)}"
        _finish(given, opened, outputs.with_remarks(plan, attributes | {"summary": summary}, warnings), warnings)


def deploy(given: flags.FlagValues, rest: Sequence[str]) -> None:
    output, quantities = outputs.checked_output(given, rest, navigation.ENDINGS), Quantities(given)
    with outputs.recorded_warnings() as warnings:
        horizon = quantities.size("horizon", "time")
        opened, attributes = navigation.open_for(given, quantities, output)
        plan, transform = _labelled(opened.estimator.deploy(given.count, horizon)), opened.transform
        columns = plan.vehicle.values, plan.x.values, plan.y.values
        table = console.table(["drifter", "at"], [[k, place(transform, *at)] for k, *at in zip(*columns, strict=True)])
        summary = f"Where to release {given.count} drifter{'s, the most useful first' * (given.count > 1)}.\n{table}"
        _finish(given, opened, outputs.with_remarks(plan, attributes | {"summary": summary}, warnings), warnings)
