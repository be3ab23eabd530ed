"""A system in floating point: its flow, whatever its kind, and the `QModel` of a quadratic one."""

import itertools
import logging
import math
import sys
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from flint import arb, ctx
from numpy.typing import NDArray

from fiscids_sysid.errors import EscapeError, InputError
from fiscids_sysid.exact.expressions import parts
from fiscids_sysid.exact.functions import ball, balls, enclose
from fiscids_sysid.exact.limits import PRECISION
from fiscids_sysid.exact.regularity import Box, show_point
from fiscids_sysid.exact.system import System
from fiscids_sysid.model import QModel, monomials

logger = logging.getLogger(__name__)

Array = NDArray[np.float64]
# A monomial is the sorted numbers of its states, counted from 1.
Polynomial = dict[tuple[int, ...], arb]

_MAX_EVALUATIONS = 6_000
_ACCURATE = 1e-8


def to_floats(constants: Sequence[sp.Expr]) -> Array:
    with ctx.workprec(PRECISION):
        return np.array([float(value) for value in enclose(constants, {})])


def evaluator(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> Callable[[Array], Array]:
    """Return point ↦ values, correct to rounding, and NaN where an expression is not real."""
    ordered = parts(expressions)

    def evaluate(point: Array) -> Array:
        with ctx.workprec(128):
            known = balls(ordered, {symbol: arb(float(value)) for symbol, value in zip(symbols, point, strict=True)})
        return np.array([float(known[expression]) for expression in expressions])

    return evaluate


def end_state(system: System) -> Callable[[Array], Array]:
    """Return x ↦ z(1), by SciPy's DOP853. It is NaN where the flow fails."""
    from scipy.integrate import DOP853

    field = evaluator(list(system.F), system.states)
    centre, z0 = to_floats(system.centre), to_floats(list(system.z0))

    def run(x: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.isfinite(field(z0)).all():
                return np.full_like(z0, np.nan)
            solver = DOP853(lambda _, z: field(z).reshape(len(z), -1) @ (x - centre), 0, z0, 1, rtol=1e-13, atol=1e-15)
            while solver.status == "running" and solver.nfev < _MAX_EVALUATIONS:
                solver.step()
        return solver.y if solver.status == "finished" else np.full_like(z0, np.nan)

    return run


def _polynomials(expressions: Sequence[sp.Expr], states: Mapping[sp.Symbol, Polynomial]) -> list[Polynomial]:
    """Multiply out, with a polynomial in the place of each state."""
    constants: dict[sp.Expr, arb] = {}
    found = dict(states)
    for part in parts(expressions):
        if part in found:
            continue
        terms: Polynomial = {}
        if all(argument in constants for argument in part.args):
            terms[()] = constants[part] = ball(part, constants)
        elif part.is_Add:
            for monomial, value in itertools.chain(*(found[argument].items() for argument in part.args)):
                terms[monomial] = terms.get(monomial, 0) + value
        else:
            terms[()] = arb(1)
            for factor in part.args if part.is_Mul else [part.base] * int(part.exp):
                pairs, terms = itertools.product(terms.items(), found[factor].items()), {}
                for (left, a), (right, b) in pairs:
                    monomial = tuple(sorted(left + right))
                    terms[monomial] = terms.get(monomial, 0) + a * b
        found[part] = terms
    return [found[expression] for expression in expressions]


def _is_nearly_at_rest(row: Sequence[Polynomial], z0: Sequence[arb]) -> bool:
    """Whether a state's first rate is a small difference of large terms, as for tanh(10(x − 2)) at 0."""
    for entry in row:
        terms = [math.prod((z0[i - 1] for i in monomial), start=value) for monomial, value in entry.items()]
        if 0 < abs(sum(terms, arb(0))) < sum(map(abs, terms), arb(0)) / 1000:
            return True
    return False


def _rounded(value: arb) -> float:
    if value.contains(arb(0)) and value.rad() < 1e-100:
        return 0.0
    if not (value.rel_accuracy_bits() > 60 and sys.float_info.min < abs(float(value)) < math.inf):
        raise InputError(
            "a coefficient or initial state of the representation is not a real number within the range of floating "
            "point. Check the parameters, rescale the formula, or choose another centre."
        )
    return float(value)


def quadratic_model(system: System) -> QModel:
    """Round a quadratic system to floats.

    Rounding a start that is next to an equilibrium would lose its distance from it, on which the whole flow depends.
    Such a state is measured from its start instead, which leaves the function as it is.
    """
    N, n = system.F.shape
    position = {tuple(i for i in pair if i): c for c, pair in enumerate(monomials(N))}
    coefficients, affine = np.zeros((n, N, len(position))), np.zeros((len(system.h), N + 1))
    with ctx.workprec(PRECISION):
        z0 = enclose(system.z0, {})
        states: dict[sp.Symbol, Polynomial] = {z: {(i + 1,): arb(1)} for i, z in enumerate(system.states)}
        entries = _polynomials([*system.F, *system.h], states)
        if shifted := [i for i in range(N) if _is_nearly_at_rest(entries[i * n : (i + 1) * n], z0)]:
            for i in shifted:
                states[system.states[i]][()], z0[i] = z0[i], arb(0)
            entries = _polynomials([*system.F, *system.h], states)
        for e, terms in enumerate(entries):
            row = coefficients[e % n, e // n] if e < N * n else affine[e - N * n]
            for monomial, value in terms.items():
                row[position[monomial]] = _rounded(value)
        start, centre = (np.array([_rounded(value) for value in point]) for point in (z0, enclose(system.centre, {})))
    names = tuple(variable.name for variable in system.variables)
    return QModel(coefficients, start, affine[:, 1:], affine[:, 0], centre=centre, regressor_names=names)


def probes(domain: Box, count: int = 48) -> Array:
    """Return corners of the box, where flows are longest, with points on its faces and inside it."""
    low, high = np.array(domain).T
    draw = np.random.default_rng(0)
    if len(domain) <= 5:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=len(domain))))
    else:
        corners = draw.integers(0, 2, (32, len(domain))).astype(float)
    shares = np.vstack([corners, np.clip(draw.uniform(-0.2, 1.2, (count, len(domain))), 0, 1)])
    return np.unique(low * (1 - shares) + high * shares, axis=0)


def refined_on(model: QModel, system: System, domain: Box, formula: Sequence[sp.Expr] | None) -> QModel:
    """Return the model with an integrator that suits the domain, and warn if it misses the formula there."""
    points = probes(domain)
    try:
        model = model.refined(points)
    except EscapeError as error:
        where = show_point(system.variables, points[error.row].tolist())
        raise InputError(
            f"the flow blows up on its way to {where}, which is inside the domain: the function is singular there, "
            "or too steep for floating point. Shrink the domain, or move the centre toward that point."
        ) from error
    if formula is not None:
        evaluate = evaluator(formula, system.variables)
        truth = np.array([evaluate(point) for point in points])
        miss = np.max(np.abs(model.evaluate(points) - truth) / np.maximum(np.abs(truth).max(axis=0), 1e-300))
        if miss > _ACCURATE and truth.any(axis=0).all():
            logger.warning(
                "the representation is exact, but in floating point its flow misses the formula by %.1e of its size on "
                "the domain. Move the centre to where the function changes most.",
                miss,
            )
    return model
