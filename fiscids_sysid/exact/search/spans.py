"""Quadratization by linear spans: states may be sums, and every relation of the tower counts.

Let V be the span of 1 and the states. Definition 1 asks only that each state's rate along a ray, Σ_k τξ_k D_k z,
lie in Σ_k τξ_k·V·V. With several inputs that is weaker than asking it of each D_k z: x·y needs two states, not
three, because its rate 2xy is ξ_2·2x.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from fiscids_sysid.exact.algebra.fingerprints import (
    PRIME,
    Extender,
    Fingerprints,
    Values,
    annihilator,
    dependences,
    outside,
)
from fiscids_sysid.exact.algebra.laurent import ONE, Laurent, Monomial, exponents, generator
from fiscids_sysid.exact.algebra.tower import Tower
from fiscids_sysid.exact.search.beam import Node
from fiscids_sysid.exact.search.monomials import MonomialProblem

# The most products τξ_k·z_i·z_j that one test may take, and the most terms in a state.
MAX_COLUMNS = 420
_MAX_TERMS = 60
_NEEDS_BRANCHED = 3


class SpanProblem:
    """The search for any states, monomial or not, that hold the tower's elements."""

    def __init__(self, tower: Tower, monomials: MonomialProblem, values: Fingerprints) -> None:
        self.tower = tower
        self.monomials = monomials
        self.values = values
        self.rays = np.array([values(ray) for ray in tower.rays])
        self.max_states = 0
        while tower.n * (self.max_states + 2) * (self.max_states + 3) // 2 <= MAX_COLUMNS:
            self.max_states += 1
        self._rate = cache(self._describe_rate)
        self.tidy = cache(self._tidy)

    def _describe_rate(self, state: Laurent) -> tuple[list[tuple[int, Monomial]], Values]:
        """Return the terms (k, monomial of D_k) of a state's rate, and the values of the rate and then of each term."""
        gradient = self.tower.gradient(state)
        terms = [(k, monomial) for k, derivative in enumerate(gradient) for monomial in self.tower.collect(derivative)]
        whole = sum(ray * self.values(derivative) % PRIME for ray, derivative in zip(self.rays, gradient, strict=True))
        rows = [whole % PRIME, *(self.rays[k] * self.values.monomial(monomial) % PRIME for k, monomial in terms)]
        return terms, np.array(rows)

    def basis(self, states: Sequence[Laurent]) -> Values:
        return np.array([self.values(state) for state in (ONE, *states)])

    def products(self, states: Sequence[Laurent], spare: int = 1) -> Values:
        """Return the values of τξ_k·z_i·z_j with z_0 = 1, by k and then by i ≤ j, at just enough points."""
        first, second = _pairs(len(states))
        count = self.tower.n * len(first) + spare
        basis = self.basis(states)[:, :count]
        return (self.rays[:, None, :count] * (basis[first] * basis[second] % PRIME) % PRIME).reshape(-1, count)

    def _node(self, states: Sequence[Laurent], weights: Values) -> Node:
        unmet = {}
        for state in states:
            terms, rows = self._rate(state)
            missing = outside(weights, rows)
            if missing[0]:
                unmet[state] = [term for term, is_missing in zip(terms, missing[1:], strict=True) if is_missing]
        needs = {monomial for terms in unmet.values() for _, monomial in terms}
        score = (len(needs) + len(unmet), sum(map(self.monomials.degree, needs)), sum(map(len, states)))
        return Node(tuple(states), unmet, score)

    def independent(self, states: Sequence[Laurent]) -> list[Laurent]:
        redundant = dependences(self.basis(states))
        return [state for i, state in enumerate(states, start=1) if i not in redundant]

    def within(self, states: Sequence[Laurent], elements: Sequence[Laurent]) -> list[Laurent]:
        """Return the elements that are affine in the states."""
        weights = annihilator(self.basis(states))
        return [element for element in elements if not outside(weights, self.values(element))]

    def start(self, elements: Sequence[Laurent] = ()) -> Node:
        states = self.independent([*map(self.tidy, self.tower.elements), *elements])
        return self._node(states, annihilator(self.products(states)))

    def branches(self, node: Node, room: int, seen: set[Hashable]) -> Iterator[Node]:
        n_new = self.tower.n * (len(node.states) + 2)
        products = Extender(self.products(node.states, spare=n_new + 1), n_new)
        rays = self.rays[:, None, : products.n_points]
        for candidate in dict.fromkeys(map(self.tidy, self._candidates(node))):
            if not 0 < len(candidate) <= _MAX_TERMS:
                continue
            states = (*node.states, candidate)
            basis = self.basis(states)[:, : products.n_points]
            span = annihilator(basis)
            if len(span) == len(states) + 2 and span.tobytes() not in seen:
                seen.add(span.tobytes())
                new = rays * (basis * basis[-1] % PRIME) % PRIME
                yield self._node(states, products.annihilator(new.reshape(n_new, -1)))

    def elements(self, node: Node) -> Sequence[Laurent]:
        return node.states

    def _tidy(self, element: Laurent) -> Laurent:
        """Drop what cannot change a span: an added constant, and a constant factor."""
        groups = {monomial: factor for monomial, factor in self.tower.collect(element).items() if monomial}
        if len(groups) == 1:
            return Laurent.term(*groups)
        return Laurent.sum(factor.times(monomial) for monomial, factor in groups.items()).monic()

    def _candidates(self, node: Node) -> Iterator[Laurent]:
        """Yield new states that may help the state that lacks least."""
        state, missing = min(node.unmet.items(), key=lambda item: len(item[1]))
        plain = [next(iter(other.terms)) for other in node.states if len(other) == 1]
        needs = sorted({monomial for _, monomial in missing}, key=lambda m: (self.monomials.degree(m), m))
        for need in needs[:_NEEDS_BRANCHED]:
            for pair in self.monomials.factorings(need, plain):
                yield from map(Laurent.term, pair)
        for k, derivative in enumerate(self.tower.gradient(state)):
            groups = self.tower.collect(derivative)
            lacking = {monomial: groups[monomial] for j, monomial in missing if j == k}
            if lacking:
                yield from self._quotients(groups, plain)
                yield from self._quotients(lacking, plain)
        yield from self._along_other_inputs(missing[:_NEEDS_BRANCHED], plain)
        for index in sorted(state.generators()):
            found = self.tower.generators[index]
            for derivative in found.gradient:
                yield from self._quotients(self.tower.collect(derivative), [generator(index)])
            if not found.constant:
                yield Laurent.term(generator(index))

    def _quotients(self, groups: dict[Monomial, Laurent], divisors: Sequence[Monomial]) -> Iterator[Laurent]:
        """Yield a sum over 1, over each divisor, and over its common factors: of each, the terms that stay regular."""
        if not groups:
            return
        powers = [dict(exponents(monomial)) for monomial in groups]
        common = sum(
            min((power.get(index, 0) for power in powers), key=abs) * generator(index)
            for index in powers[0]
            if all(power.get(index, 0) * powers[0][index] > 0 for power in powers)
        )
        factors = self.monomials.splits(common)
        yield from map(Laurent.term, factors)
        for divisor in dict.fromkeys([0, *divisors, *factors]):
            yield Laurent.sum(
                factor.times(monomial - divisor)
                for monomial, factor in groups.items()
                if self.monomials.is_regular(monomial - divisor)
            )

    def _along_other_inputs(
        self, missing: Sequence[tuple[int, Monomial]], divisors: Sequence[Monomial]
    ) -> Iterator[Laurent]:
        """A term τξ_k·m is also τξ_j·(m·ξ_k/ξ_j), if ξ_j divides m."""
        inputs = {k: next(iter(ray.terms)) for k, ray in enumerate(self.tower.rays) if len(ray) == 1}
        for k, monomial in missing:
            for j in inputs:
                if j != k and k in inputs:
                    moved = monomial + inputs[k] - inputs[j]
                    for divisor in (0, *divisors):
                        if self.monomials.is_regular(moved - divisor):
                            yield Laurent.term(moved - divisor)


@cache
def _pairs(n_states: int) -> tuple[Values, Values]:
    first, second = np.triu_indices(n_states + 1)
    return first, second
