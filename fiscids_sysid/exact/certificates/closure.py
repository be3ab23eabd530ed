"""Lemma 1: the derivatives in A_φ are closed under differentiation, up to rational functions."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra.rational import Fractions
from fiscids_sysid.exact.certificates.elimination import Y
from fiscids_sysid.exact.expressions import substitute
from fiscids_sysid.exact.limits import TooLargeError
from fiscids_sysid.exact.system import System, column

_MAX_TERMS = 3_000

Index = tuple[int, ...]


def indices(orders: Sequence[int]) -> list[Index]:
    """Return every ν with 0 ≤ ν_i ≤ orders[i], by total order."""
    box = itertools.product(*(range(order + 1) for order in orders))
    return sorted(box, key=lambda nu: (sum(nu), [-count for count in nu]))


def _raised(nu: Index, k: int, by: int = 1) -> Index:
    return (*nu[:k], nu[k] + by, *nu[k + 1 :])


class Lemma1:
    """The rational system whose states are the variables and then the derivatives `held`.

    With `suppress`, an equation that is linear in its highest derivative gives that derivative outright, which is then
    no state. That is how the paper's Example 2 saves one.
    """

    def __init__(
        self,
        equations: Sequence[sp.Expr],
        orders: Sequence[int],
        variables: Sequence[sp.Symbol],
        suppress: bool = False,
    ) -> None:
        self.variables = tuple(variables)
        n = self.n = len(variables)
        self._orders = orders
        self._tops = [
            order - (suppress and order > 0 and not equation.diff(Y[order]).has(Y[order]))
            for equation, order in zip(equations, orders, strict=True)
        ]
        self.held = indices(self._tops)
        self._all = indices(orders)
        self._x = [sp.Dummy() for _ in variables]
        self._derivative = {nu: sp.Dummy() for nu in self._all}
        self._beta = sp.Dummy()
        origin = (0,) * n
        written = [
            substitute(
                [equation],
                dict(zip(variables, self._x, strict=True))
                | {Y[j]: self._derivative[_raised(origin, k, j)] for j in range(orders[k] + 1)},
            )[0]
            for k, equation in enumerate(equations)
        ]
        self._fractions = Fractions(written, [*self._x, *self._derivative.values(), self._beta])
        generators = self._fractions.field.ring.gens
        self._generator = dict(zip(self._all, generators[n:], strict=False))
        self._p = [element.numer for element in self._fractions.elements]
        self._highest = [self._generator[_raised(origin, k, orders[k])] for k in range(n)]
        self._delta = [p.diff(highest) for p, highest in zip(self._p, self._highest, strict=True)]
        if not all(self._delta):
            raise InputError("an equation's highest derivative cancels when it is multiplied out. Simplify it.")
        self.states = (*self._x, *(self._derivative[nu] for nu in self.held))
        self.separants = [self._fractions.expression(delta) for delta in self._delta]
        self._reciprocal = generators[n + len(self._all)]

    def _total(self, polynomial: Any, j: int, k: int | None = None) -> Any:
        """Differentiate along variable j, leaving out derivatives past A_φ. β stands for 1/Δ_k."""
        total = polynomial.diff(self._fractions.field.ring.gens[j])
        for nu, generator in self._generator.items():
            if _raised(nu, j) in self._generator and polynomial.degree(generator) > 0:
                total += polynomial.diff(generator) * self._generator[_raised(nu, j)]
        if k is not None:
            total -= polynomial.diff(self._reciprocal) * self._reciprocal**2 * self._total(self._delta[k], j)
        if len(total) > _MAX_TERMS:
            raise TooLargeError("Lemma 1 gives entries with too many terms. Use from_expression, or lower orders.")
        return total

    def _mixed(self, polynomial: Any, k: int) -> dict[Index, Any]:
        """Return its derivatives ∂^ν along the other variables, for each ν held with ν_k = 0."""
        found = {self.held[0]: polynomial}
        for nu in self.held[1:]:
            if not nu[k]:
                j = next(j for j, count in enumerate(nu) if count)
                found[nu] = self._total(found[_raised(nu, j, -1)], j, k)
        return found

    def _column(self, k: int) -> list[sp.Expr]:
        p, delta = self._p[k], self._delta[k]
        is_suppressed = self._tops[k] < self._orders[k]
        beyond = self._mixed(
            -self._reciprocal * (p - delta * self._highest[k] if is_suppressed else self._total(p, k)), k
        )

        def entry(nu: Index) -> sp.Expr:
            if nu[k] < self._tops[k]:
                return self._derivative[_raised(nu, k)]
            polynomial = beyond[_raised(nu, k, -nu[k])]
            by_power = (
                polynomial.coeff_wrt(self._reciprocal, e)
                for e in range(max(polynomial.degree(self._reciprocal), 0) + 1)
            )
            return sp.Add(
                *(self._fractions.expression(part) / self.separants[k] ** e for e, part in enumerate(by_power))
            )

        return [*(sp.Integer(int(j == k)) for j in range(self.n)), *map(entry, self.held)]

    def system(self, values: Mapping[Index, sp.Expr], centre: Sequence[sp.Expr], invariants: bool = True) -> System:
        """Return Theorem 4's system. Its invariants say that its states are derivatives of one solution."""
        F = sp.ImmutableMatrix([self._column(k) for k in range(self.n)]).T
        z0 = column([*centre, *(values[nu] for nu in self.held)])
        data = self.states, F, column([self._derivative[self.held[0]]]), z0, self.variables, tuple(centre)
        if not invariants:
            return System(*data)
        equations = [
            self._fractions.expression(polynomial)
            for k, p in enumerate(self._p)
            if self._tops[k] == self._orders[k]
            for polynomial in self._mixed(p, k).values()
        ]
        return System(*data, invariants=(*equations, *System(*data).brackets()))
