"""cuthbert's square-root Kalman steps under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
from cuthbertlib.kalman.filtering import predict, update
from jax import Array
from workloads import Case

from contenders import Call
from contenders._jax import compiled


def one_series(y: Array, *matrices: Array) -> dict[str, Array]:
    # `cuthbert.filter` combines associative elements even in sequence, which costs more.
    m, n = matrices[2].shape[-2:]

    def step(law: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        Phi, Q_sqrt, C, R_sqrt = (M[t] if M.ndim == 3 else M for M in matrices)
        return update(*predict(*law, Phi, jnp.zeros(n), Q_sqrt), C, jnp.zeros(m), R_sqrt, y[t])

    _, values = jax.lax.scan(step, (jnp.zeros(n), jnp.eye(n)), jnp.arange(len(y)))
    return {"value": values.sum()}


def prepare(case: Case, task: str) -> dict[str, Call]:
    return {"sequential": compiled(one_series, case, gradient=True)}
