"""A network's windows against the readings that its vehicle takes next, which were not in its input."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from t2f_jax.adaptation.holdout import Innovations
from t2f_jax.assimilation.change_detection import ChangeDetector
from t2f_jax.assimilation.interface import Observations
from t2f_jax.core.arrays import AnyArray
from t2f_jax.core.grid import Grid
from t2f_jax.io.tracks.track import Track, resample
from t2f_jax.networks import envelope
from t2f_jax.networks.data.segments import LEAST_KNOWN, join
from t2f_jax.networks.model import Inputs, Spec
from t2f_jax.networks.trained import Trained

AHEAD = (0.12, 0.16, 0.2, 0.24)  # of the readings that are compared, in segments after the window's time
MOST_WINDOWS = 4000
INDEPENDENT = 1.4  # readings in the time of one segment
# Later readings miss by about these multiples of what the true window does: the velocity has changed meanwhile, and
# the traced temperature is easier than the rest of the window.
HARDER = np.array([1.2, 1.2, 0.8])
MEANWHILE = 0.1  # of the velocity's change along the track, which raises no alarm either


class Onward(NamedTuple):
    """The readings after each window, and their places in it. NaN where there is none, or it lies outside."""

    cells: Int[AnyArray, "n ahead channel 4"]  # and their weights, as `Grid.neighbours` gives them
    weights: Float[AnyArray, "n ahead channel 4"]
    values: Float[AnyArray, "n ahead channel"]
    change: Float[AnyArray, "n ahead channel"]  # since the window's last reading

    def sample(self, window: Float[AnyArray, "n channel y x"]) -> Float[AnyArray, "n ahead channel"]:
        """The windows at these places. It has no matrix product, which a GPU would round to TF32."""
        xp, (count, channels, rows, columns) = window.__array_namespace__(), window.shape
        around = xp.take_along_axis(window.reshape(count, 1, channels, rows * columns), self.cells, axis=3)
        return xp.sum(around * self.weights, axis=3)

    def predicted_std(self, std: NDArray) -> NDArray:
        """The standard deviation of each reading about the window, given the window's own."""
        return self.sample(std) * HARDER[: std.shape[1]]


def onward(spec: Spec, track: Track, ends: NDArray) -> Onward:
    """`track` is on the model's clock. The fluid keeps its temperature, so that is traced back to the window's time."""
    ahead = np.unique(np.ceil(np.array(AHEAD) * spec.steps).astype(int))
    rows = np.minimum(ends[:, None] + ahead, len(track.time) - 1)
    readings = np.stack([track.readings[name].reshape(len(track.time), -1).mean(1) for name in spec.channels], -1)
    offset = np.stack([track.x, track.y], -1) - spec.grid.corner
    travelled = np.cumsum(np.nan_to_num(readings[:, :2]), 0) * spec.dt
    back = (travelled[rows] - travelled[ends, None])[:, :, None] * (np.arange(len(spec.channels)) >= 2)[:, None]
    corner = spec.grid.window_corner(offset[ends], spec.window)
    cell = (offset[rows][:, :, None] - back) / spec.grid.cell - 0.5 - corner[:, None, None]
    timely = np.abs(track.time[rows] - track.time[ends, None] - ahead * spec.dt) < 0.5 * spec.dt
    usable = (timely & (track.remoteness[rows] <= 2))[..., None] & ((cell > -0.5) & (cell < spec.window - 0.5)).all(3)
    values = np.where(usable, readings[rows], np.nan)
    change = np.nan_to_num(values - readings[ends, None])
    cells, weights = Grid(0, 0, 1, 1, spec.window, spec.window).neighbours(np.nan_to_num(cell))
    return Onward(cells.astype(np.int32), *(part.astype(np.float32) for part in (weights, values, change)))


def watched(spec: Spec, window: NDArray, std: NDArray | None, later: Onward, time: NDArray) -> tuple[NDArray, NDArray]:
    """For each window, the standard deviation by channel to add to its error bars, and whether a change was noticed.

    Only readings up to a window's own time count for it. A model with no error bars is held to the flow's own spread.
    """
    unit, detector = np.array(spec.std), ChangeDetector.initial(len(spec.channels))
    innovation = later.values - later.sample(window)
    predicted_std = np.broadcast_to(unit, innovation.shape) if std is None else later.predicted_std(std)
    predicted_std = np.hypot(predicted_std, MEANWHILE * later.change * (np.arange(len(unit)) < 2))
    order, segment = np.argsort(time, kind="stable"), spec.steps * spec.dt
    gaps = np.diff(np.unique(time))
    each = INDEPENDENT * min(float(np.median(gaps)) / segment if len(gaps) else 1.0, 1 / INDEPENDENT)
    added, raised, seen = np.zeros((len(time), len(unit))), np.zeros(len(time), bool), 0
    for row in order:
        while time[order[seen]] + max(AHEAD) * segment <= time[row]:
            detector, seen = detector.update(innovation[order[seen]], predicted_std[order[seen]], unit, each), seen + 1
        added[row], raised[row] = detector.added_std * unit, detector.raised
    return added, raised


class LoggedWindows(NamedTuple):
    """Windows along a log. Each also has the inputs of the window a few steps before it."""

    vehicle: Int[NDArray, " n"]
    time: Float[NDArray, " n"]
    inputs: Inputs
    earlier: Inputs
    shift: Int[NDArray, "n 2"]  # the columns and rows from the earlier window to this one
    fluid: Bool[NDArray, "n y x"]
    later: Onward


def lag(spec: Spec) -> int:
    """The steps from the earlier window to the later."""
    return max(spec.steps // 10, 1)


def _inputs(spec: Spec, track: Track, ends: NDArray) -> tuple[Inputs, NDArray]:
    rows = ends[:, None] + np.arange(1 - spec.steps, 1)
    readings = np.stack([track.readings[name][rows] for name in spec.channels], -1)[:, :, None, None]
    offset = (np.stack([track.x[rows], track.y[rows]], -1) - spec.grid.corner).astype(np.float32)
    corner = spec.grid.window_corner(offset[:, -1], spec.window)
    return Inputs(readings.astype(np.float32), offset, spec.centre(corner)), corner


def logged_windows(model: Trained, observations: Observations, stride: int) -> LoggedWindows | None:
    """None if the model reads patches, or the log is too sparse for it. `readings` ascend in time."""
    spec, parts = model.spec, []
    back, solid = spec.steps - 1 + lag(spec), envelope.solid_cells(spec, model.envelope)
    for number in np.unique(observations.vehicle) if spec.patch == 1 else ():
        own = observations.take(observations.vehicle == number)
        own = own.take(np.unique(own.time, return_index=True)[1])
        if len(own.time) < 2 or np.median(np.diff(own.time)) > spec.steps * spec.dt:
            continue
        values = dict(zip(spec.channels, own.values.T, strict=False))
        track = resample(
            Track(str(number), own.time, own.position[:, 0], own.position[:, 1], values), spec.dt, spec.steps
        )
        ends = np.arange(back, len(track.time), stride)
        ends = ends[track.time[ends] - track.time[ends - back] < (back + 0.5) * spec.dt]
        ends = ends[:: 1 + len(ends) * len(observations.time) // len(own.time) // MOST_WINDOWS]
        (inputs, corner), (earlier, before) = _inputs(spec, track, ends), _inputs(spec, track, ends - lag(spec))
        fluid = ~np.lib.stride_tricks.sliding_window_view(solid, (spec.window,) * 2)[corner[:, 1], corner[:, 0]]
        later = onward(spec, track, ends)
        logged = LoggedWindows(
            np.full(len(ends), number), track.time[ends], inputs, earlier, corner - before, fluid, later
        )
        full = np.isfinite(inputs.readings).mean((1, 2, 3)).min(1, initial=1) >= 2 * LEAST_KNOWN
        parts.append(take(logged, full & np.isfinite(later.values).any((1, 2))))
    return join(parts) if sum(len(part.time) for part in parts) else None


def take(logged: LoggedWindows, which: NDArray) -> LoggedWindows:
    return jax.tree.map(lambda values: values[which], logged)


def innovations(model: Trained, logged: LoggedWindows) -> Innovations:
    (window, std), spec = model.predict(logged.inputs), model.spec
    innovation = logged.later.values - logged.later.sample(window)
    predicted_std = np.full(innovation.shape, np.nan) if std is None else logged.later.predicted_std(std)
    slot = ((logged.time - logged.time.min()) // (2 * spec.steps * spec.dt)).astype(int)
    block = np.repeat(slot + (slot.max() + 1) * logged.vehicle, innovation.shape[1])
    return Innovations(block, innovation.reshape(len(block), -1), predicted_std.reshape(len(block), -1))
