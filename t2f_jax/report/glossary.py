"""A line for each method and term that the report uses."""

from collections.abc import Iterable

from t2f_jax.report.canvas import label
from t2f_jax.report.page import Glossary

METHODS = {
    "estimator": "Maps the whole domain from any number of vehicles, with error bars. It is a Kalman filter on the "
    "patterns of flow that the training frames show.",
    "t2f": "The paper's network: a transformer turns the readings along a piece of track into the window at its end.",
    "t2f_pinn": "The same network, trained also to satisfy the equations of motion.",
    "t2f_plus": "A network that turns readings and positions into a sum of the training windows' patterns, with error "
    "bars.",
    "mean_field": "Baseline: the time mean of the training frames. It uses no reading.",
    "nearest": "Baseline: the training window whose readings are closest to the vehicle's.",
    "nearest_positions": "Baseline: the training window whose readings and positions are closest to the vehicle's.",
    "ridge": "Baseline: linear regression from the readings to the window.",
    "ridge_positions": "Baseline: linear regression from the readings and the positions, as t2f_plus gets them.",
    "ridge_patches_positions": "Baseline: that regression from whole patches, which is more than any network gets.",
    "nearest_reading": "Baseline: at each place, the closest recent reading.",
    "persistence": "Baseline for forecasts: the estimate at the start of the forecast, kept unchanged.",
    "own_mean": "The time mean of the very frames that are scored. No vehicle could know it, so it never counts as the "
    "best baseline. It shows how much of a gain over mean_field is only slow drift.",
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


def methods(names: Iterable[str]) -> Glossary:
    """A model that has no line here is described by its label."""
    names = list(dict.fromkeys(names))
    lines = {name: f"The model {label(name)}." for name in names if name not in METHODS}
    lines |= {name: line for name, line in METHODS.items() if name in names}
    titles = {name: name if label(name) == name else f"{name} ({label(name)})" for name in lines}
    return Glossary({titles[name]: line for name, line in lines.items()})


def terms(window: int, steps: int, duration: str, heated: bool) -> Glossary:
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
