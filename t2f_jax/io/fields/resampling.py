"""Frames at even times, from frames that are uneven or missing."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import even_axes, names
from t2f_jax.io.parsing.options import FLOW

Frame = dict[str, NDArray]


def _numbers(time: NDArray) -> NDArray:
    return (time - time[0]) / np.timedelta64(1, "s") if time.dtype.kind == "M" else time


def is_blurred(time: NDArray, rounding: float) -> bool:
    """Whether times repeat because single precision cannot hold their steps."""
    if len(time) < 2 or not np.isfinite(time).all():
        return False
    steps = np.diff(_numbers(time))
    return bool((steps == 0).any() and (steps >= 0).all() and 0 < steps.max() <= 1.001 * rounding)


def remove_rounding(time: NDArray, rounding: float, notes: list[str]) -> NDArray:
    """Even steps, with any gaps, if they explain the times to within the rounding of single precision."""
    seconds = _numbers(time)
    steps = np.diff(seconds)
    if len(time) < 3 or rounding < even_axes.ROUNDING * steps.min() or np.ptp(steps) == 0:
        return time
    usual = steps[steps <= steps.min() + 1.001 * rounding].mean()
    for index in np.arange(len(time)), np.concatenate([[0], np.cumsum(np.round(steps / usual))]):
        fitted = np.polyfit(index, seconds, 1)[0]
        # The clock of a model or an instrument has a round step, so the roundest that fits is the likeliest.
        rounder = [unit * float(f"{fitted / unit:.{digits}g}") for digits in (1, 2, 3) for unit in (3600, 60, 1)]
        for step in (*rounder, fitted):
            errors = seconds - step * index
            if np.ptp(errors) <= (1.25 if step == fitted else 1.001) * rounding:
                notes.append(f"The times are 32-bit floats, rounded to {rounding:g}, and were taken as {step:g} apart.")
                even = step * index + (errors.min() + errors.max()) / 2
                dated = time.dtype.kind == "M"
                return time[0] + np.round(even * 1e6).astype("timedelta64[us]") if dated else even
    return time


def even_times(time: NDArray, origin: object, notes: list[str]) -> tuple[NDArray, NDArray]:
    """The record's times, and each frame's position among them, which is whole if it needs no resampling."""
    if even_axes.is_even(time):
        return np.linspace(time[0], time[-1], len(time)), np.arange(len(time), dtype=float)
    steps = np.diff(time)
    step = np.sort(steps)[(len(steps) - 1) // 2]
    if (time[-1] - time[0]) / step > 20 * len(time) + 100:
        at = int(steps.argmax())
        raise UserError(
            f"{origin}: time jumps from {time[at]:g} to {time[at + 1]:g} after frame {at}, where the usual "
            f"step is {step:g}. Keep one side, as in {FLOW}frames={at + 1}: or {FLOW}frames=:{at + 1}."
        )
    whole = np.concatenate([[0], np.cumsum(np.round(steps / step))])
    even = np.linspace(time[0], time[-1], int(whole[-1]) + 1)
    if (np.diff(whole) > 0).all() and abs(even[whole.astype(int)] - time).max() <= even_axes.ROUNDING * step:
        return even, whole
    position = (time - time[0]) / step
    position = np.where(abs(position - position.round()) < 1e-6, position.round(), position)
    even = np.linspace(time[0], time[0] + step * int(position[-1]), int(position[-1]) + 1)
    notes.append(
        f"The time steps are uneven ({steps.min():g} to {steps.max():g}): {len(time)} frames were resampled "
        f"linearly to {len(even)}, {step:g} apart."
    )
    return even, position


def even_frames(
    read: Callable[[int], Frame],
    position: NDArray,
    shape: tuple[int, int, int],
    fields: Sequence[str],
    max_gap: int,
    notes: list[str],
) -> Iterator[Frame]:
    """Interpolates across up to `max_gap` missing frames, and leaves longer gaps NaN.

    `read` leaves out a field that has no value in a frame.
    """
    read = functools.lru_cache(maxsize=2 * max_gap + 4)(read)
    steps = np.diff(position, prepend=position[0], append=position[-1])
    adaptive = (position != position.round()).any()
    bridged: dict[str, list[int]] = {name: [] for name in fields}
    empty: dict[str, list[int]] = {name: [] for name in fields}

    def nearest(name: str, indices: range) -> int | None:
        return next((i for i in indices if 0 <= i < len(position) and name in read(i)), None)

    for slot in range(shape[0]):
        before, frame = int(np.searchsorted(position, slot, "right")) - 1, {}
        for name in fields:
            low = nearest(name, range(before, before - max_gap - 1, -1))
            if low is not None and position[low] == slot:
                frame[name] = read(low)[name]
                continue
            high = None if low is None else nearest(name, range(before + 1, low + max_gap + 2))
            if low is not None and high is not None:
                # Where an adaptive solver took long steps, a long step is no gap.
                usual = max(1.0, steps[low], steps[high + 1]) if adaptive else 1.0
                span = (position[high] - position[low]) / usual
                if span < max_gap + 1.5:
                    weight = (slot - position[low]) / (position[high] - position[low])
                    frame[name] = (1 - weight) * read(low)[name] + weight * read(high)[name]
                    if high > low + 1 or span > 1.9:
                        bridged[name].append(slot)
                    continue
            frame[name] = np.full(shape[1:], np.nan)
            empty[name].append(slot)
        yield frame

    for slots, fate in (bridged, "interpolated in time"), (empty, "left NaN"):
        lists = [f"{name}: {names.listing(map(str, indices), 8)}" for name, indices in slots.items() if indices]
        if lists:
            notes.append(
                f"Missing frames were {fate} ({'; '.join(lists)}). {FLOW}max_gap={max_gap} is the longest "
                "run that is interpolated."
            )
