"""A run's flow, methods and terms in words, and the units in which the flow is shown."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ml_collections import ConfigDict

from t2f_jax.configs.catalogue import flow_of, is_imported
from t2f_jax.io.record import Record
from t2f_jax.report.canvas import label
from t2f_jax.report.page import Glossary
from t2f_jax.report.units import Units


def _short(value: float) -> str:
    """As in 1e8 and 800."""
    return f"{value:.4g}".replace("e+0", "e").replace("e+", "e")


def _convection(config: ConfigDict) -> str:
    flow = config.flow
    sides = "side walls" if flow.sides == "walls" else "periodic sides"
    return (
        f"Rayleigh-Bénard convection, a fluid heated from below, at Rayleigh number {_short(flow.rayleigh)} and "
        f"Prandtl number {flow.prandtl:g}, in a box of aspect ratio {flow.aspect:g} with {sides}"
    )


def _wake(config: ConfigDict) -> str:
    flow = config.flow
    return (
        f"the wake of a cylinder at Reynolds number {_short(flow.reynolds)}, in a channel {flow.length:g} diameters "
        f"long and {flow.height:g} wide"
    )


def _by_its_settings(config: ConfigDict) -> str:
    settings = ", ".join(f"{name} = {value}" for name, value in config.flow.items() if name != "kind")
    return f"the flow “{flow_of(config).title}”, with {settings}"


class _Simulated(NamedTuple):
    describe: Callable[[ConfigDict], str]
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


def units_of(config: ConfigDict, record: Record) -> Units:
    scales = {} if is_imported(config) else SIMULATED.get(config.flow.kind, OTHER).scales
    return Units.on(record.grid, record.crs, scales)


def _imported_record(record: Record, shown: Units) -> str:
    crs, (unit, factor) = record.crs, shown.length
    width, height = record.grid.size * factor
    what = f"an imported record of velocity{' and temperature' * ('T' in record.channels)}"
    where = f", {width:.4g} by {height:.4g} {unit} in size"
    if crs.origin:
        lon, lat = crs.to_degrees(*(record.grid.corner + record.grid.size / 2))
        lon = (lon + 180) % 360 - 180
        where += f", around {abs(lat):.2f}°{'NS'[int(lat < 0)]}, {abs(lon):.2f}°{'EW'[int(lon < 0)]}"
    return what + where + f", from {shown.moment(record.time[0])}" * bool(crs.epoch)


def paragraph(config: ConfigDict, record: Record) -> str:
    shown, kind = units_of(config, record), SIMULATED.get(config.flow.kind, OTHER)
    size = (
        f"It has {record.frames} frames of {record.grid.nx} x {record.grid.ny} cells, "
        f"{shown.duration(record.frame_dt)} apart"
    )
    if is_imported(config):
        flow = f"This run used {_imported_record(record, shown)}. {size}."
    else:
        flow = f"This run simulated {kind.describe(config)}. {size}, in units of {kind.meaning}."
    return (
        f"{flow} Simulated vehicles read the flow along their tracks, and each method estimated the rest from those "
        "readings. This summary is for frames that no method was trained on."
    )


METHODS = {
    "estimator": "Maps the whole domain from any number of vehicles, with error bars. It is a Kalman filter on the "
    "patterns of flow that the training frames show.",
    "t2f": "The paper's network: a transformer turns the readings along a piece of track into the window at its end.",
    "t2f_pinn": "The same network, trained also to satisfy the equations of motion.",
    "t2f_located": "The paper's encoder, decoder and physics loss, told where the vehicle is. It predicts the window's "
    "anomaly from the time mean, with error bars.",
    "t2f_plus": "A network that turns readings and positions into a sum of the training windows' patterns, with error "
    "bars.",
    "mean_field": "Baseline: the time mean of the training frames. It uses no reading.",
    "nearest": "Baseline: the training window whose readings are closest to the vehicle's.",
    "nearest_positions": "Baseline: the training window whose readings and positions are closest to the vehicle's.",
    "ridge": "Baseline: linear regression from the readings to the window.",
    "ridge_positions": "Baseline: linear regression from the readings and the positions, as t2f_plus gets them.",
    "ridge_patches_positions": "Baseline: that regression from whole patches, as t2f_located gets them.",
    "nearest_reading": "Baseline: at each place, the closest recent reading.",
    "persistence": "Baseline for forecasts: the estimate at the start of the forecast, kept unchanged.",
    "filter": "In a smoothed row: the estimator with the same readings, but none later than the time of its map.",
    "fixed_patrol": "In a steered row: the estimator with as many vehicles that each go round three places, chosen "
    "beforehand as those that tell most of the flow.",
    "own_mean": "The time mean of the very frames that are scored. No vehicle could know it, so it never counts as the "
    "best baseline. It shows how much of a gain over mean_field is only a slow trend.",
}
TEST_SETS = {
    "same_frames": "new tracks through the frames used for training",
    "later_time": "new tracks through later frames that no model has seen",
}
READINGS = {
    "solver": "The test readings were taken from the running solver, so none knows anything of a later time.",
    "frames": "Every test reading falls on a stored frame, so none knows anything of a later time.",
    "interpolated": "The test readings are interpolated between stored frames, so the last few already know the frame "
    "that is to be reconstructed. The scores with readings at the frames' times only are free of that.",
}


def method_glossary(names: Iterable[str]) -> Glossary:
    """A model that has no line here is described by its label."""
    names = list(dict.fromkeys(names))
    lines = {name: f"The model {label(name)}." for name in names if name not in METHODS}
    lines |= {name: line for name, line in METHODS.items() if name in names}
    titles = {name: name if label(name) == name else f"{name} ({label(name)})" for name in lines}
    return Glossary({titles[name]: line for name, line in lines.items()})


def term_glossary(window: int, steps: int, duration: str, heated: bool) -> Glossary:
    return Glossary(
        {
            "swimmer": "A vehicle that the flow carries, and that has learned to steer towards a target.",
            "window": f"The {window} x {window} cells around a vehicle. The networks reconstruct it from the vehicle's "
            f"last {steps} readings, which take {duration}.",
            "error": "‖predicted - true‖₂ / ‖true‖₂ over a window or the domain, averaged over samples. Predicting "
            "zero scores 1, or 100%. The velocity error is the mean of those of u and v.",
            "quantities": "The velocity (u, v), its vorticity ω, and Q, the excess of rotation over strain"
            + "; the temperature T, and its gradient ∂T/∂x (dTdx)" * heated
            + ".",
            "uncertainty": "The standard deviation (std) that a method predicts for its own error. Its 90% interval, "
            "±1.645 of these, is said to hold if it contains 85 to 95% of the true values.",
            **{name: f"A test set: {meaning}." for name, meaning in TEST_SETS.items()},
        }
    )
