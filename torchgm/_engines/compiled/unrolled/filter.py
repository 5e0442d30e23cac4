"""The forward filter in square-root form, under a proper prior. Its results, over `x_0..x_T`:

path     the means, with `x_1` twice if the prior is on it
factor   a factor of each covariance
stddev
"""

import numpy as np

from . import model
from .algebra import condition, solve, triangularize, zeros
from .tracer import Array, Step, Tracer


def run(code: Tracer, on_first: bool) -> None:
    """Filter the series in hand."""

    def advance(law: model.Law, seen: model.Seen, x: Array, L: Array) -> tuple[Array, Array]:
        (Phi, Q_sqrt, u), (C, N, z, _) = law, seen
        x = Phi @ x + u
        S, K, L = condition(code, np.hstack([Phi @ np.tril(L), Q_sqrt]), C, N)
        return x + K @ solve(S, z - C @ x), triangularize(code, L, len(x))[:, : len(x)]

    def written(t: Step, x: Array, L: Array) -> tuple[Array, Array]:
        code.write("path", t, x)
        code.write("factor", t, L)
        code.write("stddev", t, np.array([code.function("sqrt", row @ row) for row in L]))
        return x, L

    def step(t: Step, x: Array, L: Array) -> tuple[Array, Array]:
        return written(
            code.after(t), *advance(model.transition(code, t), model.seen(code, t), x, L)
        )

    first = advance(model.prior(code), model.seen_with_prior(code, on_first), zeros(0), zeros(0, 0))
    for t in range(1 + on_first):
        written(t, *first)
    code.scan(step, int(on_first), 1, *first)
