"""Derivatives on a window, which is not periodic: second-order differences, or a spectral method."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.fusion import apart

Field = Float[Array, "*batch y x"]
Fields = Mapping[str, Field]
# Weights by order of the derivative.
CENTRAL = {1: (-0.5, 0.0, 0.5), 2: (1.0, -2.0, 1.0)}
EDGE = {1: (-1.5, 2.0, -0.5), 2: (2.0, -5.0, 4.0, -1.0)}


def _differences(f: Field, axis: int, order: int) -> Field:
    """For points one apart: central inside and one-sided at the edges, all of second order."""

    def part(start: int, stop: int) -> Field:
        return jax.lax.slice_in_dim(f, start, stop, axis=f.ndim + axis)

    n, edge = f.shape[axis], EDGE[order]
    low = sum(w * part(k, k + 1) for k, w in enumerate(edge))
    high = (-1) ** order * sum(w * part(n - 1 - k, n - k) for k, w in enumerate(edge))
    inside = sum(w * part(k, n - 2 + k) for k, w in enumerate(CENTRAL[order]))
    return jnp.concatenate([low, inside, high], axis)


@functools.cache
def _difference_matrix(n: int, order: int) -> NDArray:
    edge, matrix = EDGE[order], sum(w * np.eye(n, k=k - 1) for k, w in enumerate(CENTRAL[order]))
    first = np.pad(edge, (0, n - len(edge)))
    return np.vstack([first, np.asarray(matrix)[1:-1], (-1) ** order * first[::-1]])


@functools.cache
def _spectral_matrix(n: int, order: int) -> NDArray:
    """d^order/dx^order on n points one apart, by Fourier continuation.

    Each end is continued by the polynomial through its last few values; the two continuations are blended
    smoothly into each other, and the periodic sequence that results is differentiated by FFT. All of this
    is linear, so it is done once, to the identity.
    """
    ends, extra = min(6, n), 31
    identity, k = np.eye(n), np.arange(1, extra + 1)
    onward = np.vander(k, ends) @ np.linalg.inv(np.vander(np.arange(1 - ends, 1), ends))
    right, left = onward @ identity[-ends:], (onward @ identity[::-1][-ends:])[::-1]
    fade = np.cumsum(np.kaiser(extra + 1, 22))
    fade = (1 - fade[:-1] / fade[-1])[:, None]
    periodic = np.vstack([identity, fade * right + (1 - fade) * left])
    factor = (2j * np.pi * np.fft.rfftfreq(len(periodic))) ** order
    return np.fft.irfft(factor[:, None] * np.fft.rfft(periodic, axis=0), len(periodic), axis=0)[:n]


def _apply(matrix: NDArray, f: Field, axis: int) -> Field:
    if axis == -2:
        return apart(_apply(matrix, apart(f).swapaxes(-1, -2), -1).swapaxes(-1, -2))
    return apart(jnp.matmul(apart(f), matrix.T, precision=jax.lax.Precision.HIGHEST))


@dataclasses.dataclass(frozen=True)
class FiniteDifference:
    """A derivative whose stencil touches a NaN is NaN, so solid and missing cells mask themselves."""

    dy: float
    dx: float
    holes: Array | None = None

    def avoiding(self, holes: Array | None) -> "FiniteDifference":
        """For a field without NaN, such as a prediction, whose values in the cells `holes` mean nothing."""
        return dataclasses.replace(self, holes=holes)

    def _along(self, f: Field, axis: int, order: int) -> Field:
        if self.holes is None:
            return _differences(f, axis, order)
        # The same stencils. A product would spread a NaN, but its gradient is several times cheaper.
        return _apply(_difference_matrix(f.shape[axis], order), f, axis)

    def x(self, f: Field) -> Field:
        return self._along(f, -1, 1) / self.dx

    def y(self, f: Field) -> Field:
        return self._along(f, -2, 1) / self.dy

    def laplacian(self, f: Field) -> Field:
        return self._along(f, -1, 2) / self.dx**2 + self._along(f, -2, 2) / self.dy**2


@dataclasses.dataclass(frozen=True)
class Spectral(FiniteDifference):
    """Fourier continuation. A row or column that holds a NaN or a hole falls back to finite differences."""

    def _along(self, f: Field, axis: int, order: int) -> Field:
        holes = jnp.isnan(f) if self.holes is None else self.holes
        filled = jnp.where(holes, 0, f)
        filled -= filled.mean(axis, keepdims=True)  # a large offset would cost float32 digits
        smooth = _apply(_spectral_matrix(f.shape[axis], order), filled, axis)
        return jnp.where(holes.any(axis, keepdims=True), super()._along(f, axis, order), smooth)


Derivatives = FiniteDifference
BACK_ENDS: dict[str, type[Derivatives]] = {"finite_difference": FiniteDifference, "spectral": Spectral}


def with_derived(f: Fields, d: Derivatives) -> dict[str, Field]:
    """The fields, the vorticity v_x - u_y, T_x, and Q = (‖Ω‖² - ‖S‖²)/2."""
    u_x, u_y, v_x, v_y = d.x(f["u"]), d.y(f["u"]), d.x(f["v"]), d.y(f["v"])
    gradient = {"dTdx": d.x(f["T"])} if "T" in f else {}
    return {**f, "vorticity": v_x - u_y, **gradient, "Q": -0.5 * (u_x**2 + v_y**2) - u_y * v_x}
