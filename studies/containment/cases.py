"""What the containment studies share: their true functions, their options, and how they write results."""

import argparse
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from matplotlib.figure import Figure

from fiscids_sysid import EscapeError, GuardWarning, exact
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.files import write_atomically


@dataclass(frozen=True)
class Case:
    """A true function on a box. `make` gives its exact representation, and is None for a nonsmooth function."""

    name: str
    box: Sequence[tuple[float, float]]
    make: Callable[[], exact.Representation] | None
    centre: Sequence[float]
    closed_form: Callable[..., Any] | None = None

    @cached_property
    def representation(self) -> exact.Representation:
        return self.make()

    def values(self, x: np.ndarray) -> np.ndarray:
        if self.closed_form is None:
            return self.representation.to_model().evaluate(x)
        return np.column_stack(self.closed_form(*x.T))

    def draw(self, rows: int, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(*np.transpose(self.box), (rows, len(self.box)))

    def outside(self, rows: int, reach: float) -> np.ndarray:
        """Return random points of the box made `reach` times as wide, less those of the box itself."""
        middle, half = np.mean(self.box, axis=1), np.ptp(self.box, axis=1) / 2
        unit = np.random.default_rng(1001).uniform(-reach, reach, (rows, len(half)))
        return middle + half * unit[np.abs(unit).max(axis=1) > 1]

    @cached_property
    def test(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.draw(1000, seed=1000)
        return x, self.values(x)

    def error(self, predict: Callable[[np.ndarray], np.ndarray], x: np.ndarray | None = None) -> float:
        """Return the RMS error, by default on the test points, relative to each output's spread on the box."""
        x, y = self.test if x is None else (x, self.values(x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GuardWarning)
            try:
                difference = np.reshape(predict(x), y.shape) - y
            except EscapeError:
                return np.inf
        return float(np.sqrt(np.mean((difference / self.test[1].std(axis=0)) ** 2)))

    def noisy(self, rows: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        x = self.draw(rows, seed)
        white = np.random.default_rng([seed, 1]).standard_normal((rows, self.test[1].shape[1]))
        y = self.values(x) + noise * self.test[1].std(axis=0) * white
        return x, y[:, 0] if y.shape[1] == 1 else y


def formula(name: str, text: str, box: Sequence[tuple[float, float]] = ((-1, 1),)) -> Case:
    given = exact.trivial(text)
    closed_form = sp.lambdify(given.variables, list(given.formula), ["scipy", "numpy"])
    return Case(name, box, lambda: exact.from_expression(text), [0.0] * len(box), closed_form)


def plant(name: str, box: Sequence[tuple[float, float]], smooth: bool = True) -> Case:
    """Return a plant's Euler step, (x, u) ↦ x + h·f(x, u), centred in the middle of the box."""
    known = PLANTS[name]
    n = len(known.x_rest)
    variables = sp.symbols(f"x1:{n + 1} u", real=True)
    rates = known.rhs(variables[:n], variables[n:], sp)
    step = [x + known.sample_time * rate for x, rate in zip(variables, rates, strict=False)]
    centre = [round((low + high) / 2, 6) for low, high in box]
    make = (lambda: exact.from_expression(step, variables, centre)) if smooth else None
    return Case(name.replace("_", " "), box, make, centre, sp.lambdify(variables, step))


GAUSSIAN = formula("Gaussian", "exp(-(x1^2 + x1*x2 + x2^2)/2 + x1 + x2/2)", [(-1.5, 1.5)] * 2)
LOGARITHM = formula("log(2 + x + x²)", "log(2 + x + x^2)")
LEMMA = Case("Lemma 2", [(-0.4, 0.4)] * 2, exact.gallery.transcendental, [0.0, 0.0])
PENDULUM = plant("pendulum", [(-2, 2), (-4, 4), (-8, 8)])
DUFFING = plant("duffing", [(-1.5, 1.5), (-2, 2), (-2, 2)])
CASES = [
    GAUSSIAN,
    LOGARITHM,
    LEMMA,
    PENDULUM,
    DUFFING,
    plant("two_tanks", [(0.4, 1.6), (0.4, 1.6), (0.4, 1.6)]),
    plant("reactor", [(0.06, 0.12), (435, 445), (90, 110)]),
    plant("motor", [(-1, 1), (-0.5, 0.5), (-1, 1)]),
    plant("dead_zone", [(-1, 1), (-1, 1), (-1, 1)], smooth=False),
]


def options(description: str, arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small form that only shows the study runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parsed = parser.parse_args(arguments)
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def grid(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(3.4 * columns, 2.6 * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def write(
    out: Path, name: str, method: str, header: Sequence[str], rows: Sequence, figure: Figure | None = None
) -> None:
    """Write the study's table below its method, and its figure."""

    def line(cells: Sequence) -> str:
        return "| " + " | ".join(f"{cell:.1e}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    source = f"Written by `python -m studies.containment.{name}`, on 2 cores of an AMD EPYC (AVX2)."
    parts = [f"{source} See [the manual](../../../docs/containment.md).", method]
    parts.append("\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)]))
    if figure is not None:
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=80)
        write_atomically(out / f"{name}.png", picture.getvalue())
        parts.append(f"![The table, drawn]({name}.png)")
    write_atomically(out / f"{name}.md", "\n\n".join(parts) + "\n")
    print(parts[2], flush=True)
