"""The models and data that every library is timed on."""

from typing import NamedTuple

import numpy as np

MATRICES = ("Phi", "Q_sqrt", "C", "R_sqrt")


class Case(NamedTuple):
    """A model with `x_0 ~ N(0, I)`, and data from it. `...` is empty or `B, T`."""

    y: np.ndarray  # [B, T, m], NaN where missing
    Phi: np.ndarray  # [..., n, n]
    Q_sqrt: np.ndarray  # [..., n, n], lower triangular
    C: np.ndarray  # [..., m, n]
    R_sqrt: np.ndarray  # [..., m, m], lower triangular

    @property
    def matrices(self) -> tuple[np.ndarray, ...]:
        return self.Phi, self.Q_sqrt, self.C, self.R_sqrt

    @property
    def varying(self) -> bool:
        return self.Phi.ndim > 2

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.y).any())


class Workload(NamedTuple):
    """`B` series of `T` steps, with `n` states and `m` observations."""

    B: int
    T: int
    n: int
    m: int
    varying: bool = False  # one set of matrices for each series and step, or one in all
    missing_entries: float = 0.0
    missing_rows: float = 0.0
    dtype: str = "float64"

    def build(self) -> Case:
        """Draw the model and simulate it, the same way every time."""
        rng = np.random.default_rng(0)
        B, T, n, m = self.B, self.T, self.n, self.m
        lead = (B, T) if self.varying else ()

        def factor(size: int) -> np.ndarray:
            below = np.tril(rng.normal(size=(*lead, size, size)), -1) / np.sqrt(size)
            return 0.5 * np.eye(size) + 0.2 * below

        def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
            return (matrix @ vector[..., None])[..., 0]

        Phi = 0.95 * np.linalg.qr(rng.normal(size=(*lead, n, n))).Q
        C = rng.normal(size=(*lead, m, n)) / np.sqrt(n)
        Q_sqrt, R_sqrt = factor(n), factor(m)

        x = times(Q_sqrt, rng.normal(size=(B, T, n)))
        state = rng.normal(size=(B, n))
        for t in range(T):
            x[:, t] += times(Phi[:, t] if self.varying else Phi, state)
            state = x[:, t]
        y = times(C, x) + times(R_sqrt, rng.normal(size=(B, T, m)))
        y[rng.random((B, T, m)) < self.missing_entries] = np.nan
        y[rng.random((B, T)) < self.missing_rows] = np.nan
        return Case(*(array.astype(self.dtype) for array in (y, Phi, Q_sqrt, C, R_sqrt)))


WORKLOADS = {
    "long": Workload(1, 10_000, 4, 2),
    "panel": Workload(256, 200, 8, 4),
    "gappy": Workload(256, 200, 8, 4, missing_entries=0.2),
    "deep": Workload(64, 100, 8, 4, varying=True, dtype="float32"),
    "wide": Workload(4, 500, 32, 64),
    "tiny": Workload(1, 100, 2, 1),
    "long-gappy": Workload(1, 10_000, 4, 2, missing_rows=0.1),
}
