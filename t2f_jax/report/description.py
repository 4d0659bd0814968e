"""A run's flow in words, and the units in which it is shown."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from t2f_jax.configs.catalogue import flow_of, is_imported
from t2f_jax.pipeline.run import Run
from t2f_jax.report.units import Units


def _short(value: float) -> str:
    """As in 1e8 and 800."""
    return f"{value:.4g}".replace("e+0", "e").replace("e+", "e")


def _convection(run: Run) -> str:
    flow = run.given.flow
    sides = "side walls" if flow.sides == "walls" else "periodic sides"
    return (
        f"Rayleigh-Bénard convection, a fluid heated from below, at Rayleigh number {_short(flow.rayleigh)} and "
        f"Prandtl number {flow.prandtl:g}, in a box of aspect ratio {flow.aspect:g} with {sides}"
    )


def _wake(run: Run) -> str:
    flow = run.given.flow
    return (
        f"the wake of a cylinder at Reynolds number {_short(flow.reynolds)}, in a channel {flow.length:g} diameters "
        f"long and {flow.height:g} wide"
    )


def _by_its_settings(run: Run) -> str:
    settings = ", ".join(f"{name} = {value}" for name, value in run.given.flow.items() if name != "kind")
    return f"the flow “{flow_of(run.given).title}”, with {settings}"


class _Simulated(NamedTuple):
    describe: Callable[[Run], str]
    scales: Mapping[str, str]
    meaning: str


def _scales(length: str) -> dict[str, str]:
    return {"x": length, "u": "U", "v": "U", "T": "ΔT", "time": f"{length}/U"}


SIMULATED = {
    "rb": _Simulated(
        _convection, _scales("H"), "the height H, the free-fall speed U and the plates' difference in temperature ΔT"
    ),
    "cylinder": _Simulated(_wake, _scales("D"), "the diameter D and the speed U of the inflow"),
}
OTHER = _Simulated(_by_its_settings, _scales("L"), "the solver's own scales, such as its length L and speed U")


def units(run: Run) -> Units:
    scales = {} if is_imported(run.given) else SIMULATED.get(run.given.flow.kind, OTHER).scales
    return Units.on(run.record.grid, run.record.crs, scales)


def _imported(run: Run) -> str:
    record, shown = run.record, units(run)
    crs, (unit, factor) = record.crs, shown.length
    width, height = record.grid.size * factor
    what = f"an imported record of velocity{' and temperature' * ('T' in record.channels)}"
    where = f", {width:.4g} by {height:.4g} {unit} in size"
    if crs.origin:
        lon, lat = crs.to_degrees(*(record.grid.corner + record.grid.size / 2))
        lon = (lon + 180) % 360 - 180
        where += f", around {abs(lat):.2f}°{'NS'[int(lat < 0)]}, {abs(lon):.2f}°{'EW'[int(lon < 0)]}"
    return what + where + f", from {shown.moment(record.time[0])}" * bool(crs.epoch)


def paragraph(run: Run) -> str:
    record, kind = run.record, SIMULATED.get(run.given.flow.kind, OTHER)
    size = (
        f"It has {record.frames} frames of {record.grid.nx} x {record.grid.ny} cells, "
        f"{units(run).duration(record.frame_dt)} apart"
    )
    if is_imported(run.given):
        flow = f"This run used {_imported(run)}. {size}."
    else:
        flow = f"This run simulated {kind.describe(run)}. {size}, in units of {kind.meaning}."
    return (
        f"{flow} Simulated vehicles read the flow along their tracks, and each method estimated the rest from those "
        "readings. This summary is for frames that no method was trained on."
    )
