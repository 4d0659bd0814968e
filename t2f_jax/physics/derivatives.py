"""Derivatives on a window, which is not periodic: second-order differences, or a spectral method."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

Field = Float[Array, "*batch y x"]
SMALLEST_WINDOW = 4


@dataclasses.dataclass(frozen=True)
class FiniteDifference:
    """Central inside and one-sided at the edges, all of second order.

    A derivative whose stencil touches a NaN is NaN, so solid and missing cells mask themselves.
    """

    dy: float
    dx: float
    holes: Array | None = None

    def avoiding(self, holes: Array | None) -> "FiniteDifference":
        """For a field that has values, but meaningless ones, in the cells `holes`."""
        return dataclasses.replace(self, holes=holes)

    def _along(self, f: Field, axis: int, order: int) -> Field:
        h = self.dx if axis == -1 else self.dy

        def part(start: int, stop: int | None) -> Field:
            return jax.lax.slice_in_dim(f, start, stop, axis=f.ndim + axis)

        n = f.shape[axis]
        edge = (-1.5, 2.0, -0.5) if order == 1 else (2.0, -5.0, 4.0, -1.0)
        low = sum(w * part(k, k + 1) for k, w in enumerate(edge))
        high = (-1) ** order * sum(w * part(n - 1 - k, n - k) for k, w in enumerate(edge))
        ahead, behind = part(2, n), part(0, n - 2)
        inside = 0.5 * (ahead - behind) if order == 1 else ahead - 2 * part(1, n - 1) + behind
        return jnp.concatenate([low, inside, high], axis) / h**order

    def x(self, f: Field) -> Field:
        return self._along(f, -1, 1)

    def y(self, f: Field) -> Field:
        return self._along(f, -2, 1)

    def laplacian(self, f: Field) -> Field:
        return self._along(f, -1, 2) + self._along(f, -2, 2)


@functools.cache
def _spectral_matrix(n: int, order: int) -> NDArray:
    """d^order/dx^order on n points one apart, by Fourier continuation.

    Each end is continued by the polynomial through its last few values; the two continuations are blended
    smoothly into each other, and the periodic sequence that results is differentiated by FFT. All of this
    is linear, so it is done once, to the identity.
    """
    ends, extra = min(5, n), 31
    identity, k = np.eye(n), np.arange(1, extra + 1)
    onward = np.vander(k, ends) @ np.linalg.inv(np.vander(np.arange(1 - ends, 1), ends))
    right, left = onward @ identity[-ends:], (onward @ identity[::-1][-ends:])[::-1]
    fade = np.cumsum(np.kaiser(extra + 1, 22))
    fade = (1 - fade[:-1] / fade[-1])[:, None]
    periodic = np.vstack([identity, fade * right + (1 - fade) * left])
    factor = (2j * np.pi * np.fft.rfftfreq(len(periodic))) ** order
    return np.fft.irfft(factor[:, None] * np.fft.rfft(periodic, axis=0), len(periodic), axis=0)[:n]


@dataclasses.dataclass(frozen=True)
class Spectral(FiniteDifference):
    """Fourier continuation. A row or column that holds a NaN or a hole falls back to finite differences."""

    def _along(self, f: Field, axis: int, order: int) -> Field:
        h = self.dx if axis == -1 else self.dy
        matrix = _spectral_matrix(f.shape[axis], order) / h**order
        holes = jnp.isnan(f) if self.holes is None else jnp.isnan(f) | self.holes
        filled = jnp.where(holes, 0, f)
        filled -= filled.mean(axis, keepdims=True)  # a large offset would cost float32 digits
        equation = "ij,...yj->...yi" if axis == -1 else "ij,...jx->...ix"
        smooth = jnp.einsum(equation, matrix, filled, precision=jax.lax.Precision.HIGHEST)
        return jnp.where(holes.any(axis, keepdims=True), super()._along(f, axis, order), smooth)


Derivatives = FiniteDifference
BACK_ENDS: dict[str, type[Derivatives]] = {"finite_difference": FiniteDifference, "spectral": Spectral}
