"""The laws of single values given those before them, for series of all lengths in one pass."""

from torch import Tensor

from torchgm._algebra.gaussian import Gaussian
from torchgm._inference import one_step
from torchgm.nn._additive import Additive
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._log_scale import LogNormal


def at_steps(
    model: StateSpaceModel, y: Tensor, inputs: Tensor | None, dt: Tensor | None, steps: Tensor
) -> tuple[Gaussian, Tensor] | None:
    """The law of `y`, `[B, T, 1]`, at the `steps` of each series, `[B, H]`; and a mask `[B]`.

    Outside the mask the law means nothing, and the model's `forecast` must be asked. None if that
    is so of all series.
    """
    if not isinstance(model, Additive) or type(model).forecast is not Additive.forecast:
        return None
    if model._family is not None or model.obs_dim > 1:
        return None
    z = model._scaled(y)
    found = one_step.predictions(model._distribution_for(z, inputs, dt)._request(z))
    if found is None:
        return None
    mean, std = (x.gather(1, steps[..., None]).to(y.dtype) for x in found[:2])
    law = Gaussian(mean, std[..., None])
    return LogNormal(law) if model.log else law, found[2] & std.isfinite().all((1, 2))
