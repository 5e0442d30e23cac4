"""Pyro's `GaussianHMM`, a parallel scan, with validation off. It has no missing values."""

import torch
from pyro.distributions import GaussianHMM, MultivariateNormal, enable_validation
from torch import Tensor
from workloads import Case

from contenders import Call
from contenders._torch import with_gradient


def noise(factor: Tensor) -> MultivariateNormal:
    return MultivariateNormal(factor.new_zeros(factor.shape[-1]), scale_tril=factor)


def log_likelihood(y: Tensor, Phi: Tensor, Q_sqrt: Tensor, C: Tensor, R_sqrt: Tensor) -> Tensor:
    prior = noise(torch.eye(Phi.shape[-1], dtype=y.dtype))
    hmm = GaussianHMM(prior, Phi.mT, noise(Q_sqrt), C.mT, noise(R_sqrt), duration=y.shape[1])
    return hmm.log_prob(y)


def prepare(case: Case, task: str) -> dict[str, Call]:
    enable_validation(False)
    return {} if case.has_gaps else {"scan": with_gradient(log_likelihood, case)}
