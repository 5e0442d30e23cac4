"""Series that have no maximum of the likelihood, and keeping them from spoiling the others."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgm._algebra.errors import NumericalError
from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._linearized import diagnostics
from torchgm._linearized.model import Linearized
from torchgm._regimes.autoregression import complete
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._entrywise import Positive, Triangular, Variance
from torchgm.nn._one_pass import forecast_at_ends
from torchgm.nn._statistics import constant, differenced, magnitude, spread
from torchgm.nn._traits import traits_of

_SILENCED = 1e-10  # the share of its standard deviation that a collapsed noise is left with
_FINER = 1e-2  # the share of the step between rounded values below which a noise has collapsed


def undetermined(sample: Sample) -> Tensor:
    """`[B]`: whether the data leave a flat direction of the prior free."""

    def compute(s: Sample) -> dict[str, Tensor]:
        with undetermined_allowed() as masks:
            s.model(s.y, inputs=s.inputs, dt=s.dt)
        own = (x if x.shape == s.y.shape[:1] else x.any() for x in masks)
        return {"": sum(own, s.y.new_zeros(len(s.y)))}

    return sample.each(compute)[""] > 0


def counted(model: StateSpaceModel, y: Tensor) -> Tensor:
    """`[B]`: how many values of each series the likelihood is a density of."""
    seen, lags = ~y.isnan(), traits_of(model).given_lags
    return (seen & complete(y, range(1, lags + 1))[..., None] if lags else seen).sum((1, 2))


def spare_values(model: StateSpaceModel, y: Tensor) -> Tensor:
    """`[B]`: how many values each series has beyond those that the flat prior uses up."""
    return (counted(model, y) - model.num_flat_states).clamp(min=0)


def too_short(sample: Sample) -> Tensor:
    """For each set: whether it has no more values to go on than parameters. Networks may."""
    spare = sample.by_set(spare_values(sample.model, sample.y)).sum(1)
    free = [x for x in sample.model.quantities().values() if x.raw.requires_grad]
    return spare <= sum(sample.by_set(~x.frozen).sum(1) for x in free if x.raw.numel())


@torch.no_grad()
def collapse_constants(sample: Sample, among: Tensor) -> Tensor:
    """Take the noise out of those sets whose data are constant, if the model then fits exactly.

    Returns which they are. A search would take many steps to get there, and never stop.
    """
    suspects = among & sample.by_set(constant(sample.y)).all(1)
    if not suspects.any():
        return suspects
    rows = suspects.nonzero()[:, 0]
    part = sample.select(rows) if sample.model.num_series else sample
    silent = part._replace(model=copy.deepcopy(part.model))
    for noise in silent.model.quantities().values():
        if isinstance(noise, Variance | Triangular):
            factor = _SILENCED**2 if isinstance(noise, Variance) else _SILENCED
            noise.raw.copy_(noise.raw.where(noise.frozen, noise.encode(factor * noise.value)))
    try:
        gain = part.by_set(silent.log_likelihoods() - part.log_likelihoods()).sum(1)
    except NumericalError:
        return torch.zeros_like(suspects)
    exact = (gain > 0) & part.by_set(collapsed(silent)).all(1)
    for raw, new in zip(sample.model.parameters(), silent.model.parameters(), strict=True):
        sample.by_set(raw)[rows[exact]] = part.by_set(new)[exact]
    return suspects.index_put((rows,), exact)


def tied(sample: Sample) -> Tensor:
    """For each set: whether it has a family, and so many repeats that it may fit them exactly."""
    approximate = traits_of(sample.model).objective in ("approximate", None)
    return sample.by_set((_resolution(sample.y) > 0).any(1)).all(1) & approximate


def _resolution(y: Tensor) -> Tensor:
    """`[B, m]`: the least step of values that often repeat, and zero for others."""
    steps = pad(y.diff(dim=1).abs(), (0, 0, 0, 1), value=torch.nan)
    often = 4 * (steps == 0).sum(1) > (~steps.isnan()).sum(1)
    least = steps.where(steps > 0, torch.inf).amin(1)
    return least.where(least.isfinite(), magnitude(y) / 100).where(often, 0)


def collapsed(sample: Sample) -> Tensor:
    """`[B]`: whether the last step is predicted, in some direction, all but exactly.

    A noise that is negligible only because it is far smaller than the errors has not collapsed.
    """
    parts = [bool(x) for x in sample.model.collapsed_parts()]
    named = torch.tensor(parts, device=sample.y.device).expand(len(sample.y))
    if sample.y.shape[1] < 2:
        return named
    try:
        found = sample.each(_fits_exactly)
        least = found["surprise"]
        if (least < 1).any():
            least = least * magnitude(sample.residuals()).amax(-1).clamp(min=1)
        return (least < 1) | (found["ties"] > 0) | named
    except (NumericalError, NotImplementedError):
        return named


def _fits_exactly(sample: Sample) -> dict[str, Tensor]:
    model, y, inputs, dt = sample
    ties = y.new_zeros(len(y))
    if tied(sample).any() and isinstance(
        law := model.distribution(inputs=inputs, dt=dt), Linearized
    ):
        if (certain := diagnostics.certain(law, y)) is not None:
            return {"surprise": ties + torch.inf, "ties": certain.to(y)}
        if not any(isinstance(x, Positive) and x.frozen.any() for x in model.modules()):
            # By quartiles, as heavy tails have no variance. Padding may have no width at all.
            ahead = model.forecast(y[:, :-1], 1, inputs=inputs, dt=dt).observations
            width = ahead.quantile([0.25, 0.75]).diff(dim=0)[0, :, 0]
            ties = ((width > 0) & (width < _FINER * _resolution(y))).any(-1).to(y)
    return {"surprise": _least_surprise(*sample), "ties": ties}


def _least_surprise(
    model: StateSpaceModel, y: Tensor, inputs: Tensor | None, dt: Tensor | None
) -> Tensor:
    """`[B]`: the last step's least standard deviation, in units of one that is negligible."""
    last = torch.full((len(y),), y.shape[1] - 1, device=y.device)
    law, sound = forecast_at_ends(model, y, inputs, dt, last, 1) or (None, last < 0)
    if law is None or not sound.all():
        law = model.forecast(y[:, :-1], 1, inputs=inputs, dt=dt).observations
    if getattr(law, "is_discrete", False):  # a probability has a bound, so nothing can collapse
        return y.new_full(y.shape[:1], torch.inf)
    stddev = law.stddev[:, 0]
    root = law.cov_sqrt[..., 0, :, :] if y.shape[2] > 1 else stddev[..., None]
    unexposed = (stddev == 0) & (law.mean[:, 0] == 0) & y[:, -1].isnan()
    eps = torch.finfo(y.dtype).eps
    negligible = torch.maximum(eps**0.5 * spread(differenced(y, [1])), 8 * eps * magnitude(y))
    smallest = torch.linalg.svdvals((root / negligible[..., None]).nan_to_num(0, 0, 0))[..., -1]
    return smallest.where((stddev.isfinite() & ~unexposed).all(-1), torch.inf)
