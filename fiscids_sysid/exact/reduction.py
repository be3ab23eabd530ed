"""Theorem 3, to the letter: rational → polynomial → quadratic, with no attempt to save states."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra.rational import Exponents, Fractions, polynomial_terms
from fiscids_sysid.exact.expressions import fresh_symbols, substitute
from fiscids_sysid.exact.limits import MAX_STATES, TooLargeError
from fiscids_sysid.exact.system import Origin, System, column

_MAX_COUNTED = 1_000_000


def _power_product(symbols: Sequence[sp.Expr], exponents: Exponents) -> sp.Expr:
    return sp.Mul(*(symbol**exponent for symbol, exponent in zip(symbols, exponents, strict=True) if exponent))


def expand(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Multiply out polynomials in `symbols`, leaving each coefficient whole."""
    return [
        sp.Add(*(coefficient * _power_product(symbols, monomial) for monomial, coefficient in terms.items()))
        for terms in polynomial_terms(expressions, symbols)
    ]


def to_polynomial(system: System, denominators: Sequence[sp.Expr] = ()) -> tuple[System, Origin]:
    """Add a state 1/d for each of `denominators`, and for each denominator that divides no power of one taken."""
    if system.kind == "general":
        raise InputError("Theorem 3 needs F and h rational in the states. Use minimised(), which takes any functions.")
    entries = [*system.F, *system.h]
    fractions = Fractions([*entries, *denominators], system.states)
    elements = fractions.elements[: len(entries)]
    given = [element.numer for element in fractions.elements[len(entries) :]]
    found = sorted({element.denom: None for element in elements}, key=lambda d: (sum(d.degrees()), len(d)))
    taken = [d for d in {d.monic(): d for d in given}.values() if fractions.moves(d)]
    for d in found:
        if fractions.moves(d) and not any(fractions.clearing_power(d, other) for other in taken):
            taken.append(d)
    reciprocals = [sp.Dummy() for _ in taken]

    def polynomial(element: Any) -> sp.Expr:
        factor = sp.S.One
        for d, reciprocal in zip(taken, reciprocals, strict=True):
            if exponent := fractions.clearing_power(element.denom, d):
                element, factor = element * d**exponent, reciprocal**exponent
        return fractions.expression(element.numer) / fractions.expression(element.denom) * factor

    rewritten = list(map(polynomial, elements))
    F, h = sp.Matrix(*system.F.shape, rewritten[: len(system.F)]), rewritten[len(system.F) :]
    inverted = list(map(fractions.expression, taken))
    if taken:
        G = [[-(beta**2) * d.diff(z) for z in system.states] for d, beta in zip(inverted, reciprocals, strict=True)]
        F = F.col_join(sp.Matrix(G) * F)
    lift = (*system.states, *(1 / d for d in inverted))
    states = fresh_symbols(len(lift), [*system.variables, *system.parameters])
    entries = expand(substitute([*F, *h], dict(zip([*system.states, *reciprocals], states, strict=True))), states)
    F, h = sp.ImmutableMatrix(*F.shape, entries[: len(F)]), entries[len(F) :]
    z0 = column(system.at_start(lift))
    return System(states, F, column(h), z0, system.variables, system.centre), Origin(system, lift)


def divisors(system: System) -> list[Exponents]:
    """Return the paper's γ̃: every divisor but 1 of a monomial in a polynomial system, by degree and then by state."""
    terms = polynomial_terms([*system.F, *system.h], system.states)
    found: set[Exponents] = set()
    for monomial in sorted({monomial for entry in terms for monomial in entry}, key=sum, reverse=True):
        if math.prod(exponent + 1 for exponent in monomial) + len(found) > _MAX_COUNTED:
            raise TooLargeError(f"Theorem 3 would take over {_MAX_COUNTED:,} states. Use minimised() instead.")
        if monomial not in found:
            found.update(itertools.product(*(range(exponent + 1) for exponent in monomial)))
    return sorted((nu for nu in found if any(nu)), key=lambda nu: (sum(nu), [-exponent for exponent in nu]))


def to_quadratic(system: System) -> tuple[System, Origin]:
    """Take every divisor as a state. Then F_Q = Ḡ·F̄, where Ḡ = ∂γ̃/∂z and F̄ = F are both affine in them."""
    gamma = divisors(system) or [(1,) + (0,) * (system.n_states - 1)]
    if len(gamma) > MAX_STATES:
        raise TooLargeError(
            f"Theorem 3 would take {len(gamma):,} states, and the limit is {MAX_STATES}. Use minimised() instead."
        )
    states = fresh_symbols(len(gamma), [*system.variables, *system.parameters])
    symbol = {(0,) * system.n_states: sp.S.One, **dict(zip(gamma, states, strict=True))}
    terms = polynomial_terms([*system.F, *system.h], system.states)
    n = len(system.variables)

    def entry(nu: Exponents, k: int) -> sp.Expr:
        return sp.Add(
            *(
                nu[j] * coefficient * symbol[(*nu[:j], nu[j] - 1, *nu[j + 1 :])] * symbol[monomial]
                for j in range(system.n_states)
                if nu[j]
                for monomial, coefficient in terms[j * n + k].items()
            )
        )

    F = sp.ImmutableMatrix([[entry(nu, k) for k in range(n)] for nu in gamma])
    h = column(sp.Add(*(c * symbol[monomial] for monomial, c in output.items())) for output in terms[len(system.F) :])
    lift = tuple(_power_product(system.states, nu) for nu in gamma)
    return System(states, F, h, column(system.at_start(lift)), system.variables, system.centre), Origin(system, lift)
