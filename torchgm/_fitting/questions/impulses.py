"""How each column answers a shock to each state that takes noise."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.arrays import eye
from torchgm._algebra.errors import NumericalError
from torchgm._algebra.predictive import Unsupported
from torchgm._data.sample import Sample
from torchgm._fitting.questions.parameters import error_axes, moved
from torchgm._fitting.report import Report
from torchgm._inference.model import GaussMarkov
from torchgm._reports import tables
from torchgm.nn._base import on_scale
from torchgm.nn._families import Family
from torchgm.nn._matrices import cholesky

_DRAWS = 400  # of the parameters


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

    def responses(sample: Sample, steps: int) -> Tensor:
        """`[B, T, shocks, columns, steps]`, for each series and step that the matrices vary by."""
        ssm = on_scale(*sample)[0]
        Phi, noise = ssm.transition.matrix, ssm.transition.noise_sqrt[..., shocked, :]
        x, found = eye(Phi.shape[-1], Phi)[:, shocked], []
        x = x @ cholesky(noise @ noise.mT) if orthogonal else x
        for _ in range(steps):
            found.append((ssm.observation.matrix @ x).mT)
            x = Phi @ x
        stacked = torch.stack(torch.broadcast_tensors(*found), -1).cpu()
        return stacked.reshape((1, 1, *stacked.shape)[-5:])

    early = responses(report.sample, 2)
    if early.isnan().all():
        raise Unsupported("the covariance of its shocks is singular: set orthogonal=False")
    if (early - early[: report.sets, :1]).abs().gt(0).any():
        raise Unsupported("the model's matrices change from step to step, or by series")
    sample = Sample(model, *(x if x is None else x[: report.sets, :1] for x in report.sample[1:]))  # type: ignore[arg-type]
    estimate = responses(sample, horizon + 1)[:, 0]
    axes, known = error_axes(report)
    seeded = torch.Generator().manual_seed(0)
    noise = torch.randn(_DRAWS // 2, len(axes), generator=seeded, device="cpu")
    moves = torch.einsum("dk,ksp->dsp", torch.cat([noise, -noise]).to(axes), axes)
    draws = [estimate]
    for other in moved(model, moves if len(axes) else moves[:0]):
        try:
            draws.append(responses(sample._replace(model=other), horizon + 1)[:, 0])
        except NumericalError:  # partly frozen coefficients have left their range
            continue
    found = {"estimate": estimate}
    stacked = torch.stack(draws).where(known[:, None, None, None], torch.nan)
    found |= {tables.quantile_name(p): stacked.nanquantile(p, 0) for p in quantiles}

    count, C = len(shocked), ssm.observation.matrix[..., shocked]
    direct = count == len(columns) and (eye(count, C) == C).all()
    shocks = columns if direct else [f"factor {k + 1}" for k in range(count)]
    series = {report.panel.id_name or "series": report.panel.names} if report.sets > 1 else {}
    keys = {"shock": shocks, "column": columns, "step": range(horizon + 1)}
    return tables.crossed({**series, **keys}, found)
