"""A direct Poisson solver: eigenvectors across the domain, and a tridiagonal solve along it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from t2f_jax.core.fusion import apart
from t2f_jax.physics.solver.boundaries import Boundaries, Sides

Solver = Callable[[Float[Array, "y x"]], Float[Array, "y x"]]


def second_difference(n: int, spacing: float, sides: Sides) -> NDArray:
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    if sides is None:
        matrix[0, -1] += 1
        matrix[-1, 0] += 1
    else:
        matrix[0, 0] += sides[0].sign
        matrix[-1, -1] += sides[1].sign
    return matrix / spacing**2


def _product(a: Array | NDArray, b: Array | NDArray) -> Array:
    # A GPU or TPU would otherwise round the factors to 10 or 7 bits.
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _reciprocal(values: NDArray, matrix: NDArray) -> NDArray:
    """Zero for the constant mode of a singular problem."""
    return np.divide(1, values, out=np.zeros_like(values), where=np.abs(values) > 1e-11 * matrix.max())


def by_elimination(matrix: NDArray, shifts: NDArray) -> Solver:
    """Solves (matrix + shifts[k]) φ[:, k] = f[:, k] by the Thomas algorithm: little work, but in sequence."""
    off, pivots = matrix[0, 1], np.zeros((len(matrix), len(shifts)))
    for i in range(len(matrix)):
        pivots[i] = _reciprocal(matrix[i, i] + shifts - off**2 * pivots[i - 1], matrix)

    def sweep(rows: Array, reverse: bool) -> Array:
        def eliminate(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            current = row[0] - row[1] * previous
            return current, current

        start = jnp.zeros_like(rows[0])
        return jax.lax.scan(eliminate, start, (rows, jnp.asarray(off * pivots)), reverse=reverse)[1]

    return lambda f: sweep(sweep(f * pivots, reverse=False), reverse=True)


def by_eigenvectors(matrix: NDArray, shifts: NDArray) -> Solver:
    """The same systems by two matrix products, which suit an accelerator."""
    values, vectors = np.linalg.eigh(matrix)
    inverse = _reciprocal(values[:, None] + shifts[None, :], matrix)
    return lambda f: _product(vectors, _product(vectors.T, f) * inverse)


def make_solver(shape: tuple[int, int], spacing: tuple[float, float], boundaries: Boundaries) -> Solver:
    """Returns f -> φ with ∇²φ = f in second-order differences.

    Only if no side fixes φ is the problem singular; φ is then right up to a constant.
    """
    along, across = (
        second_difference(*axis) for axis in zip(shape, spacing, (boundaries.y, boundaries.x), strict=True)
    )
    transposed = boundaries.y is None or (boundaries.x is not None and shape[1] > shape[0])
    if transposed:
        along, across = across, along
    tridiagonal = along[0, -1] == 0

    half = len(across) // 2
    # On a mirror-symmetric axis, even and odd parts decouple, and two half-size products are half the work.
    folded = len(across) % 2 == 0 and np.array_equal(across, across[::-1, ::-1])
    near, far = across[:half, :half], across[:half, half:][:, ::-1]
    shifts, vectors = np.linalg.eigh(np.stack([near + far, near - far]) if folded else across[None])
    dense = by_eigenvectors(along, shifts.ravel())
    sparse = by_elimination(along, shifts.ravel()) if tridiagonal else dense
    axis = 0 if transposed else 1

    def transform(f: Array, vectors: NDArray) -> Array:
        return apart(_product(vectors.T, f)).T if transposed else _product(f, vectors)

    def invert(spectrum: Array, vectors: NDArray) -> Array:
        return _product(vectors, spectrum.T) if transposed else _product(spectrum, vectors.T)

    def solve(f: Array) -> Array:
        f = f.astype(float)  # as precise as the eigenvectors, which follow jax_enable_x64
        parts = [apart(f)]
        if folded:
            low, high = jnp.split(parts[0], 2, axis)
            parts = [low + jnp.flip(high, axis), low - jnp.flip(high, axis)]
        spectrum = jnp.concatenate(apart(list(map(transform, parts, vectors))), 1)
        spectrum = jax.lax.platform_dependent(spectrum, cpu=sparse, default=dense)
        parts = list(map(invert, jnp.split(spectrum, len(parts), 1), vectors / len(parts)))
        if not folded:
            return parts[0]
        phi = jax.lax.dynamic_update_slice_in_dim(apart(jnp.zeros_like(f)), parts[0] + parts[1], 0, axis)
        return apart(jax.lax.dynamic_update_slice_in_dim(phi, jnp.flip(parts[0] - parts[1], axis), half, axis))

    return solve
