"""Text to SymPy expressions, by a grammar of its own: nothing in the text is ever run.

formula = sum {"," sum}, bare or in one pair of brackets
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import difflib
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact import limits
from fiscids_sysid.exact.expressions import bessel
from fiscids_sysid.exact.functions import BESSEL, KINKS, SUPPORTED, refusal

NAME = r"[^\W\d]\w*"
# A signal some samples ago, such as y[t-1] or u[k - 2]. It is one symbol, which is named y[t-1].
LAGGED = re.compile(rf"({NAME})(?:\[\s*[tkn]\s*(?:([-+])\s*([0-9]{{1,6}})\s*)?\])")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|"
    rf"(?P<name>{NAME}(?:\[t(?:[-+][0-9]{{1,6}})?\])?)|(?P<sign>\*\*|[-+*/^(),\[\]])|\S"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "\ufeff": " "})
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_CONSTANTS = {"pi": sp.pi, "π": sp.pi, "E": sp.E, "e": sp.E}


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base**exponent, unless SymPy would start on a huge number."""
    if base is sp.E:
        return _exp(exponent)
    if not (base.is_Rational and exponent.is_Integer and abs(exponent) <= limits.MAX_DIGITS):
        limits.check_power(exponent)
    return base**exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    # SymPy turns exp(c*log(b)) into b**c.
    for term in sp.Add.make_args(argument):
        coefficient, rest = term.as_coeff_Mul()
        if rest.func is sp.log:
            limits.check_power(coefficient)
    return sp.exp(argument)


_FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], tuple[int, ...]]] = {
    **{f.__name__.lower(): (f, (1,)) for f in SUPPORTED},
    **{f.__name__: (partial(bessel, f), (2,)) for f in BESSEL},
    "atan2": (sp.atan2, (2,)),
    "exp": (_exp, (1,)),
    "log": (sp.log, (1, 2)),
    "ln": (sp.log, (1,)),
    "log2": (lambda u: sp.log(u, 2), (1,)),
    "log10": (lambda u: sp.log(u, 10), (1,)),
    "log1p": (lambda u: sp.log(1 + u), (1,)),
    "expm1": (lambda u: _exp(u) - 1, (1,)),
    "sigmoid": (lambda u: 1 / (1 + _exp(-u)), (1,)),
    "sqrt": (sp.sqrt, (1,)),
    "cbrt": (lambda u: -sp.cbrt(-u) if u.is_negative else sp.cbrt(u), (1,)),
    "pow": (power, (2,)),
}
_FUNCTIONS |= {f"arc{name[1:]}": entry for name, entry in _FUNCTIONS.items() if re.match("a(?!iry)", name)}

_ABS, _SIGN = KINKS


def _larger(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return (a + b + _ABS(a - b)) / 2


def _smaller(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return (a + b - _ABS(a - b)) / 2


def _clipped(u: sp.Expr, low: sp.Expr = sp.S.NegativeOne, high: sp.Expr = sp.S.One) -> sp.Expr:
    return (low + high + _ABS(u - low) - _ABS(u - high)) / 2


NONSMOOTH: dict[str, tuple[Callable[..., sp.Expr], tuple[int, ...]]] = {
    "abs": (_ABS, (1,)),
    "max": (_larger, (2,)),
    "min": (_smaller, (2,)),
    "relu": (lambda u: _larger(u, sp.S.Zero), (1,)),
    **dict.fromkeys(("sign", "sgn"), (_SIGN, (1,))),
    **dict.fromkeys(("heaviside", "step"), (lambda u: (1 + _SIGN(u)) / 2, (1,))),
    **dict.fromkeys(("clip", "sat"), (_clipped, (1, 3))),
}


def euler_names(text: str, declared: Iterable[str] = ()) -> list[str]:
    """Return which of e and E stand in the text undeclared and not as the base of a power: they may be variables."""
    return sorted(set(re.findall(r"(?<![\w.])[eE](?![\w\[]|\s*(?:\^|\*\*))", text)) - set(declared))


def notes_on(text: object, declared: Iterable[str] = ()) -> list[str]:
    """Return what had to be assumed in reading a formula."""
    texts = [each for each in (text if isinstance(text, list | tuple) else [text]) if isinstance(each, str)]
    return [
        f"{name} is taken as Euler's number, 2.718. If it is a variable, name it in `variables` (--variables)"
        for name in euler_names(", ".join(texts), declared)
    ]


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


def parse(text: str, declared: Iterable[str] = (), kinks: bool = False) -> list[sp.Expr]:
    """Return the outputs written in `text`. A name in `declared` is a symbol, even if it is `e`, `E` or `pi`.

    With `kinks`, the functions of `NONSMOOTH` are read too.
    """
    if len(text) > limits.MAX_CHARACTERS:
        raise InputError(
            f"the formula is too long: {len(text):,} characters, and the limit is {limits.MAX_CHARACTERS:,}. "
            "Simplify it."
        )
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: "^" + run[0].translate(_SUPERSCRIPTS), text.translate(_TYPOGRAPHY))
    text = LAGGED.sub(lambda m: f"{m[1]}[t{m[2]}{int(m[3])}]" if int(m[3] or 0) else f"{m[1]}[t]", text)
    if not text.strip():
        raise InputError("the formula is empty. Write one such as log(2 + x + x^2).")
    return _Parser(text, set(declared), kinks).formula()


class _Parser:
    def __init__(self, text: str, declared: set[str], kinks: bool) -> None:
        self.functions = _FUNCTIONS | NONSMOOTH if kinks else _FUNCTIONS
        self.text = text
        self.declared = declared
        self.tokens = [_Token(match.lastgroup, match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = 0
        self.depth = 0
        self.inspector = limits.Inspector(kinks)

    @property
    def token(self) -> _Token:
        return self.tokens[self.index]

    def take(self, *signs: str) -> str | None:
        if self.token.text not in signs:
            return None
        self.index += 1
        return self.tokens[self.index - 1].text

    def expect(self, sign: str) -> None:
        if self.take(sign) is None:
            raise self.unexpected(repr(sign) if sign else "an operator")

    def unexpected(self, wanted: str) -> InputError:
        kind, text, position = self.token
        if text in ("|", "%", "<", ">", "?", "if"):
            name = {"|": "abs", "%": "mod"}.get(text, "piecewise")
            return InputError(f"{text!r} at character {position + 1}: {refusal(name)}")
        if kind == "end":
            return InputError(f"the formula ends where {wanted} should follow. Complete it.")
        if kind is None:
            remedy = "Use numbers, names, + - * / ^, brackets and functions such as sin(x), with no prefix."
        elif wanted in ("an operator", "')'") and (kind != "sign" or text == "("):
            remedy = "Write a product with *, as in 2*x, and a function with brackets, as in sin(x)."
        else:
            remedy = f"Expected {wanted}."
        near = self.text[max(position - 15, 0) : position + 15]
        return InputError(
            f"cannot read {text[:20]!r} at character {position + 1} of the formula, in {near!r}. {remedy}"
        )

    def checked(self, expression: sp.Expr) -> sp.Expr:
        self.inspector.check([expression])
        return expression

    def formula(self) -> list[sp.Expr]:
        closing = "]" if self.take("[") else ")" if self.is_tuple() and self.take("(") else None
        outputs = self.sums()
        if closing:
            self.expect(closing)
        self.expect("")
        return outputs

    def is_tuple(self) -> bool:
        level = 0
        for token in self.tokens:
            level += (token.text == "(") - (token.text == ")")
            if level == 0 or (level == 1 and token.text == ","):
                return level == 1
        return False

    def sums(self) -> list[sp.Expr]:
        found = [self.sum()]
        while self.take(","):
            found.append(self.sum())
        return found

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return self.checked(sp.Add(*terms))

    def product(self) -> sp.Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factors.append(self.signed() if sign == "*" else self.checked(1 / self.signed()))
        return self.checked(sp.Mul(*factors))

    def signed(self) -> sp.Expr:
        self.depth += 1
        if self.depth > limits.MAX_NESTING + 1:
            raise limits.too_deep()
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if self.take("^", "**"):
            value = self.checked(power(value, self.signed()))
        self.depth -= 1
        return -value if negative else value

    def atom(self) -> sp.Expr:
        kind, text, _ = self.token
        if self.take("("):
            value = self.sum()
            self.expect(")")
            return value
        if kind not in ("number", "name"):
            raise self.unexpected("a number, a name or '('")
        self.index += 1
        if kind == "number":
            return self.checked(_number(text))
        if self.take("("):
            return self.checked(self.call(text))
        if text in self.declared:
            return sp.Symbol(text)
        if text in _FUNCTIONS:
            raise InputError(f"{text} is a function. Give it an argument in brackets, as in {text}(x).")
        if text.lower() in ("nan", "inf", "oo", "zoo", "infinity"):
            raise InputError(f"{text} is not a finite number. Correct that part of the formula.")
        return _CONSTANTS.get(text) or sp.Symbol(text)

    def call(self, name: str) -> sp.Expr:
        if name.lower() not in self.functions:
            close = difflib.get_close_matches(name.lower()[:40], _FUNCTIONS, n=1)
            raise refusal(name) or InputError(
                f"{name[:40]!r} is not a known function. "
                + (f"Did you mean {close[0]}? " if close else f"The functions are: {', '.join(sorted(_FUNCTIONS))}. ")
                + "Write a product with *."
            )
        function, counts = self.functions[name.lower()]
        arguments = self.sums()
        self.expect(")")
        if len(arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{name} takes {wanted} argument{'s' * (wanted != '1')}, and got {len(arguments)}.")
        return function(*arguments)


def _number(text: str) -> sp.Rational:
    digits, _, exponent = text.lower().partition("e")
    if len(digits) > 2 * limits.MAX_DIGITS or len(exponent) > 5:
        raise InputError(f"the number {text[:20]} is too large or too small: the limit is 1e±{limits.MAX_DIGITS}.")
    return sp.Rational(Fraction(text))
