"""Other ways to write the same expressions. Each gives another tower, in which other relations show."""

import math
from collections.abc import Iterator, Sequence

import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.expressions import parts, transform, written_size
from fiscids_sysid.exact.limits import Inspector

_MAX_SIZE = 400
_MAX_EXPANDED_TERMS = 120
_MAX_MULTIPLE = 6

_QUOTIENTS = {
    sp.tan: lambda u: sp.sin(u) / sp.cos(u),
    sp.cot: lambda u: sp.cos(u) / sp.sin(u),
    sp.tanh: lambda u: sp.sinh(u) / sp.cosh(u),
    sp.coth: lambda u: sp.cosh(u) / sp.sinh(u),
}
_EXPONENTIALS = {
    sp.sinh: lambda u: (sp.exp(u) - sp.exp(-u)) / 2,
    sp.cosh: lambda u: (sp.exp(u) + sp.exp(-u)) / 2,
    sp.tanh: lambda u: 1 - 2 / (sp.exp(2 * u) + 1),
    sp.coth: lambda u: 1 + 2 / (sp.exp(2 * u) - 1),
    sp.sech: lambda u: 2 * sp.exp(u) / (sp.exp(2 * u) + 1),
    sp.csch: lambda u: 2 * sp.exp(u) / (sp.exp(2 * u) - 1),
}


def rewritings(expressions: Sequence[sp.Expr]) -> Iterator[list[sp.Expr]]:
    """Yield the expressions, then each distinct rewriting that is cheap to make. All are equal for real values."""
    seen = [list(expressions)]
    yield seen[0]
    if written_size(expressions) > _MAX_SIZE:
        return
    for steps in ([_expanded], [_factored], [_quotients], [_exponentials], [_single_angles, _expanded]):
        rewritten = seen[0]
        for step in steps:
            rewritten = step(rewritten)
        if rewritten not in seen and _is_supported(rewritten):
            seen.append(rewritten)
            yield rewritten


def _is_supported(expressions: list[sp.Expr]) -> bool:
    """SymPy simplifies as it rebuilds, and may bring in what the formula lacked: √((x + 1)²) is |x + 1|."""
    try:
        Inspector().check(expressions)
    except InputError:
        return False
    return True


def _quotients(expressions: list[sp.Expr]) -> list[sp.Expr]:
    return transform(expressions, lambda part: _QUOTIENTS[part.func](*part.args) if part.func in _QUOTIENTS else part)


def _exponentials(expressions: list[sp.Expr]) -> list[sp.Expr]:
    def rule(part: sp.Expr) -> sp.Expr:
        # SymPy would turn the exponential of a multiple of a logarithm into a power, of any size.
        is_safe = part.func in _EXPONENTIALS and not part.has(sp.log)
        return _EXPONENTIALS[part.func](*part.args) if is_safe else part

    return transform(expressions, rule)


def expanded_terms(expressions: Sequence[sp.Expr], limit: int = _MAX_EXPANDED_TERMS) -> int:
    """Bound the number of terms in any part once everything is multiplied out. Counting stops past `limit`."""
    count: dict[sp.Expr, int] = {}
    degree: dict[sp.Expr, int] = {}
    factors: dict[sp.Expr, frozenset[sp.Expr]] = {}
    for part in parts(expressions):
        is_power = part.is_Pow and part.exp.is_Integer
        if not (part.is_Add or part.is_Mul or is_power):
            count[part], degree[part] = 1, int(not part.is_Rational)
            factors[part] = frozenset([part] * degree[part])
            continue
        counts, degrees = [count[a] for a in part.args], [degree[a] for a in part.args]
        factors[part] = frozenset().union(*(factors[argument] for argument in part.args))
        if is_power:
            exponent = abs(int(part.exp))
            written, degree[part] = math.comb(counts[0] + exponent - 1, exponent), degrees[0] * exponent
            if part.exp < 0:
                factors[part] |= {part}
        else:
            written, degree[part] = (sum(counts), max(degrees)) if part.is_Add else (math.prod(counts), sum(degrees))
        count[part] = min(written, math.comb(degree[part] + len(factors[part]), len(factors[part])))
        if count[part] > limit:
            break
    return max(count.values())


def _expanded(expressions: list[sp.Expr]) -> list[sp.Expr]:
    def rule(part: sp.Expr) -> sp.Expr:
        if part.is_Pow and part.exp.is_Integer and part.exp > 1 and part.base.is_Add:
            return _multiplied([part.base] * int(part.exp))
        return _multiplied(part.args) if part.is_Mul else part

    return expressions if expanded_terms(expressions) > _MAX_EXPANDED_TERMS else transform(expressions, rule)


def _multiplied(factors: Sequence[sp.Expr]) -> sp.Expr:
    """Multiply out, leaving denominators as they are."""
    product = sp.S.One
    for factor in factors:
        product = sp.Add(*(a * b for a in sp.Add.make_args(product) for b in sp.Add.make_args(factor)))
    return product


def _factored(expressions: list[sp.Expr]) -> list[sp.Expr]:
    """Factor the sums that are polynomials of a modest degree."""

    def rule(part: sp.Expr) -> sp.Expr:
        inside = parts([part])
        is_plain = all(p.is_Atom or p.is_Add or p.is_Mul or (p.is_Pow and p.exp.is_Integer) for p in inside)
        if not (part.is_Add and is_plain and len(inside) <= 30 and expanded_terms([part]) <= 30):
            return part
        if sum(abs(p.exp) for p in inside if p.is_Pow) > 30:
            return part
        factored = sp.factor(part)
        return factored if not factored.as_coeff_Mul()[1].is_Add else part

    return transform(expressions, rule)


def _single_angles(expressions: list[sp.Expr]) -> list[sp.Expr]:
    """Write sines and cosines of small multiples, and of short sums, by the addition formulas."""

    def rule(part: sp.Expr) -> sp.Expr:
        if part.func not in (sp.sin, sp.cos):
            return part
        angles = []
        for term in sp.Add.make_args(part.args[0]):
            multiple, angle = term.as_coeff_Mul()
            is_split = multiple.is_Integer and abs(multiple) <= _MAX_MULTIPLE and angle != 1
            angles += [sp.sign(multiple) * angle] * abs(int(multiple)) if is_split else [term]
        if len(angles) > _MAX_MULTIPLE or len(set(angles)) > 3:
            return part
        s, c = sp.S.Zero, sp.S.One
        for angle in angles:
            sine, cosine = sp.sin(angle), sp.cos(angle)
            s, c = _multiplied([s, cosine]) + _multiplied([c, sine]), _multiplied([c, cosine]) - _multiplied([s, sine])
        return s if part.func is sp.sin else c

    return transform(expressions, rule)
