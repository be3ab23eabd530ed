"""Algebraic differential equations that a formula obeys, found as linear dependences.

For an order ρ and degrees d and e, take every product of a monomial of degree ≤ d in Y_0..Y_ρ, the derivatives along
one variable, with a monomial of degree ≤ e in the variables. A dependence among those functions is an equation.
"""

import itertools
import math
import time
from collections.abc import Iterator, Sequence

import sympy as sp

from fiscids_sysid.exact.algebra import identities
from fiscids_sysid.exact.algebra.fingerprints import PRIME, Fingerprints, Values, dependences
from fiscids_sysid.exact.algebra.laurent import ONE, Laurent
from fiscids_sysid.exact.algebra.tower import Tower
from fiscids_sysid.exact.limits import TooLargeError
from fiscids_sysid.exact.system import System

MAX_ORDER = 8
MAX_UNKNOWNS = 900
_MAX_DEGREE = 12

Y = sp.symbols(f"Y0:{MAX_ORDER + 1}")


def _shapes(n: int) -> list[tuple[int, int, int]]:
    """Return each (ρ, d, e) within the limit, those first that promise the smallest construction."""
    sizes = {
        (order, d, e): math.comb(order + 1 + d, d) * math.comb(n + e, e)
        for order, d, e in itertools.product(range(MAX_ORDER + 1), range(1, _MAX_DEGREE + 1), range(_MAX_DEGREE + 1))
    }
    small = [shape for shape, size in sizes.items() if size <= MAX_UNKNOWNS]
    return sorted(small, key=lambda shape: (sizes[shape] * (shape[0] + 1), shape[1]))


def _up_to(degree: int, indices: range) -> list[tuple[int, ...]]:
    """Return the monomials of at most this degree, each as the indices of its factors."""
    return [m for size in range(degree + 1) for m in itertools.combinations_with_replacement(indices, size)]


def equations(source: System, k: int, deadline: float) -> Iterator[sp.Expr]:
    """Yield equations along variable k for a formula's one output, simplest first, until the CPU deadline."""
    tower = Tower(source, list(source.h))
    values = Fingerprints(tower, MAX_UNKNOWNS + 2)
    variables = [x for x in source.variables if source.h.has(x)]
    factors = [*map(tower.image, variables), *tower.elements]
    symbols = [*variables, *Y]
    n = len(variables)
    products: dict[tuple[int, ...], Values] = {(): values(ONE)}
    spent: list[tuple[int, ...]] = []

    def product(monomial: tuple[int, ...]) -> Values:
        if monomial not in products:
            products[monomial] = product(monomial[:-1]) * values(factors[monomial[-1]]) % PRIME
        return products[monomial]

    for order, d, e in _shapes(n):
        while len(factors) <= n + order:
            factors.append(tower.gradient(factors[-1])[k])
        top = n + order
        monomials = [a + b for b in _up_to(d, range(n, top + 1)) for a in _up_to(e, range(n))]
        monomials.sort(key=lambda m: [m.count(index) for index in range(top, -1, -1)])
        for column, support in dependences([product(m) for m in monomials]).items():
            leading = monomials[column]
            if time.thread_time() > deadline:
                return
            # A multiple of an equation that the caller passed over is as singular as that one.
            if any(all(leading.count(i) >= m.count(i) for i in m) for m in spent):
                continue
            spent.append(leading)
            equation = _solve(tower, [monomials[j] for j in (column, *support)], factors, symbols)
            if equation is not None:
                yield equation
        if time.thread_time() > deadline:
            return


def _solve(
    tower: Tower, monomials: Sequence[tuple[int, ...]], factors: Sequence[Laurent], symbols: Sequence[sp.Symbol]
) -> sp.Expr | None:
    """Return the equation that writes the first monomial by the others, with no denominators."""
    try:
        leading, *others = (math.prod((factors[i] for i in monomial), start=ONE) for monomial in monomials)
        weights = identities.solve(tower, others, leading)
    except TooLargeError:
        return None
    if weights is None:
        return None
    fractions = [sp.fraction(sp.together(weight)) for weight in (-sp.S.One, *weights)]
    denominators = list(dict.fromkeys(denominator for _, denominator in fractions))
    common = sp.lcm_list(denominators)
    scale = {denominator: -sp.cancel(common / denominator) for denominator in denominators}
    return sp.Add(
        *(
            scale[denominator] * numerator * sp.Mul(*(symbols[i] for i in monomial))
            for (numerator, denominator), monomial in zip(fractions, monomials, strict=True)
        )
    )
