"""Triangular square roots, on the tracer's arrays."""

import numpy as np

from .tracer import Array, Tracer, is_zero

_TINY = 1e-300


def zeros(*shape: int) -> Array:
    return np.zeros(shape, object)


def triangularize(code: Tracer, A: Array, pivots: int) -> Array:
    """Rotate the columns of `A` until so many of its first rows are lower triangular."""
    A = np.hstack([A, zeros(len(A), max(pivots - A.shape[1], 0))])
    for i in range(pivots):
        a, v, pivot, rest = A[i, i], A[i, i + 1 :].copy(), A[i + 1 :, i], A[i + 1 :, i + 1 :]
        if all(map(is_zero, v)):
            continue
        # Householder's reflection. That of a row of zeros does nothing.
        square = a * a + v @ v
        a = code.choose(square, "<", _TINY, 1, a)
        norm = code.function("sqrt", code.choose(square, "<", _TINY, 1, square))
        gap = norm + abs(a)
        inverse = 1 / (norm * gap)
        after = (pivot * a + rest @ v) * (inverse * gap)
        rest -= np.outer((after + pivot * code.choose(a, "<", 0, -1, 1)) * (inverse * norm), v)
        A[i + 1 :, i], A[i, i], A[i, i + 1 :] = after, code.choose(square, "<", _TINY, 0, norm), 0
    return A


def solve(L: Array, B: Array) -> Array:
    """`L^-1 B`, for a lower triangular `L`."""
    X = B.copy()
    for i in range(len(L)):
        # A pivot that is known to be zero must give infinity as the code runs, and no error now.
        X[i] = (B[i] - L[i, :i] @ X[:i]) * (np.inf if is_zero(L[i, i]) else 1 / L[i, i])
    return X


def solve_transposed(L: Array, B: Array) -> Array:
    """`L^-T B`."""
    return solve(L.T[::-1, ::-1], B[::-1])[::-1]


def condition(code: Tracer, F: Array, H: Array, N: Array) -> tuple[Array, Array, Array]:
    """`S`, `K` and `L`, from `[N, H F; 0, F]` rotated to `[S, 0; K, L]`."""
    r = len(H)
    rotated = triangularize(code, np.block([[N, H @ F], [zeros(len(F), r), F]]), r)
    return rotated[:r, :r], rotated[r:, :r], rotated[r:, r:]
