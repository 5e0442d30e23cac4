"""A `GaussMarkov` in a trace: one operator, which chooses its method each time that it runs."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._algebra.gaussian import Gaussian
from .._algebra.internals import operator
from .._algebra.transforms import as_written
from .._engines.dispatch import Request
from .._engines.problem import Problem
from . import loss, shapes, unread
from .filtering import Filter
from .first_state import prior_as_first_step
from .perturbation import perturbed
from .posterior import Prior
from .prediction import Forecast

# The axes of each field after those of the batch.
_AXES = {"mean": "Tn", "variance": "Tn", "stddev": "Tn", "log_likelihood": "", "kl": ""}
_AXES |= {"cov": "Tnn", "cov_sqrt": "Tnn", "lag_one_cov": "Tnn", "residuals": "Tm"}
_AXES |= {"log_likelihoods": "T", "final.mean": "n", "final.cov_sqrt": "nn"}


def _problem(tensors: list[Tensor], call: str) -> tuple[Problem, shapes.Shapes]:
    """`call` is the method, the engine, `prior_on`, and the name of each tensor."""
    named = dict(zip(call.split()[3:], tensors, strict=True))
    problem = Problem._make(map(named.get, Problem._fields))
    return problem, tuple([None if x is None else x.shape for x in problem[1:]])


@as_written
def _compute(tensors: list[Tensor], call: str, names: list[str]) -> list[Tensor]:
    (problem, sizes), (method, engine, prior_on, *_) = _problem(tensors, call), call.split()
    batch, first = shapes.data_batch(sizes, problem.y.shape, 0), prior_on == "x1"
    getters: Any = [unread.own_divergence if x == "kl" else attrgetter(x) for x in names]

    def task() -> list[Tensor]:
        request = Request(prior_as_first_step(problem) if first else problem, batch, engine)
        if method == "log_prob":
            return [loss.log_likelihood(request)]
        found = Filter(request) if method == "filter" else unread.posterior(request, first)
        return [get(found).to(problem.y.dtype) for get in getters]

    return unread.or_nan(task, problem.y.is_cpu)


def _forward(tensors: list[Tensor], call: str, names: str) -> list[Tensor]:
    found = _compute([x.detach() for x in tensors], call, names.split())
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


def _backward(
    tensors: list[Tensor], by: list[Tensor], wanted: list[int], call: str, names: str
) -> list[Tensor]:
    """Runs the forward pass again."""
    with torch.inference_mode(False), torch.enable_grad():  # an operator runs below autograd
        tensors = [x.detach().requires_grad_(i in wanted) for i, x in enumerate(tensors)]
        inputs = [tensors[i] for i in wanted]
        found = zip(_compute(tensors, call, names.split()), by, strict=True)
        pairs = [pair for pair in found if pair[0].requires_grad] or [(inputs[0], 0 * inputs[0])]
        results, weights = zip(*pairs, strict=True)
        gradients = torch.autograd.grad(results, inputs, weights, materialize_grads=True)
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in gradients]


def _empty(tensors: list[Tensor], call: str, names: str) -> list[Tensor]:
    (y, Phi, *_), sizes = _problem(tensors, call)
    batch = torch.broadcast_shapes(shapes.traced_shape(sizes)[0], y.shape[:-2])
    size = {"T": y.shape[-2], "m": y.shape[-1], "n": Phi.shape[-1]}
    return [y.new_empty((*batch, *map(size.__getitem__, _AXES[x]))) for x in names.split()]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.options, ctx.wanted = inputs[1:], [i for i, x in enumerate(inputs[0]) if x.requires_grad]
    ctx.save_for_backward(*inputs[0])


def _gradients(ctx: Any, by: list[Tensor]) -> Any:
    tensors = list(ctx.saved_tensors)
    found = dict(zip(ctx.wanted, _adjoint(tensors, by, ctx.wanted, *ctx.options), strict=True))
    return [found.get(i) for i in range(len(tensors))], None, None


_operator = operator("infer", _forward, "Tensor[] tensors, str call, str names")
_adjoint = operator(
    "infer_backward",
    _backward,
    "Tensor[] tensors, Tensor[] by, SymInt[] wanted, str call, str names",
)
_operator.register_fake(_empty)
_operator.register_autograd(_gradients, setup_context=_remember)
_adjoint.register_fake(lambda x, by, wanted, *_: [x[i].new_empty(x[i].shape) for i in wanted])


def fields(problem: Problem, model: Any, method: str, names: str) -> list[Tensor]:
    """Of the result of one of the `model`'s methods."""
    given = problem.named()
    call = " ".join([method, model.engine, model.prior_on, *given])
    return _operator(list(given.values()), call, names)


class _Result:
    """What a trace has of a result. Each field that is read runs the recursion."""

    def __init__(self, problem: Problem, model: Prior, method: str) -> None:
        self._problem = Problem._make([x if x is None else x.clone() for x in problem])
        self._model, self._method = model, method

    def __getattr__(self, name: str) -> Tensor:
        if name not in _AXES:
            raise AttributeError(f"in a trace, a result has its moments but no {name}")
        (found,) = fields(self._problem, self._model, self._method, name)
        setattr(self, name, found)
        return found


class TracedFilter(_Result):
    @property
    def log_likelihood(self) -> Tensor:
        return self.log_likelihoods.sum(-1)

    @property
    def final(self) -> Gaussian:
        return Gaussian(*fields(self._problem, self._model, "filter", "final.mean final.cov_sqrt"))


class TracedPosterior(_Result):
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        request = Request(self._problem, self.mean.shape[:-2], "")
        problem = perturbed(request, math.prod(sample_shape)).problem
        (paths,) = fields(problem, self._model, "smooth", "mean")
        return paths.movedim(-3, 0).reshape(*sample_shape, *self.mean.shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.rsample(sample_shape).detach()

    def kl_divergence(self, prior: Prior) -> Tensor:
        pairs = zip(prior._state_tensors(), self._model._state_tensors(), strict=True)
        if prior.prior_on != self._model.prior_on or any(a is not b for a, b in pairs):
            raise NotImplementedError(
                "a trace has the divergence from the posterior's own prior alone"
            )
        return self.kl


def forecast(problem: Problem, model: Prior, horizon: int) -> Forecast:
    """`problem` ends in `horizon` missing steps. There are no joint paths."""
    mean, L = fields(problem, model, "filter", "mean cov_sqrt")
    x = Gaussian(mean[..., -horizon:, :], L[..., -horizon:, :, :])
    C, R_sqrt, d = problem.window(slice(-horizon, None)).observation()._parts()
    L = (C[..., None] * x.cov_sqrt[..., None, :, :]).sum(-2)  # autocast would round a product
    L = torch.cat([L, R_sqrt.expand(*L.shape[:-1], -1)], -1)
    return Forecast(x, Gaussian((C * x.mean[..., None, :]).sum(-1) + d, L))
