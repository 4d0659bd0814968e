"""From pixels, and displacements between two images, to lengths and speeds."""

from collections.abc import Mapping

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import FLOW, ImportOptions
from t2f_jax.readers.common.units import Unit


def calibrated(
    known: Mapping[str, Unit], frame_step: float, options: ImportOptions, source: object, notes: list[str]
) -> dict[str, Unit]:
    """The units, in metres and seconds as far as the options and the step between frames, which may be 0, allow."""
    found, pair = dict(known), options.pulse_dt or frame_step
    if options.pulse_dt and not found.get("u", Unit("")).base.endswith("/frame"):
        raise UserError(
            f"{FLOW}pulse_dt is for velocities in a length a frame, and those of {source} are not known to be. "
            f"Leave it out, or give {FLOW}units=u=px/frame."
        )
    if options.pixel_size and not any(unit.base.startswith("px") for unit in found.values()):
        raise UserError(f"{source} is not in pixels. Leave out {FLOW}pixel_size, or give {FLOW}units=x=px,u=px/frame.")
    for name, unit in known.items():
        if unit.base.startswith("px") and options.pixel_size:
            unit = Unit(unit.base.replace("px", "m"), unit.scale * options.pixel_size)
        if unit.base.endswith("/frame") and pair:
            unit = Unit(unit.base.replace("frame", "s"), unit.scale / pair)
        found[name] = unit
    x, u = (found.get(name, Unit("")).base for name in "xu")
    if x and u and x.startswith("px") != u.startswith("px"):
        raise UserError(
            f"{source} has positions in {x} and velocities in {u}. Give a pixel's size with {FLOW}pixel_size=METRES."
        )
    if u.endswith("/frame"):
        notes.append(f"Warning: u and v stay in {u}; {FLOW}pulse_dt=SECONDS gives the time between the two images.")
    elif known.get("u", Unit("")).base.endswith("/frame") and not options.pulse_dt:
        notes.append(
            f"Warning: u and v are displacements, and were divided by the {pair:g} s between frames. If the two "
            f"images of a pair are closer in time, give {FLOW}pulse_dt=SECONDS."
        )
    if "px" in x + u:
        notes.append(f"Lengths stay in pixels; {FLOW}pixel_size=METRES converts them.")
    return found
