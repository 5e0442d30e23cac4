"""Where a recorded function takes the state apart, and where it stacks its results.

Most functions begin with `x[..., 0]` or `unbind`, and end with `stack`. For each coordinate, each
backward pass would fill a whole array with zeros and add it to the others. A pass from one result
to the coordinates themselves visits only what that result reads.
"""

from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from .calculus import nodes_above

_MOST_NODES = 500  # beyond which the search costs more than it saves

Coordinate = tuple[int, GradientEdge]  # which state it is, and where its gradient arrives


def _signed(number: int) -> int:
    """Autograd shows a negative number that it has saved as an unsigned one."""
    return number - 2**64 if number >= 2**63 else number


def _on_last_axis(node: Any, x: Tensor) -> bool:
    return _signed(node._saved_dim) in (-1, x.ndim - 1)


def _taken(node: Any, x: Tensor) -> list[Coordinate] | None:
    """The single states that a node takes from `x`, unless it does anything else."""
    kind, states = node.name(), range(x.shape[-1])
    if kind not in ("UnbindBackward0", "SelectBackward0", "SliceBackward0"):
        return None
    if kind == "SelectBackward0":
        states = states[_signed(node._saved_index) :][:1]
    elif kind == "SliceBackward0":
        start, end = (_signed(x or 0) for x in (node._saved_start, node._saved_end))
        states = states[start : end : node._saved_step]
    if not _on_last_axis(node, x) or (kind == "SliceBackward0" and len(states) != 1):
        return None
    return [(state, GradientEdge(node, place)) for place, state in enumerate(states)]


def coordinates(value: Tensor, x: Tensor) -> list[Coordinate] | None:
    """The single states through which `value` depends on `x`, unless it reads more at once."""
    root, found = get_gradient_edge(x).node, []
    for count, node in enumerate(nodes_above(value, x)):
        if count > _MOST_NODES:
            return None
        if any(parent is root for parent, _ in node.next_functions):
            if (taken := _taken(node, x)) is None:
                return None
            found += taken
    return found or None


def stacked(value: Tensor) -> list[GradientEdge | None] | None:
    """Where the gradient of each entry of `value` goes, if it is a stack of them."""
    node = value.grad_fn
    if node is None or node.name() != "StackBackward0" or not _on_last_axis(node, value):
        return None
    return [None if x is None else GradientEdge(x, place) for x, place in node.next_functions]
