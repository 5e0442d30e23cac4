"""What holds of every law: its quantiles, draws, moments, density and indexing agree, or refuse."""

from contextlib import suppress

import torch
from torch import Tensor

from .gaussian import Gaussian

_DRAWS = 2000
_ERROR = 6 / _DRAWS**0.5  # allowed in a mean over the draws, in standard deviations of one
_LEVELS = [0.1, 0.4, 0.5, 0.6, 0.9]


@torch.no_grad()
def check_law(law: Gaussian) -> None:
    """Raise `AssertionError` unless every reading that `law` offers describes one distribution.

    It refuses a reading with `NotImplementedError`. The caller's random state is left as it was.
    """
    if not isinstance(law, Gaussian):
        raise AssertionError(f"a law must be a torchgm.Gaussian, got {type(law).__name__}")
    drawn = [_moments, _ranks, _density] if law.determined.all() else []
    for check in _quantiles, *drawn, _indexing:
        with torch.random.fork_rng(), suppress(NotImplementedError):
            torch.manual_seed(0)
            check(law)


def _expect(law: Gaussian, good: Tensor | bool, fault: str) -> None:
    if not (good := torch.as_tensor(good)).all():
        place = f", first at index {(~good).nonzero()[0].tolist()}" if good.ndim else ""
        raise AssertionError(f"{law}: {fault}{place}")


def _rounding(x: Tensor) -> Tensor:
    return 16 * torch.finfo(x.dtype).eps * x.abs()


def _quantiles(law: Gaussian) -> None:
    found = law.quantile(_LEVELS)
    shape = (len(_LEVELS), *law.batch_shape, *law.event_shape)
    _expect(law, found.shape == shape, f"its quantiles must have shape {list(shape)}")
    _expect(law, (found[1:] >= found[:-1]) | ~law.determined, "its quantiles must rise with p")


def _indexing(law: Gaussian) -> None:
    if not law.batch_shape or not law.batch_shape.numel():
        return
    part = law[-1]
    for read in lambda x: x.mean, lambda x: x.stddev, lambda x: x.quantile(0.1):
        whole = read(law).expand(law.batch_shape + law.event_shape)
        same = read(part).isclose(whole[-1], atol=0, equal_nan=True)
        _expect(law, same, "law[-1] has other moments or quantiles than the last of law")


def _moments(law: Gaussian) -> None:
    draws, shape = law.sample((_DRAWS,)), (_DRAWS, *law.batch_shape, *law.event_shape)
    _expect(law, draws.shape == shape, f"its draws must have shape {list(shape)}")
    _expect(law, (draws.frac() == 0) | (not law.is_discrete), "a discrete law drew a fraction")
    errors, stated, slack = draws.double() - law.mean, law.stddev.double(), _rounding(law.mean)
    drawn, none = errors.square().mean(0).sqrt(), stated.isinf()
    near = errors.mean(0).abs() <= _ERROR * drawn.maximum(stated) + slack
    _expect(law, near | none, "its mean is not that of its draws")
    # Heavy tails and rare values leave the variance of a sample to chance.
    kurtosis = (errors / drawn).pow(4).mean(0)
    telling = (kurtosis < 10) & (draws != draws[0]).any(0)
    allowed = 0.1 + _ERROR * (kurtosis - 1).abs().sqrt() / 2
    near = (drawn - stated).abs() <= allowed * stated + slack
    _expect(law, near | none | ~telling, "its stddev is not that of its draws")


def _ranks(law: Gaussian) -> None:
    draws = law.sample((_DRAWS,))
    for p, q in zip(_LEVELS, law.quantile(_LEVELS), strict=True):
        under, up_to = (draws < q - _rounding(q)).sum(0), (draws <= q + _rounding(q)).sum(0)
        near = (under <= _DRAWS * (p + _ERROR / 2)) & (up_to >= _DRAWS * (p - _ERROR / 2))
        _expect(law, near, f"its quantile at {p} is not that of its draws")


def _density(law: Gaussian) -> None:
    draws = law.sample((_DRAWS,))
    found = law.log_prob(draws[0])
    _expect(law, found.shape == law.batch_shape, "log_prob must give one number for each law")
    _expect(law, found > -torch.inf, "log_prob rules out one of its own draws")
    if law.event_shape != (1,):
        return
    _, low, median, high, _ = law.quantile(_LEVELS)
    if law.is_discrete:
        mass, inside = law.log_prob(median).exp(), draws == median
    else:  # by the midpoint rule, where no atom or rounding interferes
        points = [low.lerp(high, (k + 0.5) / 4) for k in range(4)]
        mass = sum(law.log_prob(x).exp() for x in points) * (high - low)[..., 0] / 4
        inside = (low < draws) & (draws < high)
    atom = ((draws == low).sum(0) > _DRAWS / 100)[..., 0] & (not law.is_discrete)
    near = (mass - inside.sum(0)[..., 0] / _DRAWS).abs() <= _ERROR / 2
    _expect(law, near | atom, "its density is not that of its draws")
