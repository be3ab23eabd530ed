"""From a set of states that a search found, to the exact quadratic system that they obey."""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fiscids_sysid.exact.algebra import identities
from fiscids_sysid.exact.algebra.fingerprints import dependences
from fiscids_sysid.exact.algebra.laurent import ONE, Laurent
from fiscids_sysid.exact.expressions import fresh_symbols
from fiscids_sysid.exact.search.spans import SpanProblem
from fiscids_sysid.exact.system import System, column


class UnsolvedError(ArithmeticError):
    """Exact arithmetic did not confirm what the fingerprints showed."""


def assemble(problem: SpanProblem, found: Sequence[Laurent]) -> tuple[System, tuple[sp.Expr, ...]]:
    """Return the quadratic system on the span of `found`, and its states as functions of the source's states."""
    tower, source = problem.tower, problem.tower.system
    basis = _simplest_basis(problem, found)
    states = fresh_symbols(max(len(basis), 1), [*source.variables, *source.parameters])
    symbols = [sp.S.One, *states]

    def affine(element: Laurent) -> sp.Expr:
        if element in basis:
            return states[basis.index(element)]
        support = dependences(problem.basis([*basis, element])).get(len(basis) + 1)
        if support is None:
            raise UnsolvedError
        weights = _solve(problem, [[ONE, *basis][i] for i in support], element)
        return sp.Add(*(weight * symbols[i] for weight, i in zip(weights, support, strict=True)))

    # A monomial that was dropped as redundant can still be a factor, through its affine form.
    factors = {0: sp.S.One}
    for element in (*basis, *found):
        if len(element) == 1 and element == element.monic():
            factors.setdefault(next(iter(element.terms)), affine(element))
    rows = [_by_terms(problem, state, factors) or _by_span(problem, state, basis, symbols) for state in basis]
    lift = tuple(map(tower.expression, basis)) or (sp.S.Zero,)
    F = sp.ImmutableMatrix(rows or [[0] * tower.n])
    h = column(map(affine, tower.elements))
    return System(states, F, h, column(source.at_start(lift)), source.variables, source.centre), lift


def _simplest_basis(problem: SpanProblem, found: Sequence[Laurent]) -> list[Laurent]:
    """Prefer single functions to sums. A small term recovered from a sum would lose its digits."""
    tower = problem.tower

    def is_sum(element: Laurent) -> bool:
        index, *others = element.generators() or {0}
        named = tower.generators[index]
        return len(element) > 1 or (not others and named.relation is not None and named.degree == 1)

    terms = [Laurent.term(m) for element in (*tower.elements, *found) for m in tower.collect(element) if m]
    span = problem.independent(found)
    outputs = [element for element in tower.elements if len(tower.collect(element)) > 1]
    candidates = list(dict.fromkeys([*problem.within(span, terms), *outputs, *found]))
    basis = problem.independent(sorted(candidates, key=is_sum)[: problem.values.count - 3])
    return sorted(basis, key=candidates.index) if len(basis) == len(span) else span


def _by_terms(problem: SpanProblem, state: Laurent, factors: dict[int, sp.Expr]) -> list[sp.Expr] | None:
    """Return the state's row of F, if each monomial of its gradient is a product of two known factors."""
    row = []
    for derivative in problem.tower.gradient(state):
        terms = []
        for monomial, constant in problem.tower.collect(derivative).items():
            first = next((factor for factor in factors if monomial - factor in factors), None)
            if first is None:
                return None
            weight = problem.tower.expression(constant)
            pairs = itertools.product(sp.Add.make_args(factors[first]), sp.Add.make_args(factors[monomial - first]))
            terms += [sp.Mul(weight, a, b) for a, b in pairs]
        row.append(sp.Add(*terms))
    return row


def _by_span(problem: SpanProblem, state: Laurent, basis: list[Laurent], symbols: list[sp.Expr]) -> list[sp.Expr]:
    """Return the state's row of F by solving for its rate."""
    tower = problem.tower
    if len(basis) > problem.max_states:
        raise UnsolvedError
    elements = [ONE, *basis]
    pairs = itertools.combinations_with_replacement(range(len(elements)), 2)
    products = {(i, j): elements[i] * elements[j] for i, j in pairs}
    labels = [(k, i, j) for k in range(tower.n) for i, j in products]
    own = [tower.collect(derivative).keys() for derivative in tower.gradient(state)]
    # Where relations allow several answers, products that appear in the derivative as written give the plainest.
    shapes = {pair: tower.collect(product).keys() for pair, product in products.items()}
    order = sorted(range(len(labels)), key=lambda c: (not shapes[labels[c][1:]] <= own[labels[c][0]], labels[c][1] > 0))
    values = problem.products(basis, spare=3)[order]
    rate = tower.rate(state)
    support = dependences(np.vstack([values, problem.values(rate)[: values.shape[1]]])).get(len(labels))
    if support is None:
        raise UnsolvedError
    used = [labels[order[c]] for c in support]
    weights = _solve(problem, [tower.rays[k] * products[i, j] for k, i, j in used], rate)
    row = [sp.S.Zero] * tower.n
    for weight, (k, i, j) in zip(weights, used, strict=True):
        row[k] += weight * symbols[i] * symbols[j]
    return row


def _solve(problem: SpanProblem, columns: Sequence[Laurent], target: Laurent) -> list[sp.Expr]:
    if (weights := identities.exact_weights(problem.tower, columns, target)) is None:
        raise UnsolvedError
    return weights
