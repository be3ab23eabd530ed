"""Exact arithmetic modulo a tower's relations: the zero test behind every proof, and linear solves."""

from collections.abc import Sequence

import sympy as sp
from flint import fmpq, fmpq_mat
from sympy.polys.matrices import DomainMatrix

from fiscids_sysid.exact.laurent import ONE, ZERO, Laurent, exponents, generator
from fiscids_sysid.exact.limits import TooLargeError
from fiscids_sysid.exact.tower import Tower

_MAX_PRODUCTS = 1_000_000


def reduce(tower: Tower, elements: Sequence[Laurent], *, constants: bool = True) -> list[Laurent]:
    """Return the elements times one common nonzero factor, with every relation applied.

    The relations are triangular, so one pass from the last generator to the first leaves each with an exponent
    below its degree. With `constants` false, constant roots stay as they are, like unknown parameters.
    """
    elements = list(elements)
    work = 0
    for index in reversed(range(len(tower.generators))):
        found = tower.generators[index]
        if found.relation is None or (found.constant and found.degree > 1 and not constants):
            continue
        levels: list[dict[int, dict[int, fmpq]]] = [{} for _ in elements]
        for by_level, element in zip(levels, elements, strict=True):
            for monomial, coefficient in element.terms.items():
                level = dict(exponents(monomial)).get(index, 0) // found.degree
                by_level.setdefault(level, {})[monomial - level * found.degree * generator(index)] = coefficient
        present = {level for by_level in levels for level in by_level}
        if present <= {0}:
            continue
        least = min(present)
        powers = [ONE]
        while len(powers) <= max(present) - least and work <= _MAX_PRODUCTS:
            work += len(powers[-1]) * len(found.relation)
            powers.append(powers[-1] * found.relation)
        if work <= _MAX_PRODUCTS:
            work += sum(len(terms) * len(powers[k - least]) for by_level in levels for k, terms in by_level.items())
        if work > _MAX_PRODUCTS:
            raise TooLargeError("the identity has too many terms to expand.")
        elements = [
            Laurent.sum(Laurent(terms) * powers[level - least] for level, terms in by_level.items())
            for by_level in levels
        ]
    return elements


def is_zero(tower: Tower, element: Laurent) -> bool:
    """Whether the relations prove the element zero. False proves nothing: the tower may not know a relation."""
    return not element or not reduce(tower, [element])[0]


def solve(tower: Tower, columns: Sequence[Laurent], target: Laurent) -> list[sp.Expr] | None:
    """Return constants c with target = Σ c_j·column_j, or None if there are none."""
    rows = _equations(tower, [*columns, target])
    solution = _solve_rows(tower, rows, len(columns))
    if solution is None:
        rows = _equations(tower, reduce(tower, [*columns, target], constants=False))
        solution = _solve_rows(tower, rows, len(columns))
    return solution


def _equations(tower: Tower, elements: Sequence[Laurent]) -> list[list[Laurent]]:
    collected = [tower.collect(element) for element in elements]
    monomials = dict.fromkeys(monomial for groups in collected for monomial in groups)
    return [[groups.get(monomial, ZERO) for groups in collected] for monomial in monomials]


def _solve_rows(tower: Tower, rows: list[list[Laurent]], unknowns: int) -> list[sp.Expr] | None:
    used = sorted({index for row in rows for entry in row for index in entry.generators()})
    solution = [sp.S.Zero] * unknowns
    if not rows:
        return solution
    if not used:
        echelon, rank = fmpq_mat([[entry.terms.get(0, 0) for entry in row] for row in rows]).rref()
        for i in range(rank):
            pivot = next(j for j in range(unknowns + 1) if echelon[i, j])
            if pivot == unknowns:
                return None
            solution[pivot] = sp.Rational(int(echelon[i, unknowns].p), int(echelon[i, unknowns].q))
        return solution

    ring = sp.QQ[tuple(sp.Dummy() for _ in used)]
    matrix = []
    for row in sorted(rows, key=lambda row: sum(map(len, row))):
        powers = [{m: [dict(exponents(m)).get(index, 0) for index in used] for m in entry.terms} for entry in row]
        least = [min(column) for column in zip(*(p for entry in powers for p in entry.values()), strict=True)]
        matrix.append(
            [
                ring.ring.from_dict(
                    {
                        tuple(a - b for a, b in zip(power[m], least, strict=True)): sp.QQ(int(c.p), int(c.q))
                        for m, c in entry.terms.items()
                    }
                )
                for entry, power in zip(row, powers, strict=True)
            ]
        )
    reduced, pivots = DomainMatrix(matrix, (len(matrix), unknowns + 1), ring).to_sparse().rref(method="GJ")
    if unknowns in pivots:
        return None
    meanings = {dummy: tower.generators[index].expression for dummy, index in zip(ring.symbols, used, strict=True)}
    for i, pivot in enumerate(pivots):
        solution[pivot] = reduced.getitem_sympy(i, unknowns).xreplace(meanings)
    return solution
