"""One offline page with a time slider, which plays an estimate, its error and the vehicles."""

import base64
import html
import json
import math
import string
import zlib
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from t2f_jax.core.grid import Grid
from t2f_jax.io import cf
from t2f_jax.report import scene as scenery
from t2f_jax.report.scene import Layer, Scene

FRAMES = 500  # at most; the latest are shown
VALUES = 600_000  # of one field over all frames, and a byte each before compression
UNITS = 2000  # of the page's drawing along the map's longer side


def page_grid(grid: Grid, frames: int) -> Grid:
    """The same domain, in cells so few that the page stays small."""
    shrink = min(1.0, math.sqrt(min(VALUES / frames, 20_000) / (grid.nx * grid.ny)))
    nx, ny = (max(2, round(count * shrink)) for count in (grid.nx, grid.ny))
    dx, dy = grid.size / [nx, ny]
    return Grid(grid.corner[0] + dx / 2, grid.corner[1] + dy / 2, dx, dy, nx, ny)


def _bytes(share: NDArray) -> NDArray:
    """1 to 255 for shares from 0 to 1, and 0 for no value. The top row comes first."""
    return np.where(np.isnan(share), 0, 1 + np.round(254 * np.nan_to_num(share).clip(0, 1))).astype(np.uint8)[:, ::-1]


def _layer(layer: Layer) -> tuple[dict[str, Any], NDArray]:
    norm = layer.colours.get("norm") or Normalize(layer.colours["vmin"], layer.colours["vmax"])
    ticks = np.asarray(norm.inverse(np.linspace(0, 1, 5)))
    ticks = ticks if "norm" in layer.colours else scenery.round_values(ticks, 5)
    about = {
        "title": layer.title,
        "label": layer.label,
        "colours": layer.colours["cmap"](np.linspace(0, 1, 255), bytes=True)[:, :3].ravel().tolist(),
        "ticks": [[f"{value:.4g}", float(norm(value))] for value in ticks],
    }
    return about, _bytes(np.ma.filled(norm(layer.values.ravel()), np.nan).reshape(layer.values.shape))


def render(
    scene: Scene, title: str, labels: Sequence[str], first: int, names: Sequence[str], remarks: Mapping[str, str]
) -> str:
    """`labels` name the scene's times, and the page opens at the index `first`. `remarks` are texts by heading."""
    assert scene.time is not None
    view, scale = scene.view, UNITS / scene.grid.size.max()
    span = np.ptp(scene.time) or 1.0

    def drawn(position: NDArray) -> NDArray:
        return np.round((position - [view[0, 0], view[1, 1]]) * [scale, -scale]).astype(int)

    def outline(lines: Iterable[NDArray]) -> str:
        """An SVG path, in steps from one point to the next."""
        steps = (np.diff(drawn(line[np.isfinite(line).all(1)]), axis=0, prepend=0).ravel() for line in lines)
        return "".join(f"M{x} {y}l{' '.join(map(str, rest))}" for x, y, *rest in filter(len, steps) if rest)

    def clock(time: NDArray) -> list[int]:
        return np.round((time - scene.time[0]) / span * 1e5).astype(int).tolist()  # type: ignore[index]

    layers, planes = map(list, zip(*map(_layer, scene.layers), strict=True))
    if "u" in scene.fields:
        longest = 1.5 * scene.layers[0].colours["vmax"]
        shrink = 2 * np.maximum(scene.layers[0].values, longest)  # a faster arrow keeps its direction
        planes += [_bytes(0.5 + scene.fields[name] / shrink) for name in "uv"]
    steps = np.diff(np.stack(planes).ravel(), prepend=np.uint8(0))  # smooth fields then compress well
    graticule = scene.graticule(view)
    x_ticks, y_ticks = graticule.ticks
    content = {
        "size": drawn(np.array([view[1, 0], view[0, 1]])).tolist(),
        "cells": [scene.grid.nx, scene.grid.ny],
        "labels": list(labels),
        "times": clock(scene.time),
        "first": first,
        "recent": scene.recent / span * 1e5,
        "layers": layers,
        "arrows": "u" in scene.fields,
        "planes": base64.b64encode(zlib.compress(steps.tobytes(), 4)).decode(),
        "coast": outline(scene.coast(view)),
        "graticule": outline(graticule.lines),
        "xTicks": [[name, round((at - view[0, 0]) * scale)] for name, at in x_ticks.items()],
        "yTicks": [[name, round((view[1, 1] - at) * scale)] for name, at in y_ticks.items()],
        "inside": [[name, *drawn(at).tolist()] for name, at in graticule.inside.items()],
        "unit": "" if scene.crs.origin else scene.length_unit(view)[1],
        "names": list(names),
        "tracks": [
            [track.vehicle, clock(track.time), drawn(track.position).ravel().tolist()]
            for track in scene.tracks(scene.time[0] - scene.recent, scene.time[-1])
        ],
        "aside": np.unique(drawn(scene.set_aside), axis=0)[: scenery.DRAWN].tolist(),
        "paint": {name.lower(): getattr(scenery, name) for name in ("LAND", "SHORE", "TRACK", "VEHICLE", "ASIDE")},
    }
    sections = (
        f"<details{' open' * (heading == 'Warnings')}><summary>{heading}</summary>"
        f"<pre>{html.escape(text)}</pre></details>"
        for heading, text in remarks.items()
        if text
    )
    template = string.Template((resources.files(__package__) / "player.html").read_text("utf-8"))
    return template.substitute(
        mark=cf.MARK,
        title=html.escape(title),
        remarks="\n".join(sections),
        content=json.dumps(content, separators=(",", ":")).replace("<", "\\u003c"),  # a name must not end the script
    )
