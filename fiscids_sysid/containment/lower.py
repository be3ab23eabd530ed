"""The best lower bound on N that can be proved: from independent outputs, from curvature, and by the rank test."""

import itertools
import math
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, ctx

from fiscids_sysid.containment.rank import BALL_BITS, RankTest, rank_tests
from fiscids_sysid.containment.rings import Balls, NoClaim
from fiscids_sysid.containment.series import Germ, Series


@dataclass(frozen=True)
class Exclusion:
    """A proof that the function is in no Q_N with N ≤ `n_states`."""

    n_states: int
    reason: str


@dataclass(frozen=True)
class LowerBound:
    """The proofs that were found, weakest first, and what stopped the next one."""

    exclusions: tuple[Exclusion, ...]
    obstacle: str
    finished: bool = True

    @property
    def value(self) -> int:
        return self.exclusions[-1].n_states + 1 if self.exclusions else 0


def lower_bound(germ: Germ, *, enough: float = math.inf, deadline: float = math.inf) -> LowerBound:
    """Raise the bound until it is `enough`, no test succeeds, or `time.monotonic()` passes `deadline`."""
    with ctx.workprec(BALL_BITS[0]):
        outputs = _independent_outputs(germ)
        curved = _curved_directions(germ, outputs)
    found = []
    if outputs:
        reason = f"its {len(outputs)} outputs are affinely independent" if outputs[1:] else "it is not constant"
        found.append(Exclusion(len(outputs) - 1, reason))
    if curved:
        where = "one direction" if curved == 1 else f"{curved} independent directions"
        found.append(Exclusion(len(outputs) + curved - 1, f"it is level but curved one way in {where} at the centre"))
    for n_states in itertools.count(len(outputs) + curved):
        if n_states >= enough:
            break
        proof = _exclude(germ, n_states, outputs, deadline)
        if not isinstance(proof, Exclusion):
            return LowerBound(tuple(found), *proof)
        found.append(proof)
    return LowerBound(tuple(found), "")


def _exclude(germ: Germ, n_states: int, outputs: Sequence[int], deadline: float) -> Exclusion | tuple[str, bool]:
    """Return a proof, or else the obstacle and whether every test was run."""
    obstacle = "the rank test does not reach this N" if outputs else "no output is proved to vary"
    for test in rank_tests(n_states, outputs):
        for direction in _rays(germ.n_variables, 2 if test.n_monomials > 500 else 3):
            if time.monotonic() > deadline:
                return "the time budget ran out", False
            try:
                arithmetic = test.run(germ, direction)
            except NoClaim as reason:
                obstacle = f"the rank test cannot be made rigorous: {reason}"
                break
            if arithmetic:
                return Exclusion(n_states, _describe(test, germ, direction, arithmetic))
            obstacle = "the rank test found no proof"
    return obstacle, True


def _describe(test: RankTest, germ: Germ, direction: Sequence[int], arithmetic: str) -> str:
    outputs = ", ".join(str(output + 1) for output in test.outputs)
    which = f" of output{'s' if test.outputs[1:] else ''} {outputs}" if germ.n_outputs > 1 else ""
    ray = f" along {tuple(direction)}" if germ.n_variables > 1 else ""
    return f"rank test: {test.n_monomials} monomials{which} are independent{ray}, {arithmetic}"


def _rays(n_variables: int, count: int) -> list[tuple[int, ...]]:
    """Return seeded random directions. Those on which a test fails needlessly are the zeros of a polynomial."""
    if n_variables == 1:
        return [(1,)]
    draw = random.Random(0)
    return [tuple(draw.choice((-1, 1)) * draw.randrange(1, 100) for _ in range(n_variables)) for _ in range(count)]


def _independent_outputs(germ: Germ) -> list[int]:
    """Return outputs that, with the constant 1, are proved linearly independent. h must have at least that rank."""
    rays = _rays(germ.n_variables, germ.n_outputs + 1)
    for length in (germ.n_outputs + 8, germ.n_outputs + 128):
        series = Series(Balls(), length)
        chosen: dict[int, object] = {}
        for output in range(germ.n_outputs):
            try:
                pieces = [germ.along(series, ray, [output])[0].left_shift(k * length) for k, ray in enumerate(rays)]
            except NoClaim:
                continue
            joined = sum(pieces[1:], pieces[0])
            if series.ring.independent([*chosen.values(), joined], length * len(rays)):
                chosen[output] = joined
        if chosen:
            break
    return list(chosen)


def _curved_directions(germ: Germ, outputs: Sequence[int]) -> int:
    """Return a proved dimension d of a subspace on which the Jacobian J is 0 and an output's Hessian is definite.

    The flow stands still where F(z0)ξ = 0, so φ is constant on that kernel, which therefore lies in J's kernel and
    meets the subspace only at 0: rank F(z0) ≥ rank J + d. As J = h′·F(z0), Sylvester's inequality gives
    N ≥ rank h′ + d. The bordered matrix [[H, Jᵀ], [J, 0]] has d + rank J eigenvalues of one sign.
    """
    n, series = germ.n_variables, Series(Balls(), 3)
    if not outputs:
        return 0
    terms = {
        (i, j): germ.along(series, [int(k in (i, j)) for k in range(n)], outputs)
        for i, j in itertools.combinations_with_replacement(range(n), 2)
    }
    jacobian = [[terms[i, i][k][1] for i in range(n)] for k in range(len(outputs))]
    nonzero = np.array([[not entry.is_zero() for entry in row] for row in jacobian])
    most_rank = int(min(nonzero.any(axis=0).sum(), nonzero.any(axis=1).sum()))
    best = 0
    for k in range(len(outputs)):
        bordered = arb_mat(n + len(outputs), n + len(outputs))
        for (i, j), along in terms.items():
            second = 2 * along[k][2] if i == j else along[k][2] - terms[i, i][k][2] - terms[j, j][k][2]
            bordered[i, j] = bordered[j, i] = second
        for row, column in np.ndindex(nonzero.shape):
            bordered[n + row, column] = bordered[column, n + row] = jacobian[row][column]
        best = max(best, _positive_eigenvalues(bordered) - most_rank, _positive_eigenvalues(-bordered) - most_rank)
    return best


def _positive_eigenvalues(matrix: arb_mat) -> int:
    """Return a proved lower bound: floats propose a subspace, and Gershgorin's discs show it positive definite."""
    middle = np.array(matrix.tolist(), dtype=float)
    if not np.isfinite(middle).all():
        return 0
    values, vectors = np.linalg.eigh(middle)
    keep = values > 1e-12 * np.abs(values).max()
    if not keep.any():
        return 0
    basis = arb_mat((vectors[:, keep] / np.sqrt(values[keep])).tolist())
    rows = (basis.transpose() * matrix * basis).tolist()
    proved = all(row[k] > sum((abs(entry) for entry in row[:k] + row[k + 1 :]), arb(0)) for k, row in enumerate(rows))
    return len(rows) if proved else 0
