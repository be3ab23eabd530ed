"""A user's formula, variables, centre and domain, read and checked."""

import functools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact import limits
from fiscids_sysid.exact.expressions import brief, parts, substitute, symbols_in, transform
from fiscids_sysid.exact.functions import BESSEL
from fiscids_sysid.exact.parsing import NAME, NONSMOOTH, parse
from fiscids_sysid.exact.regularity import Box, check_centre, check_domain, middle, propose, show_point

_VARIABLE = rf"{NAME}(?:\[t(?:-[0-9]+)?\])?"


@dataclass(frozen=True)
class Formula:
    """Outputs with exact constants, analytic at the centre and free of singularities on the domain, if one is given."""

    outputs: tuple[sp.Expr, ...]
    variables: tuple[sp.Symbol, ...]
    centre: tuple[sp.Expr, ...]
    domain: Box | None = None

    def __post_init__(self) -> None:
        limits.check_formula(self.outputs)
        for part in parts(self.outputs):
            if part.func in BESSEL and not symbols_in(part.args[:1]).isdisjoint(self.variables):
                raise InputError(f"the order of {brief(part)} depends on a variable. It must be a constant.")
        if symbols_in(self.centre) & set(self.variables):
            raise InputError("the centre depends on a variable. Give a number for each variable.")
        if self.domain is not None:
            check_inside(self.variables, self.centre, self.domain)
        check_centre(self.outputs, self.variables, self.centre, self.domain)
        if self.domain is not None:
            check_domain(self.outputs, self.variables, self.domain)


def check_inside(variables: Sequence[sp.Symbol], centre: Sequence[sp.Expr], domain: Box) -> None:
    for value, (low, high) in zip(centre, domain, strict=True):
        if value.is_number and not low <= float(value) <= high:
            raise InputError(
                f"the centre {show_point(variables, centre)} lies outside the domain, so the domain is not "
                f"star-shaped at it. Choose a centre inside, such as {propose(middle(domain))}."
            )


def read_formula(
    expression: Any,
    variables: Any = None,
    centre: Any = None,
    domain: Any = None,
    parameters: Mapping[Any, Any] | None = None,
) -> Formula:
    """Return the checked formula for the arguments of `from_expression`."""
    return Formula(*read_parts(expression, variables, centre, domain, parameters))


def read_parts(
    expression: Any, variables: Any, centre: Any, domain: Any, parameters: Mapping[Any, Any] | None, kinks: bool = False
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Symbol, ...], tuple[sp.Expr, ...], Box | None]:
    """Return the outputs, variables, centre and domain, which are not yet checked for singularities."""
    named = None if variables is None else read_symbols(variables)
    values = read_parameters(parameters)
    outputs = read_expressions(expression, [*(named or ()), *map(sp.Symbol, values)], kinks)
    outputs = substitute(outputs, match_parameters(outputs, values, named or ()))
    found = {symbol.name: symbol for symbol in symbols_in(outputs)}
    if named is None:
        named = tuple(found[name] for name in sorted(found, key=natural_order)) or (sp.Symbol("x"),)
    elif found and found.keys().isdisjoint(symbol.name for symbol in named):
        raise InputError(
            f"the formula has none of the variables {', '.join(map(str, named))}. "
            f"Its symbols are: {', '.join(sorted(found))}. Name the variables among those."
        )
    named = tuple(found.get(symbol.name, symbol) for symbol in named)
    if len(named) > limits.MAX_VARIABLES:
        raise InputError(f"the formula has {len(named)} variables, and the limit is {limits.MAX_VARIABLES}.")
    point = read_centre(centre, named)
    return tuple(real_roots(outputs, named, point)), named, point, read_domain(domain, named)


def natural_order(name: str) -> list[Any]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split("([0-9]{1,9})", name))]


def _items(value: Any) -> list[Any]:
    """Return the entries of a sequence, array or matrix, or a list of one for anything else."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    is_many = isinstance(value, Iterable | sp.MatrixBase) and not isinstance(value, str | bytes | Mapping)
    return list(value) if is_many else [value]


def read_symbols(names: Any) -> tuple[sp.Symbol, ...]:
    if isinstance(names, set | frozenset) and len(names) > 1:
        raise InputError("a set of symbols has no order. Give them as a list.")
    entries = names.replace(",", " ").split() if isinstance(names, str) else _items(names)
    for entry in entries:
        if not (isinstance(entry, sp.Symbol) or (isinstance(entry, str) and re.fullmatch(_VARIABLE, entry))):
            raise InputError(f"{entry!r} is not a name. Give names such as 'x' or 'x1', or SymPy symbols.")
    symbols = tuple(entry if isinstance(entry, sp.Symbol) else sp.Symbol(entry) for entry in entries)
    if not symbols or len({symbol.name for symbol in symbols}) < len(symbols):
        raise InputError(f"the names {list(map(str, symbols))} must be distinct, and at least one. Give each once.")
    return symbols


def read_expressions(expression: Any, declared: Sequence[sp.Symbol] = (), kinks: bool = False) -> list[sp.Expr]:
    """Return exact SymPy expressions for text, numbers, SymPy objects, or a sequence of those.

    A float stands for the decimal that it prints as. Symbols of one name are one symbol.
    """
    outputs: list[sp.Expr] = []
    for entry in _items(expression):
        if isinstance(entry, str):
            outputs += parse(entry, [symbol.name for symbol in declared], kinks)
        elif isinstance(entry, sp.Expr) and not entry.is_Matrix:
            outputs.append(entry)
        elif isinstance(entry, numbers.Real) and not isinstance(entry, bool):
            outputs.append(sp.Rational(entry) if isinstance(entry, numbers.Rational) else sp.Float(float(entry)))
        else:
            raise InputError(
                f"expected a formula and got {type(entry).__name__}. Give text, a SymPy expression, or a list of them."
            )
    if not outputs:
        raise InputError("the formula has no outputs. Give at least one.")
    if kinks:
        outputs = transform(outputs, _in_kinks)
    limits.check_names(outputs, kinks)
    by_name = {symbol.name: symbol for symbol in declared if symbol != sp.Symbol(symbol.name)}

    def exact(part: sp.Expr) -> sp.Expr:
        if part.is_Symbol:
            return by_name.setdefault(part.name, part)
        if part.is_Float and not (part.is_zero or 1e-300 < abs(float(part)) < 1e300):
            raise InputError(f"the number {part} is too large or too small: the limit is 1e±{limits.MAX_DIGITS}.")
        return sp.Rational(repr(float(part))) if part.is_Float else part

    outputs = transform(outputs, exact)
    limits.Inspector(kinks).check(outputs)
    return outputs


def _in_kinks(part: sp.Expr) -> sp.Expr:
    """Write SymPy's Abs, Max and their like as the text of those names is read."""
    function, counts = NONSMOOTH.get(type(part).__name__.lower(), (None, ()))
    if function is None:
        return part
    return functools.reduce(function, part.args) if counts == (2,) else function(part.args[0])


def real_roots(outputs: Sequence[sp.Expr], variables: Sequence[sp.Symbol], centre: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Write each cube root of what is negative at the centre as the real one."""
    point = dict(zip(variables, centre, strict=True))

    def rule(part: sp.Expr) -> sp.Expr:
        is_root = part.is_Pow and part.exp.is_Rational and part.exp.q == 3
        if is_root and substitute([part.base], point)[0].is_negative:
            return (-1) ** (part.exp.p % 2) * (-part.base) ** part.exp
        return part

    return transform(outputs, rule)


def read_matrix(entries: Any, n_rows: int, declared: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """Read a matrix or a list of rows. A flat list is one column, or one row if only one is wanted."""
    listed = entries.tolist() if isinstance(entries, np.ndarray | sp.MatrixBase) else _items(entries)
    rows = [read_expressions(row, declared) for row in listed]
    if n_rows == 1 and all(len(row) == 1 for row in rows):
        rows = [[row[0] for row in rows]]
    if len({len(row) for row in rows}) != 1:
        raise InputError("the rows of F differ in length. Give each an entry for every variable.")
    return sp.ImmutableMatrix(rows)


def read_parameters(parameters: Mapping[Any, Any] | None) -> dict[str, sp.Expr]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError("`parameters` must map names to numbers, as in {'a': 2}.")
    return {str(name): _read_number(value, f"the parameter {name}") for name, value in parameters.items()}


def _read_number(value: Any, role: str) -> sp.Expr:
    try:
        found = read_expressions(value)
    except InputError as error:
        raise InputError(f"{role} must be a finite number: {error}") from error
    if len(found) != 1 or found[0].free_symbols:
        raise InputError(f"{role} must be one number, and is {value!r}.")
    return found[0]


def match_parameters(
    outputs: Sequence[sp.Expr], values: Mapping[str, sp.Expr], reserved: Sequence[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    """Return the values by symbol, checked for use in the outputs. Any symbol not `reserved` is a parameter."""
    names = {symbol.name for symbol in reserved}
    free = {symbol.name: symbol for symbol in symbols_in(outputs) if symbol.name not in names}
    if unknown := sorted(values.keys() - free.keys()):
        raise InputError(
            f"{', '.join(unknown)} is not a parameter here. The parameters are: {', '.join(sorted(free)) or 'none'}."
        )
    matched = {free[name]: value for name, value in values.items()}
    for part in parts(outputs):
        if part.is_Pow and not symbols_in([part.exp]).isdisjoint(matched):
            limits.check_power(*substitute([part.exp], matched))
    return matched


def _by_variable(value: Mapping[Any, Any], variables: Sequence[sp.Symbol], role: str) -> dict[str, Any]:
    entries = {str(name): entry for name, entry in value.items()}
    if unknown := sorted(entries.keys() - {variable.name for variable in variables}):
        raise InputError(
            f"the {role} names {', '.join(unknown)}, but the variables are {', '.join(map(str, variables))}."
        )
    return entries


def read_centre(centre: Any, variables: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    if centre is None:
        return (sp.S.Zero,) * len(variables)
    if isinstance(centre, Mapping):
        entries = _by_variable(centre, variables, "centre")
        centre = [entries.get(variable.name, 0) for variable in variables]
    try:
        point = read_expressions(centre)
    except InputError as error:
        raise InputError(f"cannot read the centre, which needs a finite number for each variable: {error}") from error
    if len(point) != len(variables):
        raise InputError(
            f"the centre has {len(point)} entries for the {len(variables)} variables "
            f"{', '.join(map(str, variables))}. Give one for each."
        )
    return tuple(point)


def read_domain(domain: Any, variables: Sequence[sp.Symbol]) -> Box | None:
    """Read one (low, high) for all variables, a pair for each, or a mapping from names to pairs."""
    if domain is None:
        return None
    if isinstance(domain, Mapping):
        entries = _by_variable(domain, variables, "domain")
        domain = [entries.get(variable.name, ()) for variable in variables]
    sides = [_items(side) for side in _items(domain.tolist() if isinstance(domain, np.ndarray) else domain)]
    if len(sides) == 2 and all(len(side) == 1 for side in sides):
        sides = [sides[0] + sides[1]]
    if len(sides) == 1:
        sides *= len(variables)
    if len(sides) != len(variables) or any(len(side) != 2 for side in sides):
        raise InputError(f"the domain needs one (low, high) pair for each of {', '.join(map(str, variables))}.")
    role = "each end of the domain"
    box = tuple((float(_read_number(low, role)), float(_read_number(high, role))) for low, high in sides)
    for variable, (low, high) in zip(variables, box, strict=True):
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"the domain of {variable} is {low:g} to {high:g}. Give the lower end first, then a higher."
            )
    return box
