"""One step of the filter, and its gradient. The law is `A x + b + N e`, and the belief `mean`, `L`.

With `y` among its tensors the step is an update, and otherwise a prediction. It writes `new_mean`,
`new_L` and `value`. Given their cotangents `by_*`, it writes the gradients `d_*` instead.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from llvmlite import ir

from .algebra import solve, solve_transposed, triangularize, zeros
from .tracer import INDEX, REAL, WORD, Array, Lanes, Slot, Step, Tracer


class StepTracer(Tracer):
    """For tensors with no time axis, which may be stored in float32. It computes in float64."""

    def __init__(self, slots: Mapping[str, Slot], width: int, single: bool) -> None:
        super().__init__(slots, width)
        self.stored, self.eps = (ir.FloatType(), 2.0**-23) if single else (REAL, 2.0**-52)

    def _addresses(self, name: str) -> Iterator[list[Any]]:
        b, place = self.builder, self._places[name]
        data = b.inttoptr(place.data, self.stored.as_pointer())
        starts = [b.gep(data, [b.mul(series, place.series)]) for series in self._lanes]
        for index in np.ndindex(self.slots[name].shape):
            i, j = (*index, 0, 0)[:2]
            offset = b.add(b.mul(WORD(i), place.down), b.mul(WORD(j), place.across))
            yield [b.gep(start, [offset]) for start in starts]

    def read(self, name: str, t: Step = 0) -> Array:
        b, found = self.builder, []
        for addresses in self._addresses(name):
            x = self.vector(ir.Undefined)
            for lane, address in enumerate(addresses):
                x = b.insert_element(x, b.fpext(b.load(address), REAL), INDEX(lane))
            found.append(Lanes(self, x))
        return np.array(found, object).reshape(self.slots[name].shape)

    def write(self, name: str, t: Step, values: Array) -> None:
        b = self.builder
        for addresses, x in zip(self._addresses(name), values.flat, strict=True):
            for lane, address in enumerate(addresses):
                entry = b.extract_element(self.register(x), INDEX(lane))
                b.store(b.fptrunc(entry, self.stored), address)


def _rotated(code: Tracer, A: Array, with_rotation: bool) -> tuple[Array, Array]:
    """`A = T W`, where `T` is square, lower triangular, and not negative on its diagonal."""
    rows, identity = len(A), np.eye(A.shape[1], dtype=int).astype(object)
    found = triangularize(code, np.vstack([A, identity]) if with_rotation else A, rows)[:, :rows]
    found = found * np.array([code.choose(found[i, i], "<", 0, -1, 1) for i in range(rows)])
    return found[:rows], found[rows:].T


def _entrywise(code: StepTracer, L: Array, by_L: Array) -> Array:
    """The cotangent before `linalg.entrywise`."""
    regular: Any = 1
    safe = L.copy()
    for i, row in enumerate(L):
        regular = code.choose(L[i, i] * L[i, i], ">", row @ row * code.eps ** (2 / 3), regular, 0)
    for i in range(len(L)):
        safe[i, i] = code.choose(regular, ">", 0, L[i, i], 1)
    M = L.T @ by_L
    return by_L - solve_transposed(safe, np.triu(M - M.T, 1) * regular)


def run(code: Any) -> None:
    """Take the step for the series in hand."""
    mean, L, A, given, b = map(code.read, ("mean", "L", "A", "N", "b"))
    N, backward = np.diag(given) if given.ndim == 1 else given, "by_mean" in code.slots
    j, k = L.shape[1], N.shape[1]
    step = _update if "y" in code.slots else _predict
    found = step(code, mean, L, A, N, b, backward)
    if backward:
        by_output, by_Z = found.pop("output"), found.pop("Z")  # of `A mean + b` and `[A L, N]`
        by_N = by_Z[:, j : j + k]
        found["d_mean"] = found.get("d_mean", 0) + A.T @ by_output
        found["d_L"] = found.get("d_L", 0) + A.T @ by_Z[:, :j]
        found["d_A"] = by_Z[:, :j] @ L.T + np.outer(by_output, mean)
        found |= {"d_N": by_N.diagonal() if given.ndim == 1 else by_N, "d_b": by_output}
    for name, values in found.items():
        code.write(name, 0, values)


def _predict(
    code: StepTracer, mean: Array, L: Array, A: Array, N: Array, b: Array, backward: bool
) -> dict[str, Array]:
    after, W = _rotated(code, np.hstack([A @ L, N]), backward)
    if not backward:
        return {"new_mean": A @ mean + b, "new_L": after}
    return {"output": code.read("by_mean"), "Z": _entrywise(code, after, code.read("by_L")) @ W}


def _update(
    code: StepTracer, mean: Array, L: Array, A: Array, N: Array, b: Array, backward: bool
) -> dict[str, Array]:
    y, (m, n) = code.read("y"), A.shape
    there = np.array([code.choose(x, "==", x, 1, 0) for x in y])
    # A missing entry becomes a row that says nothing.
    residual = np.array([code.choose(x, "==", x, x, 0) for x in y]) - there * (A @ mean + b)
    Z = np.hstack([there[:, None] * np.hstack([A @ L, N]), np.diag(1 - there)])
    T, W = _rotated(code, np.vstack([Z, np.hstack([L, zeros(n, N.shape[1] + m)])]), backward)
    S, K, after = T[:m, :m], T[m:, :m], T[m:, m:]
    w = solve(S, residual)
    if not backward:
        value = (w @ w + there.sum() * math.log(2 * math.pi)) * -0.5
        for pivot, row in zip(S.diagonal(), S, strict=True):
            least = code.function("sqrt", row @ row) * (8 * code.eps)
            value -= code.function("log", code.choose(pivot, ">", least, pivot, math.nan))
        return {"new_mean": mean + K @ w, "new_L": after, "value": np.array([value])}
    # The factor is Joseph's, `X - gain Z`, in which the gain may be held constant.
    g, c, a = code.read("by_mean"), code.read("by_value").item(), w @ W[:m]
    by_X = _entrywise(code, after, code.read("by_L")) @ W[m:] + np.outer(g, a)
    by_Z = np.outer(w, g @ after @ W[m:] + a * c) - K.T @ by_X - W[:m] * c
    by_y = there * solve_transposed(S, K.T @ g - w * c)
    by_Z = there[:, None] * solve_transposed(S, by_Z)
    return {"output": -by_y, "Z": by_Z, "d_mean": g, "d_L": by_X[:, : L.shape[1]], "d_y": by_y}
