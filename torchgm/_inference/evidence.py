"""Masks and potentials, rewritten as what the engines take: data with NaN for a gap."""

import math

import torch
from torch import Tensor

from .._algebra.errors import NumericalError, expect_axes
from .._algebra.flat import LOG_2PI
from .._algebra.likelihood import Likelihood
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import anywhere, as_written, full_precision
from .._engines import diagnosis
from . import shapes


def _fits(mask: Tensor, shape: torch.Size) -> bool:
    sizes = zip(reversed(mask.shape), reversed(shape), strict=False)
    return mask.ndim <= len(shape) and all(a == b or a == 1 for a, b in sizes)


def _expanded(mask: Tensor, like: Tensor, form: str) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        kind = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a tensor of bool, False at a gap; got {kind}")
    if not _fits(mask, like.shape):
        raise ValueError(f"mask must be {form} {list(like.shape)}; got {list(mask.shape)}")
    if mask.device != like.device:
        raise ValueError(f"mask is on {mask.device}, but the data are on {like.device}")
    return mask.expand(like.shape)


@as_written
def _require_finite(name: str, x: Tensor, axes: int, hint: str) -> None:
    if anywhere(~x.sum().isfinite()) and anywhere(bad := ~x.isfinite()):
        place = diagnosis.where(bad[..., None].flatten(-axes - 1).any(-1))
        raise NumericalError(f"{name} has NaN or inf{place}{hint}")


def masked(y: Tensor, mask: Tensor, checked: bool) -> Tensor:
    """`y` with NaN where `mask` is False. Any other NaN raises, or becomes infinite."""
    expect_axes("y", y, "T", "m")
    if not y.is_floating_point():
        raise TypeError(f"y must be float32 or float64, got {y.dtype}")
    if isinstance(mask, Tensor) and (mask.ndim == 1 or _fits(mask, y.shape[:-1])):
        if mask.ndim > 1 and mask.shape != y.shape[:-1] and _fits(mask, y.shape):
            raise ValueError(
                f"mask {list(mask.shape)} could be [..., T] or [..., T, m]: give it as many axes "
                f"as y, {list(y.shape)}"
            )
        mask = mask.unsqueeze(-1)
    mask = _expanded(mask, y, "[..., T] or [..., T, m], for y of shape")
    if checked:
        _require_finite("y", y.where(mask, 0), 1, ", where mask is True")
    return y.masked_fill(y.isnan(), math.inf).where(mask, math.nan)


def potentials(
    h: Likelihood, mask: Tensor | None, Phi: Tensor, checked: bool
) -> tuple[LinearGaussian, Tensor, Tensor]:
    """An observation with unit noise, its data, and what each step's density lacks, `[..., T]`."""
    C, y, log_c = map(full_precision, h._parts())
    expect_axes("the Likelihood's C_bar", C, "r", Phi.shape[-1])
    try:
        steps = torch.broadcast_tensors(C[..., :0].sum((-2, -1)), y[..., :0].sum(-1), log_c)[2]
    except RuntimeError:
        raise ValueError(
            f"the leading axes of {h} and log_c {list(log_c.shape)} must be [..., T]"
        ) from None
    expect_axes("a Likelihood for each step", steps, "T")
    if mask is not None:
        mask = _expanded(mask, steps, "[..., T], for a Likelihood over")
        C, y = C.where(mask[..., None, None], 0), y.where(mask[..., None], 0)
        log_c = log_c.where(mask, 0)
    for name, x, axes in ("C_bar", C, 2), ("y_bar", y, 1), ("log_c", log_c, 0):
        shapes.check_alike(name, x, Phi)
        if checked:
            _require_finite(f"the Likelihood's {name}", x, axes, "; a gap is False in mask=")
    if C.shape[-2] == 0:
        C, y = C.sum(-2, True), y.sum(-1, True)
    y = y.masked_fill(y.isnan() | ~log_c.isfinite()[..., None], math.inf).expand(*steps.shape, -1)
    rows = y.shape[-1]
    return (
        LinearGaussian.diagonal(C, y.new_ones(rows)),
        y,
        log_c.expand(steps.shape) + rows * LOG_2PI / 2,
    )
