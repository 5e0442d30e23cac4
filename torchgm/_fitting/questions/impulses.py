"""How each column answers a shock to each state that takes noise."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.arrays import eye
from torchgm._algebra.predictive import Unsupported
from torchgm._fitting.questions.parameters import error_axes, moved
from torchgm._fitting.report import Report
from torchgm._inference.model import GaussMarkov
from torchgm._reports import tables
from torchgm.nn._base import on_scale
from torchgm.nn._families import Family
from torchgm.nn._matrices import cholesky

_DRAWS = 1000
_NUDGE = 0.01  # of a standard error, for the derivatives of the matrices


@torch.no_grad()
def impulse_responses(
    report: Report, horizon: int, orthogonal: bool, quantiles: Sequence[float]
) -> pd.DataFrame:
    tables.normal_scores(quantiles)
    model, columns = report.model, list(report.panel.columns)
    ssm: Any = on_scale(*report.sample)[0] if report.abilities.has_likelihood else None
    linear = isinstance(ssm, GaussMarkov) or isinstance(getattr(model, "family", None), Family)
    if not linear or model.obs_dim == 1 or model.continuous_time:
        raise Unsupported("it needs one linear law of several columns: a VAR or a DynamicFactor")
    shocked = ssm.transition.noise_sqrt.ne(0).any(-1)
    shocked = shocked.reshape(-1, shocked.shape[-1]).any(0).nonzero()[:, 0]

    def matrices(model: Any) -> list[Tensor]:
        """The transition, the shocks' first moves of the states, and the observation matrix."""
        ssm = on_scale(model, *report.sample[1:])[0]
        Phi, noise = ssm.transition.matrix, ssm.transition.noise_sqrt[..., shocked, :]
        first = eye(Phi.shape[-1], Phi)[:, shocked]
        first = first @ cholesky(noise @ noise.mT) if orthogonal else first
        found = [x.reshape((1, 1, *x.shape)[-4:]) for x in (Phi, first, ssm.observation.matrix)]
        if any((x - x[: report.sets, :1]).abs().gt(0).any() for x in found):
            raise Unsupported("the model's matrices change from step to step, or by series")
        return [x[: report.sets, 0].expand(report.sets, -1, -1) for x in found]

    def responses(Phi: Tensor, x: Tensor, C: Tensor) -> Tensor:
        """`[..., sets, shocks, columns, steps]`."""
        found = [C @ x] + [C @ (x := Phi @ x) for _ in range(horizon)]
        return torch.stack(found, -1).transpose(-2, -3).cpu()

    centre = matrices(model)
    if centre[1].isnan().all():
        raise Unsupported("the covariance of its shocks is singular: set orthogonal=False")
    # It is the matrices that are drawn as normal: the raw parameters would skew and widen a band.
    axes, known = error_axes(report)
    nudged = zip(centre, *map(matrices, moved(model, _NUDGE * axes)), strict=True)
    slopes = [(torch.stack(x) - x[0]) / _NUDGE for x in nudged]
    seeded = torch.Generator().manual_seed(0)
    noise = torch.randn(_DRAWS // 2, 1 + len(axes), generator=seeded, device="cpu").to(axes)
    draws = [
        responses(*(x + torch.tensordot(z, y, 1) for x, y in zip(centre, slopes, strict=True)))
        for z in torch.cat([noise, -noise]).split(20)
    ]
    found = {"estimate": responses(*centre)}
    stacked = torch.cat(draws).where(known[:, None, None, None], torch.nan)
    found |= {tables.quantile_name(p): stacked.nanquantile(p, 0) for p in quantiles}

    count, C = len(shocked), ssm.observation.matrix[..., shocked]
    direct = count == len(columns) and (eye(count, C) == C).all()
    shocks = columns if direct else [f"factor {k + 1}" for k in range(count)]
    series = {report.panel.id_name or "series": report.panel.names} if report.sets > 1 else {}
    keys = {"shock": shocks, "column": columns, "step": range(horizon + 1)}
    return tables.crossed({**series, **keys}, found)
