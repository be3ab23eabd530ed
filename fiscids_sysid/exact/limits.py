"""How large a formula may be, and the checks that refuse a larger one before SymPy starts work on it."""

from collections.abc import Iterable

import sympy as sp
from flint import arb, ctx

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.expressions import brief, parts
from fiscids_sysid.exact.functions import BESSEL, KINKS, SUPPORTED, ball, is_gamma_constant, refusal
from fiscids_sysid.exact.roots import Root

MAX_CHARACTERS = 20_000
MAX_PARTS = 1_000
MAX_WRITTEN_SIZE = 20_000
MAX_NESTING = 40
MAX_POWER = 100
MAX_BESSEL_ORDER = 20
MAX_DIGITS = 300
MAX_VARIABLES = 30
MAX_STATES = 200

# Bits for the values of constants: enough for the sine of the largest number allowed.
PRECISION = 1280


class TooLargeError(InputError):
    """A construction outgrew a limit. Another way to write the same formula may still fit."""


def too_deep() -> InputError:
    return InputError(f"the formula is nested more than {MAX_NESTING} levels deep, which is the limit. Simplify it.")


def check_power(exponent: sp.Expr) -> None:
    if exponent.is_Rational and abs(exponent) > MAX_POWER:
        raise InputError(f"the power {brief(exponent, 20)} is too large: the limit is {MAX_POWER}. Use a smaller one.")


def is_huge(value: arb) -> bool:
    return bool(value.is_finite() and value.abs_upper() > arb(10) ** MAX_DIGITS)


class Inspector:
    """Checks each distinct part of a formula once, from the leaves up. With `kinks`, it may be nonsmooth."""

    def __init__(self, kinks: bool = False) -> None:
        self._kinks = kinks
        self._depth: dict[sp.Expr, int] = {}
        self._size: dict[sp.Expr, int] = {}
        self._constants: dict[sp.Expr, arb] = {}

    def check(self, roots: Iterable[sp.Expr]) -> None:
        for part in parts(roots):
            if part not in self._depth:
                self._check_kind(part)
                self._check_size(part)
                self._check_value(part)

    def _check_kind(self, part: sp.Expr) -> None:
        if part in (sp.I, sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise InputError(
                "the formula has a part that is not a finite real number, as 1/0, log(0) or sqrt(-1) would give. "
                "Correct that part."
            )
        if part.is_Pow:
            check_power(part.exp.as_coeff_Add()[0])
        elif part.func in BESSEL:
            if abs(part.args[0].as_coeff_Add()[0]) > MAX_BESSEL_ORDER:
                raise InputError(f"the order of {brief(part)} is too large: the limit is {MAX_BESSEL_ORDER}.")
        elif part.func is sp.LambertW and len(part.args) > 1:
            raise InputError(f"{brief(part)} is not the principal branch of Lambert W, the only one supported.")
        elif not (self._kinks and part.func in KINKS):
            _check_supported(part)

    def _check_size(self, part: sp.Expr) -> None:
        self._depth[part] = max((self._depth[argument] + 1 for argument in part.args), default=0)
        self._size[part] = 1 + sum(self._size[argument] for argument in part.args)
        if self._depth[part] > MAX_NESTING:
            raise too_deep()
        if self._size[part] > MAX_WRITTEN_SIZE:
            raise InputError(
                f"the formula is too large: written out it has more than {MAX_WRITTEN_SIZE:,} terms, which is the "
                "limit. Simplify it."
            )

    def _check_value(self, part: sp.Expr) -> None:
        if part.is_Rational and max(abs(part.p), part.q) > 10 ** (2 * MAX_DIGITS):
            raise InputError(f"the formula has a number too large or too small: the limit is 1e±{MAX_DIGITS}.")
        if not part.is_Symbol and all(argument in self._constants for argument in part.args):
            with ctx.workprec(PRECISION):
                value = self._constants[part] = ball(part, self._constants)
                if is_huge(value) or is_huge(1 / value):
                    raise InputError(
                        f"the number {brief(part, 40)} is too large or too small: the limit is 1e±{MAX_DIGITS}. "
                        "Rescale the formula."
                    )
                if not value.is_finite():
                    raise InputError(f"{brief(part)} is not a finite real number. Correct that part of the formula.")


def check_formula(roots: Iterable[sp.Expr]) -> None:
    """Raise InputError unless the expressions use supported functions alone and keep to every limit."""
    roots = list(roots)
    Inspector().check(roots)
    if len(parts(roots)) > MAX_PARTS:
        raise InputError(
            f"the formula is too large: it has more than {MAX_PARTS:,} distinct parts, which is the limit. "
            "Simplify it, or take its outputs one at a time."
        )


def check_names(roots: Iterable[sp.Basic], kinks: bool = False) -> None:
    """Refuse the outermost function that has no representation here."""
    for part in reversed(parts(roots)):
        if part.args and not (kinks and part.func in KINKS):
            _check_supported(part)


def _check_supported(part: sp.Basic) -> None:
    is_arithmetic = part.is_Symbol or part.is_Rational or part.is_Add or part.is_Mul or part.is_Pow
    is_constant = part in (sp.pi, sp.E) or is_gamma_constant(part) or isinstance(part, Root)
    if not (is_arithmetic or part.func in SUPPORTED or is_constant):
        raise refusal(type(part).__name__) or InputError(
            f"{brief(part)} is not supported. Use arithmetic, powers, exp, log, trigonometric and hyperbolic "
            "functions and their inverses, erf, Bessel and Airy functions and LambertW, or give a certificate."
        )
