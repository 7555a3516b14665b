"""Graph searches that need no recursion."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_State = TypeVar("_State", bound=Hashable)


class TooTangled(Exception):
    """A search met more states than its limit."""


def explore(
    starts: Iterable[_State], step: Callable[[_State], Sequence[_State]], limit: float = np.inf
) -> dict[_State, Sequence[_State]]:
    """Every state that can be reached, with its successors, in reverse depth-first finishing order.

    A step leads to an earlier state only if it closes a cycle, so for an acyclic graph the order is topological.
    """
    successors: dict[_State, Sequence[_State]] = {}
    finished: list[_State] = []
    stack = [(state, False) for state in starts]
    while stack:
        state, done = stack.pop()
        if done:
            finished.append(state)
        elif state not in successors:
            successors[state] = step(state)
            if len(successors) > limit:
                raise TooTangled
            stack.append((state, True))
            stack += [(after, False) for after in successors[state]]
    return {state: successors[state] for state in reversed(finished)}


def restricted(successors: Mapping[int, Sequence[int]], nodes: Collection[int]) -> dict[int, list[int]]:
    return {node: [after for after in successors[node] if after in nodes] for node in sorted(nodes)}


def strong_components(successors: Mapping[int, Sequence[int]]) -> dict[int, int]:
    """A label for each node, shared by nodes that can reach each other."""
    index = {node: position for position, node in enumerate(successors)}
    pairs = np.array([(index[a], index[b]) for a in successors for b in successors[a]], dtype=np.int32).reshape(-1, 2)
    if not len(pairs):
        return index
    matrix = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(index), len(index)))
    return dict(zip(index, connected_components(matrix, connection="strong")[1].tolist(), strict=True))
