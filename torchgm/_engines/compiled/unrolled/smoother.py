"""The backward-forward smoother. It writes those of these results for which it has a tensor:

    value       the log-likelihood
    risk        as in `problem.py`, and infinite at too small a pivot
    path        the means of `x_0..x_T`, with `x_1` twice if the prior is on it
    variance    of each state, summed over the steps
    d_Phi, ...  the log-likelihood's gradient in a tensor of the model

A `tilt` has the shape of the path, and moves the means by `Sigma tilt`, where `Sigma` is the
covariance of the whole path. With one, the gradients are those of `tilt . path`, and there is

    S_move      that move, times the matrix `S` of each step
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import gradient, model
from .algebra import condition, solve, solve_transposed, triangularize, zeros
from .gradient import Score
from .risk import Risk
from .tracer import Array, Step, Tracer

_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_SHARPEST = 1e4  # by which the bound on the pivots of a first `R` is stricter than that on others

Link = dict[str, Array]  # what the forward pass needs of a step


class _Smoother:
    """A state here has two columns: its mean, and how the tilt moves that."""

    def __init__(self, code: Tracer, on_first: bool) -> None:
        self.code, self.first, (self.n,) = code, int(on_first), code.slots["mean"].shape
        self.tape: dict[str, Callable[[Step], Array]] = {}
        self.sums = [name for name, slot in code.slots.items() if slot.summed]
        # The compiler drops what no result needs, but for what goes on the tape.
        gradients = {name for name in code.slots if name.startswith("d_")}
        in_matrices = bool(gradients - {"d_u", "d_d"}) and "tilt" not in code.slots
        self.taped = {
            "A": True,
            "offset": True,
            "L": in_matrices or "variance" in code.slots,
            "scores": bool(gradients),
            "corrections": in_matrices,
        }

    def _log_det(self, triangle: Array) -> Any:
        return self.code.function("log", abs(math.prod(triangle.diagonal())))

    def _pull_back(
        self, law: model.Law, seen: model.Seen, future: Array, tilt: Array, risk: Risk
    ) -> tuple[Link, Array, Any]:
        """A step's link; `[C_bar, y_bar]` of the state before; and its term of the value."""
        (Phi, Q_sqrt, u), (C, N, z, there), future = law, seen, np.triu(future)
        m, (n, inputs) = len(C), Phi.shape
        H, z = np.vstack([C, future[:, :n]]), np.hstack([z, future[:, n]])
        noise = np.identity(m + n, object)
        noise[:m, :m] = N
        S, K, L = condition(self.code, Q_sqrt, H, noise)
        G = solve(S, H)
        C_bar, z = G @ Phi, solve(S, z) - G @ u
        past, left = np.vsplit(
            triangularize(self.code, np.vstack([C_bar.T, z]), inputs).T, [inputs]
        )
        value = -self._log_det(S) - _HALF_LOG_2PI * sum(there) - 0.5 * (left[:, -1] @ left[:, -1])
        risk.see_future(future)
        risk.see_sizes(Q_sqrt, u)
        risk.see_pivots(S[:m], np.hstack([abs(N), abs(C) @ abs(Q_sqrt)]))

        mean = zeros(n) if "S_move" in self.code.slots else u + K @ z
        link = {
            "A": Phi - K @ C_bar,
            "offset": np.column_stack([mean, L @ (tilt @ L)]),
            "L": L,
            "G": G,
        }
        if self.taped["scores"]:  # of both laws, as a map of the state before
            Lam_T = solve_transposed(S, np.identity(m + n, object))[:m] * there[:, None]
            link["scores"] = np.vstack([G.T, Lam_T]) @ np.column_stack([-C_bar, z, -(tilt @ K)])
            link["scores"][:n, -1] += tilt
            link["corrections"] = np.block([[G.T @ G, zeros(n, m)], [Lam_T @ K.T, Lam_T @ Lam_T.T]])
        return link, past, value

    def _advance(
        self, link: Link, before: Array, P: Array, t: Step, law: tuple[str, ...]
    ) -> tuple[Array, Array, dict[str, Array]]:
        """The state, its covariance, and the terms of step `t`. Only the upper triangles count."""
        A, (n, inputs), P = link["A"], link["A"].shape, np.triu(P) + np.triu(P, 1).T
        x, AP, terms = A @ before + link["offset"], A @ P, {}
        if "scores" in link:
            M, less = (
                link["scores"][:, :inputs],
                link.get("corrections", zeros(*[len(link["scores"])] * 2)),
            )
            vector, MP = M @ before + link["scores"][:, inputs:], M @ P
            squares = MP @ M.T - less
            terms = gradient.terms(
                self.code, law, t, Score(vector[:n], MP[:n], squares[:n, :n]), before
            )
            if len(vector) > n:
                score = Score(vector[n:], MP[n:] @ A.T - less[n:, :n], squares[n:, n:])
                terms |= gradient.terms(self.code, gradient.OBSERVATION, t, score, x)
        P = np.triu(AP @ A.T + link["L"] @ link["L"].T) if self.taped["L"] else zeros(n, n)
        return x, P, terms

    def _tilted(self, tilt: Array, t: Step) -> Array:
        return tilt + self.code.read("tilt", t) if "tilt" in self.code.slots else tilt

    def _write_state(self, x: Array, t: Step) -> None:
        self.code.write("path", t, x[:, 0])
        if "S_move" in self.code.slots:
            self.code.write("S_move", t, self.code.read("S", t) @ x[:, 1])

    def _add(self, terms: dict[str, Array], t: Step, sums: Sequence[Array]) -> list[Array]:
        """Write the terms of step `t`, but add to their `sums` those that have one."""
        sums = [x + terms.pop(name, 0) for name, x in zip(self.sums, sums, strict=True)]
        for name, x in terms.items():
            self.code.write(name, t, x)
        return sums

    def backward(
        self, t: Step, future: Array, tilt: Array, peaks: Array, value: Array
    ) -> list[Array]:
        """Step `t`, with the arguments for the step before as its result."""
        code, risk = self.code, Risk(self.code, peaks)
        tilt = self._tilted(tilt, code.after(t))
        link, past, term = self._pull_back(
            model.transition(code, t), model.seen(code, t), future, tilt, risk
        )
        self.tape = {name: code.keep(t, x) for name, x in link.items() if self.taped.get(name)}
        return [past, tilt @ link["A"], risk.peaks, value + term]

    def meet_prior(self, future: Array, tilt: Array, peaks: Array, value: Array) -> list[Array]:
        """From the result of the backward pass to the arguments of the forward one."""
        code, risk, prior = self.code, Risk(self.code, peaks), model.prior(self.code)
        for t in range(self.first + 1):
            tilt = self._tilted(tilt, t)
        seen = model.seen_with_prior(code, bool(self.first))
        link, past, term = self._pull_back(prior, seen, future, tilt, risk)
        # The flat coordinates have the likelihood for their posterior.
        L, basis = np.triu(past[:, :-1]).T, prior[0]
        root = solve(L, np.identity(len(L), object)).T
        delta = root @ np.column_stack([past[:, -1], tilt @ link["A"] @ root])
        risk.see_pivots(L, (abs(link["G"]) @ abs(basis)).T)
        risk.see_sizes(basis @ delta[:, 0], basis @ root)
        if self.first and len(L):
            # An engine adds noise along the flat directions. Without it, a small `R` costs digits.
            risk.see_pivots(seen[1], _SHARPEST * abs(seen[0]) @ abs(code.read("Q_sqrt", 0)))
        risk.see_future(np.hstack([zeros(len(L), self.n), past[:, -1:]]))
        risk.write()
        code.write("value", 0, value + term + len(L) * _HALF_LOG_2PI - self._log_det(L))

        x, P, terms = self._advance(link, delta, root @ root.T, 0, gradient.PRIOR)
        if self.first:
            terms |= gradient.absent(code, gradient.TRANSITION) | {"variance": P.diagonal()}
        for t in range(self.first + 1):
            self._write_state(x, t)
        return [x, P, *self._add(terms, 0, [zeros(*code.slots[name].shape) for name in self.sums])]

    def forward(self, t: Step, before: Array, P: Array, *sums: Array) -> list[Array]:
        """Step `t`, with the arguments for the next as its result."""
        link = {name: kept(t) for name, kept in self.tape.items()}
        x, P, terms = self._advance(link, before, P, t, gradient.TRANSITION)
        self._write_state(x, self.code.after(t))
        return [x, P, *self._add(terms | {"variance": P.diagonal()}, t, sums)]


def run(code: Tracer, on_first: bool) -> None:
    """Smooth the series in hand."""
    s, (n,) = _Smoother(code, on_first), code.slots["mean"].shape
    future = code.scan(
        s.backward, s.first, -1, zeros(n, n + 1), zeros(n), zeros(2, n + 1), zeros(1)
    )
    _, _, *sums = code.scan(s.forward, s.first, 1, *s.meet_prior(*future))
    for name, x in zip(s.sums, sums, strict=True):
        code.write(name, 0, x)
