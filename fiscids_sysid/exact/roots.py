"""The solution of an equation as an exact constant."""

from typing import Any

import sympy as sp
from flint import arb, ctx


class Root(sp.AtomicExpr):
    """The one solution of `equation` = 0 that a ball is proved to hold. Like π, it is known to any precision needed."""

    is_number = is_real = is_finite = is_commutative = True

    equation: str
    enclosure: arb

    def __new__(cls, equation: str, enclosure: arb) -> "Root":
        root: Root = super().__new__(cls)
        root.equation, root.enclosure = equation, enclosure
        return root

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.equation, self.enclosure

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.equation, float(self.enclosure)

    def _eval_evalf(self, precision: int) -> sp.Float:
        with ctx.workprec(precision + 10):
            return sp.Float(self.enclosure.mid().str(precision // 3 + 3, radius=False), precision=precision)

    def _sympystr(self, printer: Any) -> str:
        return f"root({float(self.enclosure):.12g})"

    def _latex(self, printer: Any) -> str:
        return rf"\operatorname{{root}}({float(self.enclosure):.12g})"
