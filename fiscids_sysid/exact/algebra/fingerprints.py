"""Linear algebra on functions, through their values modulo a prime at random points of a tower's variety.

A linear dependence among functions holds at every point, and a false one survives a spare point with a chance of
about 1e-9. This only guides the searches: what they find is then solved for and checked exactly.
"""

from collections.abc import Sequence

import numpy as np
from flint import fmpq, nmod_mat
from numpy.typing import NDArray

from fiscids_sysid.exact.algebra.laurent import Laurent, Monomial, exponents
from fiscids_sysid.exact.algebra.tower import Tower

# PRIME = 2·_HALF + 1 with _HALF prime, so a square has roots of every degree, and a product fits in 63 bits.
PRIME = 2147483579
_HALF = PRIME // 2
# An even root exists at half of the points, so each one that is honoured doubles the number drawn.
_MAX_EVEN_ROOTS = 4

Values = NDArray[np.int64]


def _power(values: Values, exponent: int) -> Values:
    result = np.ones_like(values)
    exponent %= PRIME - 1
    while exponent:
        if exponent & 1:
            result = result * values % PRIME
        values = values * values % PRIME
        exponent >>= 1
    return result


def _residue(number: fmpq) -> int:
    return int(number.p) * pow(int(number.q), PRIME - 2 if number.q != 1 else 1, PRIME) % PRIME


class Fingerprints:
    """The values of a tower's elements at `count` points."""

    def __init__(self, tower: Tower, count: int) -> None:
        draw = np.random.default_rng(0)
        roots = sum(g.degree % 2 == 0 and not g.conic and not g.constant for g in tower.generators)
        self.count = (count + count // 2 + 40) * 2 ** min(roots, _MAX_EVEN_ROOTS)
        self._generators: list[Values] = []
        self._powers: dict[tuple[int, int], Values] = {}
        self._monomials: dict[Monomial, Values] = {}
        self._elements: dict[Laurent, Values] = {}
        for found in tower.generators:
            values = np.broadcast_to(draw.integers(2, PRIME, 1 if found.constant else self.count), self.count)
            if found.conic and not found.constant:
                square = found.conic * values * values % PRIME
                scale = _power(1 + square, -1)
                self._generators[-1] = 2 * values % PRIME * scale % PRIME
                values = (1 - square) * scale % PRIME
            elif found.relation is not None and found.degree == 1:
                values = self(found.relation)
            elif found.relation is not None and not found.constant and found.degree % _HALF:
                values = self._root(self(found.relation), found.degree, count, values)
            self._generators.append(values)
        self._keep(np.arange(count))

    def _root(self, radicand: Values, degree: int, count: int, free: Values) -> Values:
        if degree % 2:
            return _power(radicand, pow(degree, -1, PRIME - 1))
        squares = np.flatnonzero(_power(radicand, _HALF) == 1)
        if len(squares) < count:
            # Leaving a relation out can hide a dependence, but cannot make a false one.
            return free
        self._keep(squares)
        return _power(radicand[squares], pow(degree, -1, _HALF))

    def _keep(self, points: NDArray[np.intp]) -> None:
        self.count = len(points)
        self._generators = [values[points] for values in self._generators]
        self._powers, self._monomials, self._elements = {}, {}, {}

    def monomial(self, monomial: Monomial) -> Values:
        if monomial not in self._monomials:
            values = np.ones(self.count, dtype=np.int64)
            for index, exponent in exponents(monomial):
                values = values * self._generator_power(index, exponent) % PRIME
            self._monomials[monomial] = values
        return self._monomials[monomial]

    def _generator_power(self, index: int, exponent: int) -> Values:
        if (index, exponent) not in self._powers:
            if exponent < -1:
                self._powers[index, exponent] = _power(self._generator_power(index, -1), -exponent)
            else:
                self._powers[index, exponent] = _power(self._generators[index], exponent)
        return self._powers[index, exponent]

    def __call__(self, element: Laurent) -> Values:
        if element not in self._elements:
            total = np.zeros(self.count, dtype=np.int64)
            for monomial, coefficient in element.terms.items():
                total += self.monomial(monomial) * _residue(coefficient) % PRIME
            self._elements[element] = total % PRIME
        return self._elements[element]


def _echelon(matrix: Values) -> tuple[nmod_mat, int]:
    rows, columns = matrix.shape
    return nmod_mat(rows, columns, matrix.ravel().tolist(), PRIME).rref()


def annihilator(functions: Values) -> Values:
    """Return weights on the first rank + 1 points that sum any function in the rows' span to zero.

    They depend on the span alone. The points are generic, so the first `rank` of them are the pivots.
    """
    echelon, rank = _echelon(functions[:, : len(functions) + 1])
    return np.array([*(int(echelon[i, rank]) for i in range(rank)), PRIME - 1], dtype=np.int64)


def _multiply(left: Values, right: Values) -> Values:
    """Return a matrix product modulo the prime. Halves of 16 bits keep every sum exact in floating point."""
    a, b = np.divmod(left, 1 << 16), np.divmod(right, 1 << 16)
    high, across, back, low = ((x.astype(float) @ y.astype(float)).astype(np.int64) % PRIME for x in a for y in b)
    return ((((high << 16) + across + back) % PRIME << 16) + low) % PRIME


class Extender:
    """Gives the annihilator of one span together with up to `room` more functions, without eliminating it again."""

    def __init__(self, functions: Values, room: int) -> None:
        echelon, self._rank = _echelon(functions[:, : len(functions) + room + 1])
        self.n_points = self._rank + room + 1
        spare = range(self._rank, self.n_points)
        # Within the span, the values at the spare points are these combinations of those at the pivots.
        rows = [[int(echelon[i, j]) for j in spare] for i in range(self._rank)]
        self._combinations = np.array(rows, dtype=np.int64).reshape(self._rank, room + 1)

    def annihilator(self, more: Values) -> Values:
        predicted = _multiply(more[:, : self._rank], self._combinations)
        weights = annihilator((predicted - more[:, self._rank : self.n_points]) % PRIME)
        on_pivots = (self._combinations[:, : len(weights)] * weights % PRIME).sum(axis=1)
        return np.concatenate([on_pivots, -weights]) % PRIME


def outside(weights: Values, functions: Values) -> NDArray[np.bool_]:
    """Return, for each row, whether it lies outside the span that `weights` annihilates."""
    return (functions[..., : len(weights)] * weights % PRIME).sum(axis=-1) % PRIME != 0


def dependences(functions: Sequence[Values] | Values) -> dict[int, list[int]]:
    """Map each function that is a combination of earlier ones to those that it uses, which are all independent."""
    echelon, rank = _echelon(np.asarray(functions)[:, : len(functions) + 2].T)
    pivots: list[int] = []
    found = {}
    for j in range(len(functions)):
        if len(pivots) < rank and echelon[len(pivots), j]:
            pivots.append(j)
        else:
            found[j] = [pivot for i, pivot in enumerate(pivots) if echelon[i, j]]
    return found
