"""The paper's log-quadratic likelihoods."""

from torch import Tensor

from .arrays import cat, matvec, row_norms, vstack
from .conventions import takes_value
from .errors import expect_axes
from .flat import FlatPosterior, integrate_flat
from .gaussian import Gaussian
from .linalg import compress_rows
from .transforms import as_written


class Likelihood:
    """`h(x) = c exp(-|y_bar - C_bar x|^2 / 2)`: a function of `x`, not a law.

    Rotating the rows leaves `h` alone, so the fields mean something only together.

    Args:
        C_bar: `[..., r, n]`, of any height and rank.
        y_bar: `[..., r]`.
        log_c: `[...]`.
    """

    __slots__ = ("C_bar", "log_c", "y_bar")

    def __init__(self, C_bar: Tensor, y_bar: Tensor, log_c: Tensor) -> None:
        expect_axes("C_bar", C_bar, "r", "n")
        expect_axes("y_bar", y_bar, C_bar.shape[-2])
        expect_axes("log_c", log_c)
        self.C_bar, self.y_bar, self.log_c = C_bar, y_bar, log_c

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.C_bar, self.y_bar, self.log_c

    def __repr__(self) -> str:
        return f"Likelihood(C_bar={list(self.C_bar.shape)}, y_bar={list(self.y_bar.shape)})"

    @takes_value
    @as_written
    def log_prob(self, x: Tensor) -> Tensor:
        """`log h(x)`: `[..., n]` to `[...]`."""
        expect_axes("x", x, self.C_bar.shape[-1])
        return self.log_c - (self.y_bar - matvec(self.C_bar, x)).square().sum(-1) / 2

    def __mul__(self, other: "Likelihood") -> "Likelihood":
        """The pointwise product, in `n + 1` rows."""
        if not isinstance(other, Likelihood):
            return NotImplemented
        expect_axes("C_bar of the right factor", other.C_bar, "r", self.C_bar.shape[-1])
        return shortened(product(self, other))

    @as_written
    def information_form(self) -> tuple[Tensor, Tensor, Tensor]:
        """`(Lambda, xi, k)` with `log h(x) = -x^T Lambda x / 2 + xi^T x + k`.

        The shapes are `[..., n, n]`, `[..., n]` and `[...]`.
        """
        at_zero = self.log_c - self.y_bar.square().sum(-1) / 2
        return self.C_bar.mT @ self.C_bar, matvec(self.C_bar.mT, self.y_bar), at_zero

    @as_written
    def _solved(self) -> FlatPosterior:
        return integrate_flat(self.C_bar, self.y_bar, row_norms(self.C_bar.mT))

    @property
    def rank(self) -> Tensor:
        """`[...]`: the number of directions of `x` on which `h` depends."""
        return self.C_bar.shape[-1] - self._solved().nullity

    def maximum_likelihood(self) -> Gaussian:
        """The maximiser of least norm, with its covariance: the pseudo-inverse of `Lambda`.

        Below full `rank`, both are zero in the directions that `h` says nothing about.
        """
        solved = self._solved()
        return Gaussian(solved.mean, solved.cov_sqrt)


def shortened(h: Likelihood) -> Likelihood:
    """The same function in `n + 1` rows."""
    return Likelihood(*compress_rows(h.C_bar, h.y_bar), h.log_c)


def product(*factors: Likelihood) -> Likelihood:
    """The pointwise product, with the rows of all its factors."""
    C_bar, y_bar, log_c = zip(*(h._parts() for h in factors), strict=True)
    return Likelihood(vstack(*C_bar), cat(y_bar, -1), sum(log_c[1:], log_c[0]))
