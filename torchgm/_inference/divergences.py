"""Our laws in `torch.distributions.kl_divergence`."""

from collections.abc import Callable
from contextlib import suppress

from torch import Tensor
from torch.distributions import MultivariateNormal, register_kl

from .._algebra.arrays import broadcast
from .._algebra.density import Density
from .._algebra.errors import expect_axes
from .._algebra.gaussian import Gaussian
from .._algebra.transforms import as_written
from .model import GaussMarkov
from .posterior import Posterior


def _proper(law: Gaussian | MultivariateNormal) -> Gaussian:
    if isinstance(law, MultivariateNormal):
        return Gaussian(law.loc, law.scale_tril)
    law._require_gaussian("KL divergence")
    law._require_proper("KL divergence")
    return law


@as_written
def _between_gaussians(
    p: Gaussian | MultivariateNormal, q: Gaussian | MultivariateNormal
) -> Tensor:
    """`KL(p || q)`, `[...]`. It is infinite unless the two lie on the same subspace."""
    p, q = _proper(p), _proper(q)
    expect_axes("the second law's mean", q.mean, *p.event_shape)
    if p.mean.dtype != q.mean.dtype:
        raise TypeError(f"the two laws must have one dtype, got {p.mean.dtype} and {q.mean.dtype}")
    batch = broadcast(p.batch_shape, q.batch_shape)
    shift, size = (p.mean - q.mean).unsqueeze(-1), p.mean.abs() + q.mean.abs()
    return Density(p.cov_sqrt).kl_divergence(Density(q.cov_sqrt), shift, size).expand(batch)


def register() -> None:
    """Add the rules. torch finds one by `issubclass`, so each serves subclasses too."""
    rules: dict[tuple[type, type], Callable[..., Tensor]] = {
        (Gaussian, Gaussian): _between_gaussians,
        (Gaussian, MultivariateNormal): _between_gaussians,
        (MultivariateNormal, Gaussian): _between_gaussians,
        (Posterior, GaussMarkov): Posterior.kl_divergence,
        (Posterior, Posterior): Posterior.kl_divergence,
    }
    for types, rule in rules.items():
        # torch documents a check for `Distribution`. Were it enforced, the import must survive.
        with suppress(TypeError):
            register_kl(*types)(rule)
