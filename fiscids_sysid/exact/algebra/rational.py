"""Rational functions, multiplied out, with symbolic and irrational constants."""

import math
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.polys.fields import field

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra.rewriting import expanded_terms
from fiscids_sysid.exact.expressions import parts
from fiscids_sysid.exact.limits import TooLargeError

_MAX_TERMS = 20_000

Exponents = tuple[int, ...]


class Fractions:
    """Rational functions of `symbols`. Each constant that is not rational counts as one more unknown, listed last."""

    def __init__(self, expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> None:
        if expanded_terms(expressions, _MAX_TERMS) > _MAX_TERMS:
            raise TooLargeError(f"multiplied out, an entry may have over {_MAX_TERMS:,} terms. Simplify it.")
        self.count = len(symbols)
        arithmetic = [p for p in parts(expressions) if p.is_Add or p.is_Mul or (p.is_Pow and p.exp.is_Integer)]
        leaves = dict.fromkeys([*symbols, *expressions, *(argument for p in arithmetic for argument in p.args)])
        is_arithmetic = set(arithmetic)
        self.meanings = [leaf for leaf in leaves if not leaf.is_Rational and leaf not in is_arithmetic]
        self.field, *unknowns = field([sp.Dummy() for _ in self.meanings], sp.QQ)
        known = dict(zip(self.meanings, unknowns, strict=True))

        def value(part: sp.Expr) -> Any:
            return self.field(sp.QQ(part.p, part.q)) if part.is_Rational else known[part]

        for part in arithmetic:
            values = [value(argument) for argument in part.args]
            if part.is_Pow and not values[0] and part.exp < 0:
                raise InputError(f"an entry divides by {part.base}, which is zero. Correct it.")
            known[part] = (
                sum(values) if part.is_Add else math.prod(values) if part.is_Mul else values[0] ** int(part.exp)
            )
        self.elements = [value(expression) for expression in expressions]

    def expression(self, polynomial: Any) -> sp.Expr:
        return polynomial.as_expr(*self.meanings)

    def moves(self, polynomial: Any) -> bool:
        return any(any(monomial[: self.count]) for monomial in polynomial)

    def clearing_power(self, denominator: Any, d: Any) -> int:
        """Return the least k for which the denominator divides d**k, up to constants, or 0 if there is none."""
        exponent = 0
        while self.moves(common := denominator.gcd(d)):
            denominator, exponent = denominator.exquo(common), exponent + 1
        return 0 if self.moves(denominator) else exponent

    def coefficients(self, element: Any) -> dict[Exponents, sp.Expr]:
        """Return the terms of an element that is a polynomial in the symbols."""
        groups: dict[Exponents, dict[Exponents, Any]] = {}
        for monomial, coefficient in element.numer.items():
            groups.setdefault(monomial[: self.count], {})[(0,) * self.count + monomial[self.count :]] = coefficient
        ring, divisor = self.field.ring, self.expression(element.denom)
        return {monomial: self.expression(ring.from_dict(terms)) / divisor for monomial, terms in groups.items()}


def polynomial_terms(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> list[dict[Exponents, sp.Expr]]:
    fractions = Fractions(expressions, symbols)
    return [fractions.coefficients(element) for element in fractions.elements]
