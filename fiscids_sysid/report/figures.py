"""The report's figures, as inline SVG: each once for a wide screen and once for a narrow one."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from fiscids_sysid import processes
from fiscids_sysid.assess import plots
from fiscids_sysid.assess.evaluation import Evaluation
from fiscids_sysid.assess.scores import CorrelationTest
from fiscids_sysid.control.analysis.plots import overview
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array

T = TypeVar("T")
_MOST_OTHERS = 3
_WIDTHS = {"wide": 11.5, "narrow": 4.7}  # inches, at 72 of the page's pixels each
_DETAIL_ROWS = 200
_INK, _RULE = "#3d4750", "#c9d0d6"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fiscids",
    "font.size": 12,
    "lines.markersize": 8,
    "figure.constrained_layout.h_pad": 0.08,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _RULE,
    "axes.labelcolor": _INK,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.formatter.limits": (-3, 6),
    "text.color": _INK,
    "xtick.color": _RULE,
    "ytick.color": _RULE,
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
}


def shorten(text: str, width: int) -> str:
    """Return printable text of at most `width` characters."""
    text = text if len(text) <= width else text[: width - 1] + "…"
    return "".join(character if character.isprintable() else " " for character in text)


def _svg(figure: Figure, kind: str) -> str:
    buffer = io.StringIO()
    for ax in figure.axes:
        ax.minorticks_off()
    if layout := figure.get_layout_engine():
        # Left to itself, saving would draw the whole figure once more, only to lay it out.
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(
        buffer, format="svg", transparent=True, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
    )
    body = buffer.getvalue().partition("</defs>")[2]

    def tidy(tag: re.Match[str]) -> str:
        # A tenth of a pixel is enough. Several figures share the page, so only the ids that are referred to stay.
        text = re.sub(r"(\.\d)\d{3,}", r"\1", tag[0]) if tag[0].startswith(("<path", "<use")) else tag[0]
        return re.sub(r"\s+", " ", re.sub(r"""^<g id="[^"]*"|font-family:[^;"]*;?""", _without, text))

    width, height = 72 * figure.get_size_inches()
    return f'<svg class="{kind}" viewBox="0 0 {width:.0f} {height:.0f}">{re.sub(r"<[^>]*>", tidy, body)}'


def _without(found: re.Match[str]) -> str:
    return "<g" if found[0].startswith("<g") else ""


@dataclass(frozen=True, eq=False)
class Picture:
    """Both forms of a figure, which are drawn when the page first needs them.

    `draw` fills a figure, told whether it is the wide one, and returns its height.
    """

    draw: Callable[[Figure, bool], float]
    forms: dict[str, str] = field(default_factory=dict)

    def form(self, kind: str) -> str:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            # The browser draws the text, with its own fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            figure = Figure(layout="constrained")
            figure.set_size_inches(_WIDTHS[kind], self.draw(figure, kind == "wide"))
            return _svg(figure, kind)

    def __html__(self) -> str:
        return "".join(self.forms.get(kind) or self.form(kind) for kind in _WIDTHS)


def _pictures(content: Any) -> Iterator[Picture]:
    if isinstance(content, dict | list | tuple):
        for part in content.values() if isinstance(content, dict) else content:
            yield from _pictures(part)
    elif isinstance(content, Picture):
        yield content


def _numbered(_: None, number: int, job: Callable[[], Any]) -> tuple[int, Any]:
    return number, job()


def draw_ahead(content: Any, meanwhile: Callable[[], T]) -> T:
    """Share the content's pictures with any processes that a search has left, and return the result of `meanwhile`."""
    forms = [(picture, kind) for picture in _pictures(content) for kind in _WIDTHS]
    jobs, done = [meanwhile, *(partial(picture.form, kind) for picture, kind in forms)], dict[int, Any]()
    if others := min(processes.at_hand(), _MOST_OTHERS):
        arriving = processes.shared_among(1 + others, _numbered, None, [*enumerate(jobs)])
        with suppress(BrokenExecutor), closing(arriving):
            done.update(arriving)
    for number, (picture, kind) in enumerate(forms, 1):
        picture.forms[kind] = done.get(number, "")
    return done[0] if 0 in done else meanwhile()


def _grid(figure: Figure, count: int, columns: int) -> list[Any]:
    columns = min(columns, count)
    return [figure.add_subplot(-(-count // columns), columns, k + 1) for k in range(count)]


def _worst_rows(evaluation: Evaluation, k: int) -> slice:
    """Return the rows around the free run's largest error."""
    error = np.abs(evaluation.measured[:, k] - evaluation.free_run.predicted[:, k])
    first = max(0, min(int(np.nanargmax(error)) - _DETAIL_ROWS // 2, len(error) - _DETAIL_ROWS))
    return slice(first, first + _DETAIL_ROWS)


def simulation(evaluation: Evaluation, k: int, name: str) -> Picture:
    """Draw one output's free run, its error, and the place of its largest error."""
    time, measured, scores = evaluation.time, evaluation.measured, evaluation.free_run
    along = "time (s)" if evaluation.sample_time else "sample"
    detailed = len(time) > 2 * _DETAIL_ROWS

    def draw(figure: Figure, wide: bool) -> float:
        layout = [["run"], ["error"]] if not detailed else [["run", "detail"], ["error", "detail"]]
        layout = layout if wide or not detailed else [["run"], ["error"], ["detail"]]
        heights, widths = [2, 1, 1.8][: len(layout)], [2, 1][: len(layout[0])]
        axes = figure.subplot_mosaic(layout, height_ratios=heights, width_ratios=widths)  # type: ignore[arg-type]
        points = 1200 if wide else 500
        plots.draw_signals(axes["run"], time, measured, scores, k, slice(None), points)
        plots.draw_errors(axes["error"], time, measured, scores, k, points)
        axes["error"].sharex(axes["run"])
        axes["run"].tick_params(labelbottom=False)
        axes["run"].set_xlim(time[0], time[-1])
        plots.label(axes["run"], None, shorten(name, 24), legend=True)
        plots.label(axes["error"], along, "error")
        if detailed:
            rows = _worst_rows(evaluation, k)
            axes["run"].axvspan(time[rows][0], time[rows][-1], color="#eef1f4", zorder=0)
            plots.draw_signals(axes["detail"], time, measured, scores, k, rows, None)
            plots.label(axes["detail"], along)
            axes["detail"].set_title("Around the largest error")
        for ax in axes.values():
            ax.locator_params(nbins=4 if not wide or ax is axes.get("detail") else 8, axis="x")
        return 4.4 if len(layout) == 2 else 6.6

    return Picture(draw)


def scatter(evaluation: Evaluation, k: int, name: str) -> Picture:
    """Draw one static output against its measurements, and its errors."""
    (scores,) = evaluation.scores.values()
    measured, name = evaluation.measured, shorten(name, 28)

    def draw(figure: Figure, wide: bool) -> float:
        left, right = _grid(figure, 2, 2 if wide else 1)
        plots.draw_scatter(left, measured, scores, k, 250)
        plots.label(left, f"measured {name}", "predicted", legend=True)
        errors = (measured - scores.predicted)[evaluation.scored, k]
        edges = np.linspace(-1, 1, min(41, 3 + len(errors) // 5)) * (np.abs(errors).max() or 1.0)
        right.stairs(*np.histogram(errors, edges), fill=True, color=plots.MODEL)
        right.locator_params(nbins=5)
        right.locator_params(axis="y", integer=True)
        plots.label(right, "the model's error", "rows")
        return 4 if wide else 6.5

    return Picture(draw)


def correlations(tests: Sequence[CorrelationTest]) -> Picture:
    """Draw residual tests side by side."""

    def draw(figure: Figure, wide: bool) -> float:
        columns = 1 if not wide else 2 if len(tests) == 4 else 3
        for ax, test in zip(_grid(figure, len(tests), columns), tests, strict=True):
            plots.draw_test(ax, test, 80)
            ax.locator_params(axis="y", nbins=3)
            other = "itself" if test.input is None else shorten(test.input, 14)
            plots.label(ax, "lag", title=f"{test.task} error with {other}")
        # These panels are many and alike, and fixed margins (in inches) take half the time of fitted ones.
        width, height = _WIDTHS["wide" if wide else "narrow"], 2.1 * -(-len(tests) // columns)
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.75 / width, 0.55 / height, 1 - 0.1 / width, 1 - 0.3 / height, 0.27, 0.72)
        return height

    return Picture(draw)


def plant(views: tuple[Any, ...], o: int, i: int) -> Picture:
    """Draw how one output follows one input."""
    return Picture(lambda figure, wide: overview(figure, views, o, i, wide))


def flows(model: QModel, X: Array, names: Sequence[str]) -> Picture:
    """Draw the first outputs along τ."""
    curves = plots.flow_curves(model, X)

    def draw(figure: Figure, wide: bool) -> float:
        columns = 2 if wide else 1
        for k, ax in enumerate(_grid(figure, len(names), columns)):
            plots.draw_flow(ax, curves[k])
            plots.label(ax, "τ", shorten(names[k], 24))
        return 3 * -(-len(names) // columns)

    return Picture(draw)


def candidates(found: Any) -> Picture:
    """Draw the search, as its own `plot` does."""

    def draw(figure: Figure, wide: bool) -> float:
        ax = figure.add_subplot()
        found.plot(ax=ax)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(ticker.NullFormatter())
        return 3.8

    return Picture(draw)
