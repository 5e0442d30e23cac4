"""The law of a sum of future values: exact for a Gaussian model, and otherwise from its paths."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._algebra.gaussian import Gaussian
from torchgm._algebra.predictive import NonGaussian, Unsupported
from torchgm._data import Panel
from torchgm._data.sample import Sample
from torchgm._inference.model import GaussMarkov
from torchgm._inference.prediction import Forecast
from torchgm._reports import tables
from torchgm._reports.tables import Columns
from torchgm.nn._base import StateSpaceModel, on_scale
from torchgm.nn._traits import as_declared

# The level of a decile is then off by 0.003 for a few series, and by 0.01 for hundreds.
_MOST_PATHS, _FEWEST_PATHS = 10_000, 1000
_VALUES = 2**22  # that are drawn in all while the paths allow, and held at once


def totals(
    model: StateSpaceModel,
    panel: Panel,
    weights: Tensor,
    quantiles: Sequence[float],
    running: bool = False,
    most_paths: int = _MOST_PATHS,
) -> Columns:
    """Columns `[B, 1, m]` for the sum of the panel's last steps, forecast from those before.

    `weights`, `[B, H, m]`, say how often each value counts. `running` gives every partial sum.
    """
    horizon = weights.shape[1]
    count = min(most_paths, max(_FEWEST_PATHS, _VALUES // weights.numel()))
    kept = slice(None if running else -1, None)

    def compute(s: Sample) -> Columns:
        past = s._replace(y=s.y[:, :-horizon])
        ahead = s.model.forecast(past.y, horizon, inputs=s.inputs, dt=s.dt)
        law, counts = ahead.observations, s.y[:, -horizon:]

        def summed(x: Tensor) -> Tensor:
            return (x * counts).where(counts > 0, 0).cumsum(-2)[..., kept, :].clone()

        mean = summed(law.mean)
        if not (law.determined & law.mean.isfinite()).all():
            raise NumericalError("the data do not determine the forecast, so it has no total")
        if (variance := _exact_variance(past, ahead, counts)) is not None:
            return tables.describe(Gaussian(mean, variance[:, kept].sqrt().diag_embed()), quantiles)
        sums = torch.cat([summed(x) for x in _paths(ahead, s, count)])
        if not as_declared(model) and ((sums.mean(0) - mean).abs() > sums.std(0) / 4).any():
            raise Unsupported("the paths of its forecast do not have the forecast's own mean")
        heavy = summed(law.stddev).isinf()
        columns = {"mean": mean, "std": sums.std(0).masked_fill(heavy, torch.inf)}
        ranked = sums.sort(0).values if len(quantiles) else sums
        columns |= {tables.quantile_name(p): ranked[int(p * count)] for p in quantiles}
        return {name: x.cpu() for name, x in columns.items()}

    tables.normal_scores(quantiles)
    # The weights ride in the place of the values to come, so that any choice of series has its own.
    values = panel.values.clone()
    steps = panel.lengths[:, None] + torch.arange(-horizon, 0, device="cpu")
    values[torch.arange(len(panel), device="cpu")[:, None], steps] = weights.to(values)
    panel = replace(panel, values=values)
    groups = [(panel.lengths == length).nonzero()[:, 0] for length in panel.lengths.unique()]
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        return tables.in_parts(model, panel, groups, compute, horizon if running else 1)


def _paths(ahead: Forecast, sample: Sample, count: int) -> Iterator[Tensor]:
    """So many paths `[S, B, H, m]`, a few at a time."""
    if not hasattr(ahead, "rsample"):
        raise Unsupported("its forecast has no joint paths, as rsample() would give")
    states = ahead.states.mean.numel() if getattr(ahead, "states", None) is not None else 0
    at_once = max(1, _VALUES // (states + sample.y.numel()))
    for part in torch.arange(count, device="cpu").split(at_once):
        yield ahead.rsample(part.shape)[1]


def _exact_variance(past: Sample, ahead: Forecast, counts: Tensor) -> Tensor | None:
    """That of the running sums, `[B, H, m]`, if the forecast is that of a linear Gaussian law."""
    ssm: Any = None
    horizon = counts.shape[1]
    if getattr(ahead, "states", None) is not None and not isinstance(
        ahead.observations, NonGaussian
    ):
        with suppress(NotImplementedError):
            ssm = on_scale(*past, horizon)[0]
    if not isinstance(ssm, GaussMarkov):
        return None

    def by_step(matrix: Tensor) -> Tensor:
        matrix = matrix.reshape((1, 1, *matrix.shape)[-4:])[:, -horizon:].to(counts)
        return matrix.expand(-1, horizon, -1, -1)

    see, root = ssm.observation, ahead.states.cov_sqrt.to(counts)
    Phi, C, R_sqrt = map(by_step, (ssm.transition.matrix, see.matrix, see.noise_sqrt))
    if root.shape[-2] != C.shape[-1]:
        return None
    seen = C @ root @ root.mT
    variance = (seen * C).sum(-1) + R_sqrt.square().sum(-1)
    if not torch.allclose(variance, ahead.observations.variance.to(counts), rtol=1e-3, atol=0):
        return None  # the model has a `forecast` of its own
    added = (counts[..., None] * seen).unbind(1)
    cross = [torch.zeros_like(added[0])]  # the covariance of the sum before a step with its state
    for last, step in zip(added[:-1], Phi.mT.unbind(1)[1:], strict=True):
        cross.append((cross[-1] + last) @ step)
    mixed = (torch.stack(cross, 1) * C).sum(-1)
    return (counts * (counts * variance + 2 * mixed)).cumsum(1).clamp(min=0)
