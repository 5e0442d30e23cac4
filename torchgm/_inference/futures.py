"""The likelihoods of the future, and the two-filter formula."""

import torch

from .._algebra.arrays import diagonal, eye, row_norms, widen
from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.likelihood import Likelihood
from .._algebra.linalg import triangularize
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import bayes, pull_back
from .._algebra.transforms import anywhere
from .._engines import diagnosis
from .._engines.chain import batch_first, cast, take
from .._engines.dispatch import Request, require_backward
from .._engines.risk import peak, risk
from . import filtering, paths
from .results import Result, lazy


def _likelihoods(request: Request) -> Likelihood:
    return request.torch_engine().recursions.backward(request.chain())[0]


def two_filter(request: Request) -> Gaussian:
    """The smoothed laws of `x_1..x_T`, as the filtered ones times `h_{t+1:T|t}`."""
    wide, spans = filtering.run(request)
    states = paths.joined([span.states for span in spans])
    h = batch_first(take(_likelihoods(wide), slice(1, None)), request.batch)
    h = cast(h, states.mean.dtype)
    return cast(bayes(Gaussian(*states._parts()), h).posterior, request.problem.y.dtype)


class FutureLikelihoods(Result):
    """What later data say about each state. The prior plays no part.

    Attributes:
        exclusive: `h_{t+1:T|t}`, the density of `y_{t+1}..y_T` given `x_t`, over `[..., T]`.
    """

    def __init__(self, request: Request, prior_on_first: bool) -> None:
        super().__init__(request.batch, request.problem.y.dtype)
        diagnosis.check(request.problem, request.batch)
        self._request, self._prior_on_first = request.widened() or request, prior_on_first
        self._h = _likelihoods(self._request)
        risks = risk(peak(self._h).amax(0), self._request.chain())
        require_backward(self._request, risks, "the likelihoods of the future")
        self.exclusive = self._public(batch_first(take(self._h, slice(1, None)), request.batch))

    @lazy
    def _inclusive(self) -> Likelihood:
        chain = self._request.chain()
        _, seen = chain.step()
        floor = 8 * torch.finfo(self._dtype).eps * row_norms(seen.N)
        singular = (diagonal(triangularize(widen(seen.N.detach(), seen.N.shape[-2]))) <= floor).any(
            -1
        )
        if anywhere(singular):
            raise NumericalError(
                "h_{t:T|t} needs a positive definite R, but observation.noise_sqrt is singular"
                f"{diagnosis.where(batch_first(singular, self._batch))}; `exclusive` does not"
            )
        identity = eye(seen.H.shape[-1], seen.H)
        now = pull_back(LinearGaussian(identity, identity[:, :0]), seen)
        return now * take(self._h, slice(1, None))

    @lazy
    def inclusive(self) -> Likelihood:
        """`h_{t:T|t}`, the density of `y_t..y_T` given `x_t`, over `[..., T]`."""
        return self._public(batch_first(self._inclusive, self._batch))

    @lazy
    def initial(self) -> Likelihood:
        """`h_{1:T|0}`: the likelihood when the initial state is a parameter."""
        return self._public(take(self._inclusive if self._prior_on_first else self._h, 0))
