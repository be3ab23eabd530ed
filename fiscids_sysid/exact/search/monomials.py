"""Quadratization by monomials: every monomial of every derivative must be a product of two states, or of fewer.

This needs no algebra beyond integer sums, so it reaches hundreds of states. It does not see the tower's relations.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cache

from fiscids_sysid.exact.algebra.laurent import HALF, Laurent, Monomial, exponents, generator
from fiscids_sysid.exact.algebra.tower import Tower
from fiscids_sysid.exact.limits import MAX_STATES
from fiscids_sysid.exact.search.beam import Node

_MAX_SPLITS = 100


class MonomialProblem:
    """The search for monomial states that hold the tower's elements."""

    def __init__(self, tower: Tower) -> None:
        self.tower = tower
        moving = {i: found for i, found in enumerate(tower.generators) if not found.constant}
        self._bias = sum(HALF * generator(i) for i in range(len(tower.generators)))
        self._signs = sum(HALF * generator(i) for i, found in moving.items() if not found.unit)
        # The monomials of g′/g, for each generator g.
        self._growth = {
            i: {tower.moving_part(m) - generator(i) for derivative in found.gradient for m in derivative.terms}
            for i, found in moving.items()
        }
        outputs = (tower.moving_part(monomial) for element in tower.named for monomial in element.terms)
        self.outputs = tuple(dict.fromkeys(monomial for monomial in outputs if monomial))
        self.needs = cache(self._needs)
        self.degree = cache(self._degree)
        self.splits = cache(self._splits)

    def is_regular(self, monomial: Monomial) -> bool:
        """Whether only units have negative exponents. Adding the bias sets the top bit of every other digit."""
        return (monomial + self._bias) & self._signs == self._signs

    def _needs(self, state: Monomial) -> frozenset[Monomial]:
        return frozenset(state + term for index, _ in exponents(state) for term in self._growth[index])

    def _degree(self, monomial: Monomial) -> float:
        total = 0.0
        for index, exponent in exponents(monomial):
            found = self.tower.generators[index]
            if found.exponential:
                total += min(abs(exponent), 2)
            else:
                total += abs(exponent) / (found.degree if found.degree > 2 else 1)
        return total

    def _splits(self, monomial: Monomial) -> list[Monomial]:
        """Return divisors of the monomial: all of them if they are few, and otherwise an even spread."""
        choices = []
        exponential = 0
        for index, exponent in exponents(monomial):
            found = self.tower.generators[index]
            if found.exponential:
                exponential += exponent * generator(index)
                continue
            sign, size = (1 if exponent > 0 else -1), abs(exponent)
            step = found.degree if size > 8 else 1
            shares = range(size + 1) if size <= 8 else {0, min(step, size), size // 2, size - size // 2, size}
            choices.append([sign * share * generator(index) for share in sorted(shares)])
        if exponential:
            even = all(exponent % 2 == 0 for _, exponent in exponents(exponential))
            choices.append([0, exponential // 2, exponential] if even else [0, exponential])
        if math.prod(map(len, choices)) <= _MAX_SPLITS:
            return [sum(choice) for choice in itertools.product(*choices)]
        halves = sum(choice[len(choice) // 2] for choice in choices if len(choice) > 2)
        prefixes = itertools.accumulate(choice[-1] for choice in choices)
        return [0, halves, *prefixes, *(choice[1] for choice in choices)]

    def factorings(self, need: Monomial, states: Collection[Monomial]) -> Iterator[tuple[Monomial, Monomial]]:
        """Yield ways to write `need` as a product of two regular monomials."""
        firsts = [0, *states, *self.splits(need)]
        for state in states:
            if need in self.needs(state):
                # The product rule's own factoring: (state/g)·g′.
                firsts += [state - generator(i) for i, _ in exponents(state) if need - state in self._growth[i]]
        for first in dict.fromkeys(firsts):
            if self.is_regular(first) and self.is_regular(need - first):
                yield first, need - first

    def _node(self, states: tuple[Monomial, ...], unmet: Collection[Monomial]) -> Node:
        return Node(states, unmet, (len(unmet), sum(map(self.degree, unmet)), sum(map(self.degree, states))))

    def start(self, elements: Sequence[Laurent] = ()) -> Node:
        states = tuple(
            dict.fromkeys([*self.outputs, *(monomial for element in elements for monomial in element.terms)])
        )
        return self._node(states, set().union(*map(self.needs, states)) - _products(states))

    def accepts(self, elements: Sequence[Laurent]) -> bool:
        """Whether these are the states of a solution by monomials."""
        if any(len(element) > 1 for element in elements):
            return False
        node = self.start(elements)
        return not node.unmet and len(node.states) == len(elements)

    def branches(self, node: Node, room: int, seen: set[Hashable]) -> Iterator[Node]:
        products = _products(node.states)
        present = {0, *node.states}
        need = min(node.unmet, key=lambda monomial: (self.degree(monomial), monomial))
        for pair in self.factorings(need, node.states):
            new = sorted(set(pair) - present)
            grown = frozenset(present.union(new))
            if len(new) > room or grown in seen:
                continue
            seen.add(grown)
            unmet = node.unmet.union(*(self.needs(state) - products for state in new))
            yield self._node((*node.states, *new), {u for u in unmet if all(u - w not in grown for w in new)})

    def elements(self, node: Node) -> Sequence[Laurent]:
        return [Laurent.term(state) for state in node.states]

    def closure(self) -> Sequence[Laurent] | None:
        """Return a solution without search, or None if it is too large.

        A monomial m has m′ = Σ e·m·(g′/g) over its units g, plus Σ e·(m/g)·g′ over its other generators. So it is
        enough to hold the terms of each g′/g or g′, and with m each m/g. Then states that nothing needs are dropped.
        """
        states = dict.fromkeys(self.outputs)
        queue = list(states)
        while queue:
            state = queue.pop()
            for index, _ in exponents(state):
                divisor = 0 if self.tower.generators[index].unit else generator(index)
                for monomial in (state - divisor, *(term + divisor for term in sorted(self._growth[index]))):
                    if monomial and monomial not in states:
                        states[monomial] = None
                        queue.append(monomial)
            if len(states) > 4 * MAX_STATES:
                return None
        return [Laurent.term(state) for state in self._prune(list(states))]

    def _prune(self, states: list[Monomial]) -> list[Monomial]:
        users: dict[Monomial, set[Monomial]] = {}
        for state in states:
            for need in self.needs(state):
                users.setdefault(need, set()).add(state)
        pairs: dict[Monomial, set[Monomial]] = {need: set() for need in users}
        serves: dict[Monomial, list[Monomial]] = {state: [] for state in [0, *states]}
        for first, second in itertools.combinations_with_replacement([0, *states], 2):
            if (need := first + second) in pairs:
                pairs[need] |= {first, second}
                serves[first].append(need)
                serves[second].append(need)
        kept = set(states)
        order = sorted(kept - set(self.outputs), key=lambda state: (-self.degree(state), state))
        while True:
            before = len(kept)
            for state in order:
                if state in kept and all(
                    pairs[need] - {state, need - state} or users[need] <= {state} for need in serves[state]
                ):
                    kept.remove(state)
                    for need in serves[state]:
                        pairs[need] -= {state, need - state}
                    for need in self.needs(state):
                        users[need].discard(state)
            if len(kept) == before:
                return [state for state in states if state in kept]


def _products(states: Sequence[Monomial]) -> set[Monomial]:
    return {first + second for first, second in itertools.combinations_with_replacement([0, *states], 2)}
