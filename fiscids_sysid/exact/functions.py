"""The functions that a formula may use: their names, where each is analytic, and their values as balls."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import sympy as sp
from flint import arb, fmpq

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.expressions import parts
from fiscids_sysid.exact.roots import Root

BESSEL = (sp.besselj, sp.bessely, sp.besseli, sp.besselk)

# The two functions by which a nonsmooth formula is written. SymPy's own would rewrite themselves in complex terms.
KINKS = (sp.Function("abs"), sp.Function("sign"))

_SAME_NAME_IN_ARB = (
    "exp log sin cos tan cot sec csc sinh cosh tanh coth sech csch asin acos atan asinh acosh atanh erf erfc erfi"
)
_BALLS: dict[Any, Callable[..., arb]] = {
    **{getattr(sp, name): getattr(arb, name) for name in _SAME_NAME_IN_ARB.split()},
    sp.atan2: arb.atan2,
    sp.LambertW: arb.lambertw,
    sp.airyai: lambda u: u.airy()[0],
    sp.airyaiprime: lambda u: u.airy()[1],
    sp.airybi: lambda u: u.airy()[2],
    sp.airybiprime: lambda u: u.airy()[3],
    sp.besselj: lambda order, u: u.bessel_j(order),
    sp.bessely: lambda order, u: u.bessel_y(order),
    sp.besseli: lambda order, u: u.bessel_i(order),
    sp.besselk: lambda order, u: u.bessel_k(order),
}
# Each of these is another function of the reciprocal: acot(u) = atan(1/u).
OF_RECIPROCAL = {
    sp.acot: sp.atan,
    sp.asec: sp.acos,
    sp.acsc: sp.asin,
    sp.acoth: sp.atanh,
    sp.asech: sp.acosh,
    sp.acsch: sp.asinh,
}
_BALLS |= {f: (lambda u, g=_BALLS[g]: g(1 / u)) for f, g in OF_RECIPROCAL.items()}
SUPPORTED = frozenset(_BALLS)
_BALLS[sp.gamma] = arb.gamma
_BALLS |= dict(zip(KINKS, (abs, arb.sgn), strict=True))

_NOT_ANALYTIC = {
    "abs": "sqrt(u^2 + 0.0001)",
    "sign": "tanh(100*u)",
    "sgn": "tanh(100*u)",
    "heaviside": "(1 + tanh(100*u))/2",
    "step": "(1 + tanh(100*u))/2",
    "relu": "log(1 + exp(100*u))/100",
    "max": "(a + b + sqrt((a - b)^2 + 0.0001))/2",
    "min": "(a + b - sqrt((a - b)^2 + 0.0001))/2",
    "sat": "tanh(u)",
    "clip": "tanh(u)",
}
_ALSO_NOT_ANALYTIC = "piecewise where if floor ceil ceiling round frac mod diracdelta re im arg conjugate"
_NO_CONSTRUCTION = "gamma loggamma lgamma digamma trigamma polygamma factorial beta binomial zeta dirichlet_eta"

Condition = tuple[sp.Expr, Literal["positive", "nonzero"]]


def is_gamma_constant(part: sp.Basic) -> bool:
    """Whether this is a number such as Γ(2/3), by which SymPy writes an Airy function at 0."""
    return bool(part.func is sp.gamma and part.args[0].is_Rational)


def refusal(name: str) -> InputError | None:
    """Return the error for a function that is known to have no representation here."""
    key = name.lower()
    if key in _NOT_ANALYTIC or key in _ALSO_NOT_ANALYTIC.split():
        example = f", such as {_NOT_ANALYTIC[key]}," if key in _NOT_ANALYTIC else ""
        return InputError(
            f"{name} is not analytic, and every function in Q_N is. "
            f"Use a smooth stand-in{example} or the one branch that holds on your domain, or fit a model to samples."
        )
    if key in _NO_CONSTRUCTION.split():
        return InputError(
            f"{name} has no known construction: gamma, zeta and their relatives obey no algebraic differential "
            "equation. Fit a model to samples of it instead."
        )
    return None


def conditions(term: sp.Expr) -> list[Condition]:
    """Return what must hold of the arguments for the outermost operation of `term` to have a regular flow."""
    function = term.func
    if term.is_Pow:
        if term.exp.is_Integer:
            return [(term.base, "nonzero")] if term.exp < 0 else []
        return [(term.base, "positive")]
    if function not in SUPPORTED:
        return []
    u = term.args[-1]
    if function in OF_RECIPROCAL:
        return [(u, "nonzero"), *conditions(OF_RECIPROCAL[function](1 / u, evaluate=False))]
    if function in BESSEL:
        has_both_signs = function in (sp.besselj, sp.besseli) and term.args[0].is_Integer
        return [(u, "nonzero" if has_both_signs else "positive")]
    if function is sp.atan2:
        return [(sp.sqrt(term.args[0] ** 2 + u**2) + u, "positive")]
    if function in (sp.asin, sp.acos, sp.atanh):
        return [(1 - u, "positive"), (1 + u, "positive")]
    if function in (sp.tan, sp.sec):
        return [(sp.cos(u, evaluate=False), "nonzero")]
    if function in (sp.cot, sp.csc):
        return [(sp.sin(u, evaluate=False), "nonzero")]
    if function in (sp.coth, sp.csch):
        return [(u, "nonzero")]
    least = {sp.log: 0, sp.acosh: 1, sp.LambertW: -sp.exp(-1)}.get(function)
    return [] if least is None else [(u - least, "positive")]


def _integer_power(base: arb, exponent: int) -> arb:
    if exponent < 0:
        return 1 / _integer_power(base, -exponent)
    if not base.is_finite():
        return arb.nan()
    # Arb's own power of a ball around zero is NaN. The power is monotone on each side, so its ends bound it.
    ends = (base.lower() ** exponent).union(base.upper() ** exponent)
    return ends.union(arb(0)) if base.contains(arb(0)) else ends


def ball(part: sp.Expr, known: Mapping[sp.Expr, arb]) -> arb:
    """Enclose the value of `part`, given enclosures of its arguments. It is NaN where the value is not real."""
    if part.is_Rational:
        return arb(fmpq(part.p, part.q))
    if isinstance(part, Root):
        return part.enclosure
    if not part.args:
        constants = {sp.pi: arb.pi, sp.E: arb.const_e}
        return constants[part]() if part in constants else arb.nan()
    first, *rest = (known[argument] for argument in part.args)
    if part.is_Add or part.is_Mul:
        for value in rest:
            first = first + value if part.is_Add else first * value
        return first
    if part.is_Pow:
        return _integer_power(first, int(part.exp)) if part.exp.is_Integer else first ** rest[0]
    return _BALLS[part.func](first, *rest) if part.func in _BALLS else arb.nan()


def balls(ordered: Iterable[sp.Expr], values: Mapping[sp.Symbol, arb]) -> dict[sp.Expr, arb]:
    """Enclose every one of `ordered`, a list made by `parts`, at Arb's current precision."""
    known = dict(values)
    for part in ordered:
        if part not in known:
            known[part] = ball(part, known)
    return known


def enclose(expressions: Iterable[sp.Expr], values: Mapping[sp.Symbol, arb]) -> list[arb]:
    expressions = list(expressions)
    known = balls(parts(expressions), values)
    return [known[expression] for expression in expressions]
