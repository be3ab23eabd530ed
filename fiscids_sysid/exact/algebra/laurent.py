"""Laurent polynomials with rational coefficients, in generators numbered from 0.

A monomial is one integer, Σ exponent_i · 2^(BITS·i), with signed digits. So the product of two monomials is their
sum, 0 is the monomial 1, and a new generator changes no monomial that exists.
"""

from collections.abc import Iterable
from functools import lru_cache

from flint import fmpq

from fiscids_sysid.exact.limits import TooLargeError

BITS = 96
HALF = 1 << (BITS - 1)
MAX_EXPONENT = 1 << 80
_MAX_PRODUCTS = 400_000

Monomial = int


def generator(index: int) -> Monomial:
    return 1 << (BITS * index)


@lru_cache(maxsize=1 << 16)
def exponents(monomial: Monomial) -> tuple[tuple[int, int], ...]:
    """Return the (generator, exponent) pairs whose exponent is not zero."""
    found = []
    while monomial:
        index = ((monomial & -monomial).bit_length() - 1) // BITS
        exponent = ((monomial >> (BITS * index)) + HALF) % (2 * HALF) - HALF
        found.append((index, exponent))
        monomial -= exponent << (BITS * index)
    return tuple(found)


class Laurent:
    """A sum of monomials. `terms` maps each to its coefficient, which is never zero."""

    __slots__ = ("_hash", "terms")

    def __init__(self, terms: dict[Monomial, fmpq]) -> None:
        self.terms = terms
        self._hash: int | None = None

    @classmethod
    def term(cls, monomial: Monomial, coefficient: fmpq | int = 1) -> "Laurent":
        return cls({monomial: fmpq(coefficient)} if coefficient else {})

    @classmethod
    def sum(cls, summands: Iterable["Laurent"]) -> "Laurent":
        total: dict[Monomial, fmpq] = {}
        for summand in summands:
            for monomial, coefficient in summand.terms.items():
                total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
        return cls({monomial: coefficient for monomial, coefficient in total.items() if coefficient})

    def times(self, monomial: Monomial, coefficient: fmpq | int = 1) -> "Laurent":
        return Laurent({m + monomial: c * coefficient for m, c in self.terms.items()} if coefficient else {})

    def __add__(self, other: "Laurent") -> "Laurent":
        return Laurent.sum([self, other])

    def __sub__(self, other: "Laurent") -> "Laurent":
        return self + other.times(0, -1)

    def __mul__(self, other: "Laurent") -> "Laurent":
        if len(self) * len(other) > _MAX_PRODUCTS:
            raise TooLargeError("the formula's derivatives have too many terms. Simplify it.")
        short, long = sorted((self, other), key=len)
        return Laurent.sum(long.times(monomial, coefficient) for monomial, coefficient in short.terms.items())

    def __pow__(self, exponent: int) -> "Laurent":
        """Any integer power of one term, and any power that is not negative of a sum."""
        if len(self) == 1:
            ((monomial, coefficient),) = self.terms.items()
            return Laurent.term(monomial * exponent, coefficient**exponent)
        result = ONE
        for _ in range(exponent):
            result *= self
        return result

    def __len__(self) -> int:
        return len(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Laurent) and self.terms == other.terms

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(frozenset(self.terms))
        return self._hash

    def monic(self) -> "Laurent":
        return self.times(0, 1 / self.terms[max(self.terms)]) if self.terms else self

    def generators(self) -> set[int]:
        return {index for monomial in self.terms for index, _ in exponents(monomial)}


ZERO = Laurent({})
ONE = Laurent.term(0)
