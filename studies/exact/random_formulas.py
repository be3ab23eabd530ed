"""Do representations of random nested formulas match mpmath?

Each seed draws a formula in up to three variables, nested up to four deep, from every supported family. A draw with a
singularity in the box [−0.5, 0.5]ⁿ, or with a value past 1e4 at a test point, is drawn again.
"""

import argparse
import random
from pathlib import Path

import mpmath
import numpy as np
import sympy as sp

from fiscids_sysid import InputError, exact
from fiscids_sysid.files import write_atomically

HALF = sp.Rational(1, 2)
ENTIRE = [sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.airyai, sp.airybi, sp.sech]
SHIFTED = [
    lambda u: sp.log(2 + u),
    lambda u: sp.sqrt(3 + u),
    lambda u: (2 + u) ** sp.Rational(-7, 10),
    lambda u: 1 / (2 + u),
    lambda u: sp.tan(u / 2),
    lambda u: sp.asin(u / 3),
    lambda u: sp.acos(u / 3),
    lambda u: sp.atanh(u / 3),
    lambda u: sp.acosh(3 + u),
    lambda u: sp.LambertW(1 + u),
    lambda u: sp.besselj(0, 3 + u),
    lambda u: sp.bessely(1, 3 + u),
    lambda u: sp.besseli(2, 2 + u),
    lambda u: sp.besselk(HALF / 2, 3 + u),
    lambda u: u**2,
    lambda u: u**3,
    lambda u: 2**u,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + a) ** b,
]


def draw_formula(draw, variables, depth):
    if depth == 0:
        return draw.choice([1, 1, -1, 2, HALF]) * draw.choice(variables) + draw.choice([0, 0, 0, 1, -HALF])
    if draw.random() < 0.6:
        return draw.choice(ENTIRE + SHIFTED)(draw_formula(draw, variables, depth - 1))
    return draw.choice(BINARY)(*(draw_formula(draw, variables, d) for d in (depth - 1, draw.randrange(depth))))


def trial(seed, time_budget):
    draw = random.Random(seed)
    variables = sp.symbols("x y w")[: 1 + seed % 3]
    points = np.random.default_rng(seed).uniform(-0.5, 0.5, (8, len(variables)))
    while True:
        formula = draw_formula(draw, variables, draw.randint(2, 4))
        try:
            exact.trivial(formula, variables, domain=(-0.5, 0.5))
        except InputError:
            continue
        with mpmath.workdps(30):
            reference = sp.lambdify(variables, formula, "mpmath")
            truth = np.array([float(mpmath.re(reference(*map(mpmath.mpf, point)))) for point in points])
        if formula.free_symbols and np.abs(truth).max() < 1e4:
            break
    rep = exact.from_expression(formula, variables, time_budget=time_budget)
    error = np.abs(rep.to_model()(points) - truth).max() / np.abs(truth).max()
    return rep.n_states, rep.search.finished, rep.verify().proved, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="15 formulas in place of 200")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    count, budget = (15, 0.1) if options.quick else (200, 0.3)
    states, finished, proved, errors = np.array([trial(seed, budget) for seed in range(count)]).T
    rows = {
        "Formulas": count,
        "Within 1e-9 of mpmath, relative to the largest value at 8 points": int((errors <= 1e-9).sum()),
        "Largest error": f"{errors.max():.1e}",
        "Median error": f"{np.median(errors):.1e}",
        "Proved symbolically": int(proved.sum()),
        f"Searches that finished within {budget} CPU seconds": int(finished.sum()),
        "Median N": f"{np.median(states):g}",
        "Largest N": int(states.max()),
    }
    lines = ["| Random nested formulas | |", "|---|---|", *(f"| {name} | {value} |" for name, value in rows.items())]
    options.out.mkdir(parents=True, exist_ok=True)
    write_atomically(options.out / "random_formulas.md", "\n".join(lines) + "\n")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
