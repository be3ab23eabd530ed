"""On data from under a controller, does a default fit find the plant, or else say that it cannot?"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from fiscids_sysid import QNARX, DataWarning, InputError, QAuto, control
from fiscids_sysid.assess.experiment import diagnose
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.files import write_atomically

ROWS = 800
TOLERANCE = 0.2
ESTIMATORS = {"QNARX": QNARX, "QAuto": QAuto}
# The set point's moves in a record. The seeds take these in turn.
MOVES = (0, 2, 20, 40, 0)
METHOD = f"""Written by `python -m studies.accuracy.closed_loop`. See [the manual](../../../docs/experiments.md).

Each seed draws a linear plant of order 1 or 2, with a gain of either sign and up to one sample of dead time. Every
third is unstable. A PI or PD law that keeps the loop stable runs it for {ROWS} rows, with white noise on the sensor and
a coloured load on the input. The set point stays, moves twice, or moves 20 or 40 times (rich).

A default fit is **right** if its steady gain, or its dominant pole as a rate (the logarithm of its size), is within
{TOLERANCE:.0%} of the plant's. It **warned** if it said that the data cannot identify the plant. **Silent** is neither.
"""


def draw(seed):
    """Return a plant and a controller as (numerator, denominator) in 1/z, with every pole of their loop inside 0.98."""
    rng = np.random.default_rng([seed, 0])
    while True:
        first = rng.uniform(1.02, 1.2) if seed % 3 == 2 else rng.uniform(0.7, 0.97)
        a = np.poly([first, rng.uniform(0.2, 0.65)][: rng.integers(1, 3)])
        gain = rng.choice([-1, 1]) * np.exp(rng.uniform(-1, 1.5))
        b = np.append(np.zeros(rng.integers(1, 3)), gain * abs(a.sum()))
        kp, extra = np.exp(rng.uniform(-1, 1.5)) / gain, np.exp(rng.uniform(-1, 1))
        law = (kp * np.array([1 + extra / 15, -1]), [1, -1]) if seed % 2 else (kp * np.array([1 + extra, -extra]), [1])
        loop = np.polynomial.polynomial.polyadd(np.convolve(a, law[1]), np.convolve(b, law[0]))
        if np.abs(np.roots(loop)).max() < 0.98:
            return (b, a), law, loop


def record(seed, moves):
    ((b, a), (s, r), loop), rng = draw(seed), np.random.default_rng([seed, 1])
    wanted = np.repeat(rng.uniform(-1, 1, moves + 1), ROWS // (moves + 1) + 1)[:ROWS] * (moves > 0)
    noise, size = rng.normal(size=(2, ROWS)), np.exp(rng.uniform(np.log(0.003), np.log(0.03), 2))
    sensor, load = size[0] * noise[0], size[1] * lfilter([0.5], [1, -0.7], noise[1]) * abs(a.sum() / b.sum())
    y = sum(
        lfilter(np.convolve(*top), loop, each) for top, each in [((b, s), wanted), ((b, r), load), ((a, r), sensor)]
    )
    return 50 + lfilter(s, r, wanted - y), 30 + y


def errors(fit, seed, y):
    """Return the relative errors of the gain and of the dominant pole's rate."""
    (b, a), _, _ = draw(seed)
    try:
        point = control.equilibrium(fit, y=float(np.median(y)))
    except InputError:
        return np.inf, np.inf
    A, B, C, D = control.linearise(fit, point)
    gain = (C @ np.linalg.lstsq(np.eye(len(A)) - A, B)[0] + D).item()
    rates = [np.log(max(np.abs(poles).max(), 1e-9)) for poles in (point.poles, np.roots(a))]
    return abs(gain * a.sum() / b.sum() - 1), abs(rates[0] / rates[1] - 1)


def outcome(estimator, seed):
    moves = MOVES[seed % len(MOVES)]
    u, y = record(seed, moves)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        fit = estimator(n_jobs=1).fit(u, y)
    found, kinds = errors(fit, seed, y), [finding.kind for finding in fit.diagnosis_.findings]
    print(estimator.__name__, seed, moves, "gain off by {:.0%}, pole by {:.0%}".format(*found), kinds, flush=True)
    label = {0: "none", 2: "two"}.get(moves, "rich")
    return label, min(found) <= TOLERANCE, max(found) <= TOLERANCE, "not identifiable" in kinds


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small form that only shows the study runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["QAuto"])
    chosen = parser.parse_args(arguments)
    lines = [
        "| Estimator | Set point's moves | Plants | Right | Gain and pole both right | Warned | Silent |",
        "|---" * 7 + "|",
    ]
    for estimator in map(ESTIMATORS.__getitem__, chosen.estimators):
        found = [outcome(estimator, seed) for seed in ([1] if chosen.quick else range(50))]
        for moves in ("none", "two", "rich", "all"):
            right, both, warned = (
                np.array([each[1:] for each in found if moves in (each[0], "all")], bool).reshape(-1, 3).T
            )
            counts = len(right), right.sum(), both.sum(), warned.sum(), (~right & ~warned).sum()
            lines.append(f"| {estimator.__name__} | {moves} | {' | '.join(map(str, counts))} |")
    runs = [plant.record(ROWS, 0.01, seed) for plant in PLANTS.values() for seed in range(1 if chosen.quick else 5)]
    alarms = sum(bool(diagnose([(run.u, run.y)]).findings) for run in runs)
    closing = f"Of {len(runs)} open-loop records of `data.plants`, with 1% noise, {alarms} gave a warning of any kind."
    chosen.out.mkdir(parents=True, exist_ok=True)
    write_atomically(chosen.out / "closed_loop.md", "\n".join([METHOD, *lines, "", closing, ""]))
    print(*lines, closing, sep="\n")


if __name__ == "__main__":
    main()
