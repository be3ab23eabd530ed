"""Branch and bound over sets of states, as a beam that widens until it cuts nothing."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fiscids_sysid.exact.laurent import Laurent


@dataclass(frozen=True)
class Node:
    """A set of states. `unmet` is what their derivatives still lack, and is empty in a solution."""

    states: tuple[Any, ...]
    unmet: Any
    score: tuple[float, ...]


class Problem(Protocol):
    def root(self) -> Node: ...

    def branches(self, node: Node, room: int, seen: set[Hashable]) -> Iterator[Node]:
        """Yield the nodes not yet `seen` that add at most `room` states to meet one of the node's needs."""

    def elements(self, node: Node) -> Sequence[Laurent]: ...


def search(problem: Problem, bound: Callable[[], int]) -> Iterator[Sequence[Laurent] | None]:
    """Yield each solution with fewer than `bound()` states, and None between steps so that the caller can stop.

    Nodes are taken in order of size, and only the `width` best of each size are branched. A narrow pass finds a good
    bound early. The iterator ends after a pass that left no node out, so then no smaller solution can be reached.
    """
    root = problem.root()
    if not root.unmet:
        yield problem.elements(root)
        return
    width = 1
    while True:
        levels = {len(root.states): [root]}
        seen: set[Hashable] = set()
        first_cut = None
        while levels and (size := min(levels)) + 1 < bound():
            nodes = sorted(levels.pop(size), key=lambda node: node.score)
            if len(nodes) > width and first_cut is None:
                first_cut = size
            for node in nodes[:width]:
                for child in problem.branches(node, bound() - 1 - size, seen):
                    if child.unmet and len(child.states) + 1 < bound():
                        levels.setdefault(len(child.states), []).append(child)
                    yield problem.elements(child) if not child.unmet and len(child.states) < bound() else None
                    if size + 1 >= bound():
                        break
                yield None
        if first_cut is None or first_cut + 1 >= bound():
            return
        width *= 3
