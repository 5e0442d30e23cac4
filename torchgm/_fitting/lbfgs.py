"""L-BFGS for one problem, or for many independent ones at once."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchgm._algebra.errors import NumericalError, expect_count
from torchgm._fitting.iteration import advance, first_length
from torchgm._fitting.stopping import Stop

Closure = Callable[[], Tensor]

# What checkpoints call the two halves of a curvature pair.
_STORED_AS = {"displacements": "moves", "gradient_changes": "turns"}
_KNOWN_AS = {stored: name for name, stored in _STORED_AS.items()}


class LBFGS(torch.optim.Optimizer):
    """Minimises a negative log-likelihood whose parameters are of order one.

    Each problem has its own history, line search and stop, and takes the path that it would take
    alone. Nothing is random, and nothing is read but what the closure returns and leaves in
    `.grad`.

    Args:
        params: The tensors to optimise.
        num_problems: None for one problem. Otherwise every tensor has a leading axis of this size,
            and entry `i` of the loss depends on row `i` alone.
        max_steps: The most iterations that a problem may take.
        tolerance: A problem has converged once the next iteration promises to gain less than
            this, and no entry of the gradient is above its square root.
        history: How many past steps estimate the curvature.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        *,
        num_problems: int | None = None,
        max_steps: int = 1000,
        tolerance: float = 1e-8,
        history: int = 32,
    ) -> None:
        expect_count("max_steps", max_steps)
        expect_count("history", history)
        if not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number, got {tolerance!r}")
        size = 1 if num_problems is None else num_problems
        expect_count("num_problems", size)
        options = {"max_steps": int(max_steps), "history": int(history), "size": int(size)}
        super().__init__(params, options | {"tolerance": float(tolerance)})
        self._arrays: dict[str, tuple[dict[str, Tensor], SimpleNamespace]] = {}
        for p in self._params:
            if num_problems is not None and p.shape[:1] != (size,):
                raise ValueError(
                    f"with num_problems={size}, every parameter needs a leading axis of that "
                    f"size; one has shape {list(p.shape)}"
                )

    # The base class would import torch's compiler for these two, which takes over a second.
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("LBFGS takes one group of parameters")
        self.param_groups.append(self.defaults | param_group | {"params": [*param_group["params"]]})

    def zero_grad(self, set_to_none: bool = True) -> None:
        for p in self._params:
            p.grad = None

    @property
    def running(self) -> Tensor:
        """`[B]`: the problems still being solved. The closure may skip the others."""
        return torch.from_numpy(self._running).to(self._params[0].device)

    @property
    def finished(self) -> bool:
        """Whether every problem has stopped, for whatever reason."""
        return not self._running.any()

    @property
    def steps(self) -> Tensor:
        """`[B]`: the iterations that each problem has taken."""
        return torch.tensor(self._search.steps if self.state else 0 * self._running, device="cpu")

    @property
    def stop_reasons(self) -> list[Stop]:
        """For each problem: "converged", "line_search_failed", "max_steps" or "running"."""
        if not self.state:
            return [Stop.RUNNING] * self._options["size"]
        s = self._search
        flags = np.stack([s.converged, s.failed, self._running, np.ones_like(s.failed)])
        names = Stop.CONVERGED, Stop.LINE_SEARCH_FAILED, Stop.RUNNING, Stop.MAX_STEPS
        return [names[i] for i in flags.argmax(0).tolist()]

    @torch.no_grad()
    @np.errstate(all="ignore")
    def run(self, closure: Closure) -> None:
        """Take steps until every problem has stopped."""
        self._take(closure, sys.maxsize)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def step(self, closure: Closure) -> Tensor:  # type: ignore[override]
        """Take one iteration, and return the loss where it ends.

        `closure` returns the loss, `[]` or `[B]`, and fills `.grad`. A `NumericalError` or a
        result that is not finite shortens the step. So that no problem waits for another, the
        call returns once half of them have moved; the rest go on with their line search in the
        next call. The parameters always end at an accepted point, even after an exception.
        """
        loss = self._take(closure, 1)
        return torch.tensor(loss if len(loss) > 1 else loss[0], device=self._params[0].device)

    def _take(self, closure: Closure, steps: int) -> ndarray:
        if not self.state:
            self._begin(closure)
        try:
            for _ in range(steps):
                self._iterate(closure)
                if self.finished:
                    break
        finally:
            x, loss = self._best()
            self._write(x)
        return loss

    def _iterate(self, closure: Closure) -> None:
        s, running = self._search, self._running
        before = s.steps
        while 2 * np.count_nonzero(running & (s.steps == before)) > np.count_nonzero(running):
            self._write(s.x + (s.length * running)[:, None] * s.direction)
            try:
                loss, gradient = self._evaluate(closure)
            except NumericalError:
                loss, gradient = np.full_like(s.loss, math.inf), s.gradient
            # Updated apart and swapped in whole, so that an interrupt leaves no half state.
            s = advance(s, running, loss, gradient, self._options["tolerance"])
            self._store("search", vars(s))
            running = self._running

    def _best(self) -> tuple[ndarray, ndarray]:
        """The parameters and the loss with which a step ends."""
        return self._search.x, self._search.loss

    @property
    def _running(self) -> ndarray:
        if not self.state:
            return np.ones(self._options["size"], bool)
        s = self._search
        return ~(s.converged | s.failed) & (s.steps < self._options["max_steps"])

    @property
    def _options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def _params(self) -> list[Tensor]:
        return self._options["params"]

    @property
    def _search(self) -> SimpleNamespace:
        return self._section("search")

    def _section(self, key: str) -> SimpleNamespace:
        """The state holds tensors, which can be saved. These are arrays of the same numbers."""
        # Under a key that is no parameter, so that loading does not cast its counts to floats.
        state = self.state[key]  # type: ignore[index]
        if key not in self._arrays or self._arrays[key][0] is not state:
            arrays = {_KNOWN_AS.get(name, name): x.numpy(force=True) for name, x in state.items()}
            self._arrays[key] = state, SimpleNamespace(**arrays)
        return self._arrays[key][1]

    def _store(self, key: str, arrays: dict[str, ndarray]) -> None:
        state = {_STORED_AS.get(name, name): torch.from_numpy(x) for name, x in arrays.items()}
        self._arrays[key] = state, SimpleNamespace(**arrays)
        self.state[key] = state  # type: ignore[index]

    def _flatten(self, tensors: Iterable[Tensor]) -> ndarray:
        size = self._options["size"]
        return np.concat([x.numpy(force=True).reshape(size, x.numel() // size) for x in tensors], 1)

    def _split(self, x: ndarray) -> Iterator[Tensor]:
        """The reverse of `_flatten`, on the CPU."""
        end = 0
        for p in self._params:
            start, end = end, end + p.numel() // len(x)
            yield torch.from_numpy(x[:, start:end].reshape(p.shape))

    def _write(self, x: ndarray) -> None:
        for p, part in zip(self._params, self._split(x), strict=True):
            p.copy_(part)

    def _evaluate(self, closure: Closure) -> tuple[ndarray, ndarray]:
        """The loss `[B]`, infinite wherever anything is not finite, and the gradient `[B, P]`."""
        for p in self._params:
            p.grad = None
        with torch.enable_grad():
            loss = closure().numpy(force=True)
        gradient = self._flatten(
            [torch.zeros_like(p) if p.grad is None else p.grad for p in self._params]
        )
        if loss.size != len(gradient):
            raise ValueError(
                f"the closure must return one loss for each of the {len(gradient)} problems, "
                f"got shape {list(loss.shape)}"
            )
        loss = loss.reshape(-1).astype(gradient.dtype)
        loss[~(np.isfinite(loss) & np.isfinite(gradient).all(1))] = math.inf
        return loss, gradient

    def _begin(self, closure: Closure) -> None:
        loss, gradient = self._evaluate(closure)
        if np.isinf(loss).any():
            which = f" of series {loss.argmax()}" if len(loss) > 1 else ""
            raise NumericalError(f"the loss{which} or its gradient is not finite at the start")
        self._store("search", self._state_at(self._flatten(self._params), loss, gradient))

    def _state_at(self, x: ndarray, loss: ndarray, gradient: ndarray) -> dict[str, ndarray]:
        """That of a search that begins at `x`."""
        pairs = np.zeros((len(x), self._options["history"], x.shape[1]), x.dtype)
        count = np.zeros(len(x), np.int64)
        return {
            "x": x,
            "loss": loss,
            "gradient": gradient,
            "direction": -gradient,
            "length": first_length(gradient),
            "displacements": pairs,  # past changes of x, oldest first; zero where unused
            "gradient_changes": pairs,  # the changes of the gradient that went with them
            "steps": count,
            "trials": count,  # points rejected in this line search
            "quiet": count,  # iterations in a row that promised no gain
            "converged": abs(gradient).max(1) == 0,
            "failed": count > 0,
        }
