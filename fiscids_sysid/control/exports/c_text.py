"""Write the loops of `model.flow.loops`, and CasADi's instructions, as C."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

Table = tuple[str, str, int, str]
FORMS = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2.0 * {}",
    ca.OP_INV: "1.0 / {}",
    ca.OP_ASSIGN: "{}",
    ca.OP_LT: "{} < {}",
    ca.OP_LE: "{} <= {}",
    ca.OP_EQ: "{} == {}",
    ca.OP_NE: "{} != {}",
    ca.OP_NOT: "{} == 0.0",
    ca.OP_AND: "{} != 0.0 && {} != 0.0",
    ca.OP_OR: "{} != 0.0 || {} != 0.0",
    ca.OP_IF_ELSE_ZERO: "{} != 0.0 ? {} : 0.0",
    ca.OP_SIGN: "{0} < 0.0 ? -1.0 : {0} > 0.0 ? 1.0 : {0}",
    ca.OP_CONSTPOW: "pow({}, {})",
}
_UNARY = "sqrt fabs exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf floor ceil"
_BINARY = "fmin fmax copysign pow atan2 hypot fmod"
FORMS |= {getattr(ca, f"OP_{name.upper()}"): name + "({})" for name in _UNARY.split()}
FORMS |= {getattr(ca, f"OP_{name.upper()}"): name + "({}, {})" for name in _BINARY.split()}


def literal(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL").replace("nan", "NAN")


def _table(kind: str, name: str, items: list[str]) -> Table:
    items = items or ["0"]  # C has no empty arrays
    lines = textwrap.fill(
        ", ".join(items), 116, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
    )
    return kind, name, len(items), lines


def indices(name: str, values: Any) -> Table:
    return _table("int", name, [str(value) for value in values])


def vector(name: str, values: Any) -> Table:
    """Return a table of reals. A matrix is stored by rows."""
    return _table("double", name, [*map(literal, np.ravel(values))])


def _operator(sign: str, rank: int, swapped: bool = False) -> Any:
    def operator(self: "Text", other: Any) -> "Text":
        a, b = (other, self) if swapped else (self, other)
        left = f"({a})" if getattr(a, "rank", 3) < rank else a
        right = f"({b})" if getattr(b, "rank", 3) <= rank else b
        return Text(self.writer, f"{left} {sign} {right}", rank)

    return operator


class Text:
    """An expression. `rank` is how tightly it binds."""

    def __init__(self, writer: "CWriter", text: str, rank: int = 3) -> None:
        self.writer, self.text, self.rank = writer, text, rank

    def __str__(self) -> str:
        return self.text

    __add__, __sub__, __mul__ = _operator("+", 1), _operator("-", 1), _operator("*", 2)
    __radd__, __truediv__, __rtruediv__ = _operator("+", 1, True), _operator("/", 2), _operator("/", 2, True)

    def __getitem__(self, index: Any) -> "Text":
        return Text(self.writer, f"{self}[{index}]")

    def __setitem__(self, index: Any, value: Any) -> None:
        self[index].value = value

    @property
    def value(self) -> "Text":
        return self

    @value.setter
    def value(self, value: Any) -> None:
        self.writer.line(f"{self} = {value};")


class CWriter:
    """Collects the lines of one function's body, and the `functions` that it calls."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.functions: dict[str, str] = {}
        self._depth = 1

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    @contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self.line(head + " {")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    def range(self, first: Any, end: Any) -> Iterator[Text]:
        i = "ijklmn"[self._depth - 1]
        with self._block(f"for (long {i} = {first}; {i} < {end}; {i}++)"):
            yield Text(self, i)

    across = range

    def variable(self, first: Any) -> Text:
        self.line(f"double {(name := f'v{len(self.lines)}')} = {first};")
        return Text(self, name)

    def outside(self, value: Text, low: Text, high: Text) -> Any:
        return self._block(f"if (!({value} >= {low} && {value} <= {high}))")

    def call(self, function: ca.Function, *arguments: Any) -> list[Text]:
        self.functions[function.name()], results = _defined(function), Text(self, f"r{len(self.lines)}")
        self.line(f"double {results[function.n_out()]};")
        self.line(f"{function.name()}({', '.join(map(str, arguments))}, {results});")
        return [results[k] for k in range(function.n_out())]


def _defined(function: ca.Function) -> str:
    """Return the definition of a CasADi function of scalars."""
    names = function.name_in()
    lines = [f"static void {function.name()}({', '.join(f'double {name}' for name in names)}, double *results) {{"]
    work: dict[int, str] = {}
    for k in range(function.n_instructions()):
        operation, inputs = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[0]
        if operation == ca.OP_OUTPUT:
            lines.append(f"    results[{target}] = {work[inputs[0]]};")
        elif operation == ca.OP_INPUT:
            work[target] = names[inputs[0]]
        elif operation == ca.OP_CONST:
            work[target] = f"({literal(function.instruction_constant(k))})"
        else:
            lines.append(f"    const double v{k} = {FORMS[operation].format(*(work[slot] for slot in inputs))};")
            work[target] = f"v{k}"
    return "\n".join([*lines, "}"])
