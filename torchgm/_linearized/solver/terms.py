"""The two sides of a model, transition and observation, each with its linear Gaussian stand-in.

A `Term` is one side with its data. Expanding it about a `ExpansionPoint` gives an `Expansion`.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.arrays import eye, row_norms
from ..._algebra.errors import NumericalError
from ..._algebra.linear_gaussian import LinearGaussian
from ..._inference.deferred import GradMode
from ..._inference.posterior import Posterior
from ..derivatives.jacobian import Recording
from ..laws import NonlinearGaussian, nearest, noise_at, noise_moves
from .gaussian_noise import log_density
from .layout import matvec
from .points import ExpansionPoint


class Line(NamedTuple):
    """What a line search needs of a term. Each result is `[...]`."""

    curvature: Tensor | float  # minus the second derivative of the stand-in's log-density
    # How much more the term gains than its stand-in, given the expansion at a share of the step
    surprise: Callable[["Expansion", Tensor], Tensor | float] = lambda there, share: 0.0


class Tangent(NamedTuple):
    """The law of an outcome given `x - at`, or given `x` itself."""

    law: LinearGaussian
    at: Tensor | None = None


class Expansion:
    """A term's stand-in. This one is for a term that is linear and Gaussian already.

    Attributes:
        y: What the stand-in observes, if the term is an observation.
        sound: `[...]`, false for a series where the term is not finite at this point.
        newton: False where the term's curvature had to be raised.
        noise_moves: Whether its noise depends on the point.
    """

    sound: Tensor | bool = True
    newton = True
    noise_moves = False

    def __init__(self, tangent: Tangent, y: Tensor | None) -> None:
        self.tangent, self.y, self._mode = tangent, y, GradMode()

    @cached_property
    def law(self) -> LinearGaussian:
        """Given the state itself."""
        law, at = self.tangent
        if at is None:
            return law
        offset = self._mode.run(lambda: -matvec(law.matrix, at) + law._parts()[2])
        return LinearGaussian(law.matrix, law.noise_sqrt, offset)

    def next_sites(self, posterior: Posterior) -> Tensor | None:
        """`ExpansionPoint.sites` after a full step, given the stand-in's posterior."""
        return None

    def correction(self, posterior: Posterior | None) -> Tensor | float:
        """What the approximate log-likelihood adds to that of the stand-in, `[...]`."""
        return 0.0

    def log_ratio(self, path: Tensor) -> Tensor | float:
        """The term's log-density less the stand-in's, on draws `[S, ..., T + 1, n]`."""
        return 0.0

    def bend(self, gain: Tensor) -> Tensor:
        """For a function, the Hessian of its product with `gain` at each step, `[..., T, n, n]`."""
        raise NotImplementedError

    def along(self, step: ExpansionPoint) -> Line:
        """The term on the way from this point along `step`."""
        return Line(0.0)


class Term:
    """A side of the model.

    Attributes:
        newton: Whether the stand-in has the term's own second derivative.
        needs_posterior: Whether `correction` reads the posterior.
    """

    newton = True
    needs_posterior = False

    def expand(self, point: ExpansionPoint) -> Expansion:
        raise NotImplementedError


def whitener(L: Tensor) -> Tensor:
    """A matrix `W` for which `|W r|^2 = r^T (L L^T)^+ r` on the range of `L`, `[..., d, k]`."""
    size = row_norms(L)
    size = size.where(size > 0, 1)
    L = L / size[..., None]
    root, failed = torch.linalg.cholesky_ex(L @ L.mT)
    if failed.any() or (root.diagonal(0, -2, -1) < 1e-5).any():
        return torch.linalg.pinv(L, rtol=1e-10) / size[..., None, :]
    inverse = torch.linalg.solve_triangular(root, eye(L.shape[-2], L), upper=False)
    return inverse / size[..., None, :]


def total(x: Tensor) -> Tensor:
    """`[..., T, d]` to `[...]`."""
    return x.sum((-2, -1))


def sum_of_squares(x: Tensor) -> Tensor:
    """`[..., T, d]` to `[...]`."""
    return total(x.square())


class GaussianTerm(Term):
    """A transition, or with `y` an observation, whose noise is Gaussian.

    Args:
        absent: `[..., T, d]`, the entries that play no part: gaps in `y`, or the first
            transition where the prior is on `x_1`.
    """

    def __init__(
        self, law: LinearGaussian | NonlinearGaussian, y: Tensor | None, absent: Tensor
    ) -> None:
        self.law, self.y = law, y
        self._absent = absent if absent.any() else None
        self._whiteners: dict[bool, Tensor] = {}  # without derivatives, and with them
        self.newton = isinstance(law, LinearGaussian)
        self.name = "transition" if y is None else "observation"

    def expand(self, point: ExpansionPoint) -> Expansion:
        if isinstance(self.law, LinearGaussian):
            return _Linear(self, self.law)
        assert point.path is not None
        return _Curved(self, self.law, point.path)

    def held_on(self, path: Tensor) -> "GaussianTerm":
        """The same term, with noise that depends on the state held at its value on `path`."""
        law = self.law
        if isinstance(law, LinearGaussian) or not noise_moves(law):
            return self
        term, noise = copy(self), noise_at(law, self.given(path))
        term.law, term._whiteners = NonlinearGaussian(law.function, noise, law.period), {}
        return term

    def given(self, path: Tensor) -> Tensor:
        """The states that the law is conditioned on."""
        return path[..., :-1, :] if self.y is None else path[..., 1:, :]

    def outcome(self, path: Tensor) -> Tensor:
        """What the law describes."""
        return path[..., 1:, :] if self.y is None else self.y

    def counted(self, residual: Tensor) -> Tensor:
        """`residual`, with zeros for the entries that play no part."""
        if self._absent is None:
            return residual
        if self.y is None:  # a product keeps the layout in memory, and here meets no NaN
            return residual * (~self._absent).to(residual)
        return residual.masked_fill(self._absent, 0)

    def whiten(self, residual: Tensor) -> Tensor:
        """`[..., T, d]` in units of the noise."""
        mode = torch.is_grad_enabled()
        if mode not in self._whiteners:
            self._whiteners[mode] = whitener(self._noise_sqrt())
        return matvec(self._whiteners[mode], self.counted(residual))

    def misfit(self, path: Tensor) -> Tensor:
        """`[...]`: an observation's mean squared residual, in units of its noise."""
        law, x = self.law, self.given(path)
        if isinstance(law, NonlinearGaussian):
            mean = law.function(x)
        else:
            mean = matvec(law.matrix, x) + law._parts()[2]
        y = self.outcome(path)
        residual = self.held_on(path).whiten(y - nearest(law, mean, y))
        return sum_of_squares(residual) / total(~y.isnan()).clamp(min=1)

    def log_density(self, residual: Tensor, noise_sqrt: Tensor) -> Tensor:
        """`[..., T, d]` to `[...]`."""
        return log_density(self.name, residual, noise_sqrt, self._absent)[0].sum(-1)

    def require_noise_along(self, defect: Tensor, size: Tensor) -> None:
        """Raise unless the noise can account for `defect`, a difference of numbers of `size`."""
        left = self.counted(defect - matvec(self._noise_sqrt(), self.whiten(defect)))
        if (left.abs() > 1e-6 * (size.abs() + row_norms(defect)[..., None])).any():
            raise NumericalError(
                f"num_samples needs noise wherever {self.name}.function is not linear, but "
                f"{self.name}.noise_sqrt is singular there, so every draw has weight zero"
            )

    def _noise_sqrt(self) -> Tensor:
        L, absent = self.law.noise_sqrt, self._absent
        assert isinstance(L, Tensor)
        if absent is None or not (absent.any(-1) & ~absent.all(-1)).any():
            return L
        correlated = (L @ L.mT).triu(1).any()
        return L * ~absent[..., None] if correlated else L


class _Linear(Expansion):
    def __init__(self, term: GaussianTerm, law: LinearGaussian, at: Tensor | None = None) -> None:
        super().__init__(Tangent(law, at), term.y)
        self.term = term

    def _change(self, path: Tensor) -> Tensor:
        """What a step along `path` takes from the whitened residuals."""
        change = matvec(self.tangent.law.matrix, self.term.given(path))
        return self.term.whiten(change.sub_(self.term.outcome(path)) if self.y is None else change)

    def along(self, step: ExpansionPoint) -> Line:
        # Without a path, the prior's curvature counts as zero. That understates the gain of a
        # step, so a step that passes the line search does raise the posterior.
        return Line(0.0 if step.path is None else sum_of_squares(self._change(step.path)))


class _Curved(_Linear):
    """Gauss-Newton: the function gives way to its tangent on `path`, with the noise there."""

    def __init__(self, term: GaussianTerm, law: NonlinearGaussian, path: Tensor) -> None:
        self.true, self.path, self.noise_moves = law, path, noise_moves(law)
        term, x = term.held_on(path), term.given(path)
        self.recording, noise = Recording(law.function, x), noise_at(term.law, x)
        self.value = nearest(law, self.recording.value, term.outcome(path))
        jacobian = self.recording.jacobian()
        super().__init__(term, LinearGaussian(jacobian, noise, self.value), x)
        size = total(self.value.detach()) + jacobian.detach().sum((-3, -2, -1))
        self.sound = (size + noise.sum((-3, -2, -1)) if self.noise_moves else size).isfinite()

    def bend(self, gain: Tensor) -> Tensor:
        return self.recording.hessian(gain)

    def log_ratio(self, path: Tensor) -> Tensor:
        term, x, outcome = self.term, self.term.given(path), self.term.outcome(path)
        value = nearest(self.true, self.true.function(x), outcome)
        tangent = matvec(self.law.matrix, x) + self.law._parts()[2]
        residual, defect = outcome - tangent, value - tangent
        if self.noise_moves:
            true = term.log_density(outcome - value, noise_at(self.true, x))
            return true - term.log_density(residual, self.law.noise_sqrt)
        with torch.no_grad():
            self.term.require_noise_along(defect, value)
        residual, defect = self.term.whiten(residual), self.term.whiten(defect)
        return total(defect * (residual - defect / 2))

    @cached_property
    def residual(self) -> Tensor:
        """The true one, whitened."""
        return self._residual_of(self)

    def _residual_of(self, other: "_Curved") -> Tensor:
        return self.term.whiten(self.term.outcome(other.path) - other.value)

    def along(self, step: ExpansionPoint) -> Line:
        assert step.path is not None
        change = self._change(step.path)

        def surprise(there: Expansion, share: Tensor) -> Tensor:
            assert isinstance(there, _Curved)
            residual = torch.addcmul(self.residual, share[..., None, None], change, value=-1)
            found = self._residual_of(there) if self.noise_moves else there.residual
            defect = residual - found
            # The next pass closes a transition's defect. Charging for its square would hold back
            # good steps wherever the noise is small.
            if self.y is not None:
                residual.sub_(defect, alpha=0.5)
            return total(defect.mul_(residual))

        return Line(sum_of_squares(change), surprise)
