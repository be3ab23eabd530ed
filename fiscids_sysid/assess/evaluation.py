"""What a model did on a record: a value that prints, plots and tabulates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fiscids_sysid.assess import plots
from fiscids_sysid.assess.scores import CorrelationTest, Scores
from fiscids_sysid.assess.tables import html_table, number, percent, text_table
from fiscids_sysid.drawing import panels
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array

ONE_STEP, FREE_RUN, STATIC = "one-step", "free-run", "static"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A model's predictions on measured rows, with their scores and residual tests.

    `scores` is keyed by task: "one-step" and "free-run", or "static". Arrays have a row a sample and a column a
    channel; several experiments stand one after another, with a row of NaN between them. Only the rows where `scored`
    is true count: neither a gap nor the `warm_up` rows that follow it.
    """

    inputs: Array
    measured: Array
    scored: NDArray[np.bool_]
    scores: Mapping[str, Scores]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    tests: tuple[CorrelationTest, ...] = ()
    warm_up: int = 0
    level: float = 0.95
    sample_time: float | None = None

    def __post_init__(self) -> None:
        shapes = {self.measured.shape, *(scores.predicted.shape for scores in self.scores.values())}
        if not self.scores or shapes != {(len(self.scored), len(self.output_names))}:
            raise InputError(
                "an evaluation needs measurements and predictions with a row a sample and a column a name."
            )

    @property
    def one_step(self) -> Scores:
        """The scores of predictions from the measured past."""
        return self.scores[ONE_STEP]

    @property
    def free_run(self) -> Scores:
        """The scores of the simulation, which sees no measured output after its warm-up."""
        return self.scores[FREE_RUN]

    @property
    def n_rows(self) -> int:
        """How many rows were scored."""
        return int(self.scored.sum())

    @property
    def time(self) -> Array:
        """Each row's time from the first: in seconds, or in samples where the sample time is unknown."""
        return np.arange(len(self.measured)) * (self.sample_time or 1.0)

    @property
    def table(self) -> pd.DataFrame:
        """The scores, indexed by output and task. The linear model's columns start with "linear_"."""
        return pd.DataFrame.from_dict(
            {(name, task): row for name, task, row in self._entries()}, orient="index"
        ).rename_axis(["output", "task"])

    def plot(self, ax: Any = None) -> list[Any]:
        """Draw each output as measured and as simulated, beside the linear model. `ax` holds axes for each output.

        A static model's predictions are drawn against the measurements.
        """
        static, scores = STATIC in self.scores, list(self.scores.values())[-1]
        axes = panels(ax, len(self.output_names), sharex=not static)
        for k, (one, name) in enumerate(zip(axes, self.output_names, strict=True)):
            if static:
                plots.draw_scatter(one, self.measured, scores, k, None)
                plots.label(one, f"measured {name}", "predicted", legend=k == 0)
            else:
                plots.draw_signals(one, self.time, self.measured, scores, k, slice(None), None)
                along = "time (s)" if self.sample_time else "sample"
                plots.label(one, along if one is axes[-1] else None, name, legend=k == 0)
        return axes

    def plot_residuals(self, ax: Any = None, task: str = ONE_STEP) -> list[Any]:
        """Draw the correlation tests of one task's residuals. `ax` holds axes for each of those tests."""
        if task not in (ONE_STEP, FREE_RUN):
            raise InputError(f"task must be {ONE_STEP!r} or {FREE_RUN!r}, not {task!r}.")
        return plots.plot_tests([test for test in self.tests if test.task == task], ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the scores and the tests' verdicts as plain JSON values. What is not finite becomes None."""
        scores: dict[str, dict[str, Any]] = {}
        for name, task, row in self._entries():
            plain = {key: value if np.isfinite(value) else None for key, value in row.items()}
            scores.setdefault(task.replace("-", "_"), {})[name] = plain
        tests = [
            {"task": test.task, "output": test.output, "input": test.input, "passed": test.passed, "band": test.band}
            | dict(zip(("peak_lag", "peak"), test.peak, strict=True))
            for test in self.tests
        ]
        return {"rows_scored": self.n_rows, "warm_up": self.warm_up, "level": self.level, **scores, "tests": tests}

    def __repr__(self) -> str:
        return "\n".join([text_table(self.cells(), labels=2), *self.remarks()])

    def _repr_html_(self) -> str:
        return html_table(self.cells(), labels=2) + "".join(f"<p>{escape(line)}</p>" for line in self.remarks())

    def _entries(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        for k, name in enumerate(self.output_names):
            for task, scores in self.scores.items():
                row = {
                    prefix + key: float(values[k])
                    for prefix, some in [("", scores), ("linear_", scores.baseline)]
                    for key in ("rmse", "fit_percent", "r2", "coverage")
                    if (values := getattr(some, key, None)) is not None
                }
                yield name, task, row

    def cells(self) -> list[list[str]]:
        """Return the scores as rows of text, under a header."""
        linear = "linear" if STATIC in self.scores else "linear ARX"
        columns: dict[str, tuple[str, Any]] = {
            "rmse": ("RMSE", lambda value: "escaped" if np.isinf(value) else number(value)),
            "fit_percent": ("fit", percent),
            "r2": ("R²", lambda value: number(value) if not value > -10 else f"{np.floor(value * 1e4) / 1e4:.4f}"),
            "linear_rmse": (f"{linear} RMSE", lambda value: "escaped" if np.isinf(value) else number(value)),
            "linear_fit_percent": ("its fit", percent),
        }
        entries = list(self._entries())
        keys = [key for key in columns if key in entries[0][2]]
        rows = [[name, task, *(columns[key][1](row[key]) for key in keys)] for name, task, row in entries]
        return [["output", "prediction", *(columns[key][0] for key in keys)], *rows]

    def remarks(self) -> list[str]:
        """Return a sentence each on the rows, the intervals and the residuals."""
        after = f", after a warm-up of {self.warm_up:,}" if self.warm_up else ""
        lines = [f"{self.n_rows:,} row{'s' * (self.n_rows != 1)} scored{after}."]
        covered = [
            f"{', '.join(percent(100 * share) for share in scores.coverage)} ({task})"
            for task, scores in self.scores.items()
            if scores.coverage is not None
        ]
        if covered:
            lines.append(f"{100 * self.level:g}% intervals covered {' and '.join(covered)}.")
        for task in self.scores:
            if tests := [test for test in self.tests if test.task == task]:
                lines.append(f"{task.capitalize()} residuals: {_verdict(tests, len(self.output_names) > 1)}.")
        return lines


def _verdict(tests: list[CorrelationTest], name_outputs: bool) -> str:
    own, crossed = ([test for test in tests if (test.input is None) == alone] for alone in (True, False))
    verdict = "white"
    if failed := [test for test in own if not test.passed]:
        outputs = f" for {', '.join(test.output for test in failed)}" if name_outputs else ""
        verdict = f"not white{outputs} {_strongest(failed)}"
    if failed := [test for test in crossed if not test.passed]:
        inputs = dict.fromkeys(str(test.input) for test in failed)
        return f"{verdict}; correlated with {', '.join(inputs)} {_strongest(failed)}"
    return f"{verdict}; uncorrelated with the input" if crossed else verdict


def _strongest(tests: list[CorrelationTest]) -> str:
    lag, value = max((test.peak for test in tests), key=lambda peak: abs(peak[1]))
    return f"({value:.2g} at lag {lag})"
