"""statsmodels' compiled filter, one series after another. It has no gradient."""

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from workloads import Case

from contenders import Call


def with_options(case: Case, **options: bool) -> Call:
    """Bind the data once, as a fit does, and set the matrices in each call."""
    m, n = case.C.shape[-2:]
    filters = [KalmanFilter(m, n, selection=np.eye(n)) for _ in case.y]
    for kalman, y in zip(filters, case.y, strict=True):
        kalman.bind(np.ascontiguousarray(y))
        kalman.set_filter_method(**options)

    def call() -> dict[str, float]:
        Phi, Q_sqrt, C, R_sqrt = case.matrices
        Q, R = Q_sqrt @ Q_sqrt.T, R_sqrt @ R_sqrt.T
        prior = np.zeros(n), Phi @ Phi.T + Q  # on x_1
        value = 0.0
        for kalman in filters:
            kalman["transition"], kalman["state_cov"] = Phi, Q
            kalman["design"], kalman["obs_cov"] = C, R
            kalman.initialize_known(*prior)
            value += kalman.loglike()
        return {"value": value}

    return call


def prepare(case: Case, task: str) -> dict[str, Call]:
    variants = {
        "conventional": with_options(case),
        "univariate": with_options(case, filter_univariate=True),
    }
    m, n = case.C.shape[-2:]
    if m > n:
        variants["collapsed"] = with_options(case, filter_collapsed=True)
    return variants
