"""Where the error lies: by distance from the readings, and by the size of an eddy."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import fft, spatial

from t2f_jax.core.grid import nearest_known

Field = Float[NDArray, "channel y x"]

MOST_POINTS = 2048  # of one field, behind its errors by distance
BANDS = 10
FEWEST = 30  # points in a band that is reported


class Reach:
    """The rms error of each method in bands of distance from the nearest reading, for fields of one shape."""

    def __init__(self, shape: tuple[int, ...], cell: NDArray):
        stride = math.ceil(math.sqrt(math.prod(shape) / MOST_POINTS))
        self._cells = np.stack([index.ravel() for index in np.indices(shape)[:, ::stride, ::stride]])
        self._points = (self._cells[::-1].T + 0.5) * cell
        self._edges = np.geomspace(stride * cell.min(), np.hypot(*(cell * shape[::-1])), BANDS)[:-1]
        self._count, self._distance = np.zeros((2, BANDS))
        self._squares: dict[str, Any] = collections.defaultdict(float)

    def add(self, fields: Mapping[str, Field], truth: Field, offsets: Float[NDArray, "n 2"]) -> None:
        """`offsets` are those of the readings from the fields' lower left corner."""
        known = np.isfinite(truth[:, *self._cells]).all(0)
        if not len(offsets) or not known.any():
            return
        rows, columns = self._cells[:, known]
        distance = spatial.KDTree(offsets).query(self._points[known])[0]
        band = np.searchsorted(self._edges, distance)
        self._count += np.bincount(band, minlength=BANDS)
        self._distance += np.bincount(band, distance, BANDS)
        for method, field in fields.items():
            misses = (field[:, rows, columns] - truth[:, rows, columns]).astype(float) ** 2
            self._squares[method] += np.stack([np.bincount(band, miss, BANDS) for miss in misses])

    def results(self) -> dict[str, Any]:
        """`distance` is the mean of each band. The velocity's error is that of the vector."""
        kept = self._count >= FEWEST
        count, errors = self._count[kept], {}
        for method, squares in self._squares.items():
            parts = zip(("velocity", "T"), (squares[:2].sum(0), *squares[2:]), strict=False)
            errors[method] = {name: np.sqrt(total[kept] / count).tolist() for name, total in parts}
        return {"distance": (self._distance[kept] / count).tolist(), "errors": errors}


class Spectra:
    """Mean spectra of kinetic energy: ∫E(k) dk = ½ ⟨|u - ⟨u⟩|²⟩, where ⟨·⟩ is a mean weighted by a Hann window.

    The window is needed because a field is not periodic. A cell with no true value takes the nearest cell's, in every
    field alike. k is in radians per length, and ends at the largest that the grid holds in every direction.
    """

    def __init__(self, shape: tuple[int, ...], cell: NDArray):
        (ny, nx), (dx, dy) = shape, cell
        taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape))
        self._taper = taper / np.sqrt(np.mean(taper**2))
        self._step = 2 * np.pi / min(nx * dx, ny * dy)
        k = 2 * np.pi * np.hypot(fft.fftfreq(ny, dy)[:, None], fft.rfftfreq(nx, dx))
        self._shell = np.maximum(np.round(k / self._step), 1).astype(int).ravel()
        self._shells = max(int(np.pi / max(dx, dy) / self._step + 1e-9), 1)
        # The real transform holds half of the plane, so most of its columns stand for two.
        self._twins = np.where(2 * np.arange(k.shape[1]) % nx == 0, 1, 2)
        self._totals: dict[str, dict[str, Any]] = {part: collections.defaultdict(float) for part in ("energy", "error")}
        self._count = 0

    def _transform(self, velocity: NDArray) -> NDArray:
        level = np.average(velocity, (1, 2), np.broadcast_to(self._taper**2, velocity.shape), keepdims=True)
        return fft.rfft2((velocity - level) * self._taper, norm="forward")

    def _energy(self, modes: NDArray) -> NDArray:
        power = 0.5 * np.sum(modes.real**2 + modes.imag**2, 0) * self._twins
        return np.bincount(self._shell, power.ravel(), self._shells + 1)[1 : self._shells + 1] / self._step

    def add(self, fields: Mapping[str, Field], truth: Field) -> None:
        missing = ~np.isfinite(truth[:2]).all(0)
        if missing.all():
            return
        nearest = nearest_known(missing) if missing.any() else ()
        modes = {name: self._transform(field[:2][:, *nearest]) for name, field in {"truth": truth, **fields}.items()}
        for name, own in modes.items():
            self._totals["energy"][name] += self._energy(own)
            if name != "truth":
                self._totals["error"][name] += self._energy(own - modes["truth"])
        self._count += 1

    def results(self) -> dict[str, Any]:
        """`energy` holds the spectra of the truth and of each method, and `error` those of their differences."""
        means = {
            part: {name: (total / self._count).tolist() for name, total in totals.items()}
            for part, totals in self._totals.items()
        }
        return {"wavenumber": (self._step * np.arange(1, self._shells + 1)).tolist(), **means}
