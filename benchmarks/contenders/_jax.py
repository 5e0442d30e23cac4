"""What the libraries that run on JAX share."""

from collections.abc import Callable

import jax
from workloads import MATRICES, Case

from contenders import Call

# Maps one series, (y, Phi, Q_sqrt, C, R_sqrt), to named results.
OneSeries = Callable[..., dict[str, jax.Array]]


def compiled(one_series: OneSeries, case: Case, *, gradient: bool) -> Call:
    """Batch with `vmap` and compile. What does not depend on `y` is computed once."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", case.y.dtype == "float64")
    y, matrices = jax.device_put((case.y, case.matrices))
    axis = 0 if case.varying else None

    def results(matrices: tuple, y: jax.Array) -> dict[str, jax.Array]:
        if len(y) == 1 and not case.varying:
            return one_series(y[0], *matrices)
        names = jax.eval_shape(one_series, y[0], *(M[0] if case.varying else M for M in matrices))
        out_axes = {name: axis if name == "cov" else 0 for name in names}
        return jax.vmap(one_series, (0, axis, axis, axis, axis), out_axes)(y, *matrices)

    def value_and_gradient(matrices: tuple, y: jax.Array) -> dict[str, jax.Array]:
        value, grads = jax.value_and_grad(lambda M: results(M, y)["value"].sum())(matrices)
        return {"value": value} | dict(zip(MATRICES, grads, strict=True))

    function = jax.jit(value_and_gradient if gradient else results).lower(matrices, y).compile()
    return lambda: jax.block_until_ready(function(matrices, y))
