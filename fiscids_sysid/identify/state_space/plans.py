"""The series of state-space fits that a race can ask for, and what it can do with one of them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.identify.result import Solved
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.identify.selection.folds import thinned
from fiscids_sysid.identify.state_space import growth, starts
from fiscids_sysid.identify.state_space.assembly import Finished, finished, model_of, step_error
from fiscids_sysid.identify.state_space.fitting import Fit, Fitting
from fiscids_sysid.identify.state_space.rows import Scale
from fiscids_sysid.identify.state_space.starts import Layout
from fiscids_sysid.model import Integrator
from fiscids_sysid.model.dynamic.first_state import StatePrior
from fiscids_sysid.model.dynamic.state_space import StateSpaceModel
from fiscids_sysid.model.flow.neurons import KINDS
from fiscids_sysid.model.flow.structures import Shape, basis
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.state_space.cells import Flow
from fiscids_sysid.shooting.state_space.full_space import Limits
from fiscids_sysid.shooting.state_space.network import Form, Network

# The steps in τ that a polynomial field starts with, and the finer ones that it may need.
_INTEGRATORS = (Integrator(6, 1), Integrator(10, 2), Integrator(14, 4))


@dataclass(frozen=True, eq=False)
class Fitted:
    done: Finished
    layout: Layout
    scale: Scale
    horizon: float
    structure: str = "linear"
    start: int = 0
    picked: bool = False

    @classmethod
    def of(cls, fitting: Fitting, records: Records, *others: Any) -> "Fitted | None":
        done = finished(fitting, stable=fitting.horizon > 1 or not records.feedback)
        return None if done is None else cls(done, *others)

    @property
    def solved(self) -> Solved:
        fit = self.done.fit
        return Solved(
            fit.status, fit.costs or (fit.residual**2 * fit.count,), fit.defect, fit.ridge * fit.residual**2 * fit.count
        )

    @property
    def cells(self) -> tuple[tuple[str, int], ...]:
        """How many neurons it has of each kind, or how many states of its polynomial structure."""
        return tuple(
            (cell, count) if isinstance(cell, str) else (self.structure, len(cell.z0))
            for cell, count in self.done.fit.network.form.cells
        )

    @property
    def kind(self) -> Hashable:
        return self.layout, self.horizon, self.structure, self.cells, self.start, self.picked

    def row(self) -> dict[str, Any]:
        layout, network = self.layout, self.done.fit.network
        own = sum(count * (len(KINDS[name].state_slopes) if name in KINDS else 1) for name, count in self.cells)
        # A change of hidden coordinates leaves the model alone, so the data need not fix it.
        coordinates = (layout.order + 1) * (layout.order - layout.integrating) * (not layout.measured)
        return {
            "family": "state space",
            "order": layout.order,
            "delays": ", ".join(map(str, layout.delays)),
            "feedthrough": layout.direct,
            "integrating": layout.integrating,
            "structure": self.structure,
            "n_states": own
            + (layout.order + network.form.n_outputs * (not layout.measured))
            * bool(network.matrix[: layout.order, :-1].any()),
            "parameters": max(int(self.done.fit.free.sum()) - coordinates, 1),
            "horizon": self.horizon,
            "ridge": self.solved.ridge,
            "start": self.start,
            "picked": self.picked,
        }

    def models(self, records: Records, spans: Spans | None) -> list[StateSpaceModel]:
        """A fit of the prediction error starts its runs from its filter, and any other from a simulation."""
        seen = records.kept("output range", lambda: np.array([records.y.min(axis=0), records.y.max(axis=0)]))
        model = model_of(self.done, self.layout, self.scale, seen, records.options.guard or spans is not None)
        model = replace(model, filtered_start=False) if model.filtered_start and self.horizon > 1 else model
        return [model if records.durations is None else model.timed()]

    def fitting(self, records: Records, spans: Spans | None, horizon: float) -> Fitting:
        rows = self.scale.rows(records, spans or records.stretches, self.layout.delays)
        return Fitting(self.done.fit, rows, horizon, records.options, rows.y if self.layout.measured else None)

    def carried_on(self, records: Records, spans: Spans | None) -> "Fitted":
        fitting, options = self.fitting(records, spans, self.horizon), records.options
        gain = 1e-9 if options.exacting else constants.FINAL_GAIN / np.sqrt(fitting.rows.count)
        most = constants.FINAL_WORK / fitting.rows.count / len(records.unit)
        _until_settled(fitting, int(np.clip(most, *constants.FINAL_ROUNDS)), gain)
        for integrator in _INTEGRATORS[1:] if spans is None else ():
            if not _refined(fitting, integrator):
                break
            _until_settled(fitting, constants.FINAL_ROUNDS[1], gain)
        if options.solver == "ipopt" and spans is None and not fitting.stopped:
            fitting.by_ipopt(self._limits(records))
        others = self.layout, self.scale, self.horizon, self.structure, self.start, self.picked
        return Fitted.of(fitting, records, *others) or self

    def completed(self, records: Records, spans: Spans | None) -> "Fitted":
        """Fit the gain alone, so that the free run stays as it is."""
        if self.horizon == 1 or self.done.fit.status == INTERRUPTED:
            return self
        fitting = self.fitting(
            records, thinned(spans or records.stretches, constants.RACE_ROWS * (1 if spans else 4), 2), 1
        )
        free = np.zeros_like(fitting.fit.free)
        fitting.fit.network.form.split(free)[2][:] = True
        fitting.become(replace(fitting.fit, free=free))
        fitting.advance(constants.ROUND * (1 if spans else 3), constants.TOLERANCE)
        if (filtered := finished(fitting, stable=True)) is None:
            return self
        fit = replace(self.done.fit, network=self.done.fit.network.copy())
        fit.network.K[:] = filtered.fit.network.K
        return replace(self, done=replace(self.done, fit=fit, covariance=filtered.covariance))

    def _limits(self, records: Records) -> Limits:
        given, (origin, unit, _), m = records.options.constraints, self.scale, len(records.unit)
        if given is None or (outputs := given.bounds("outputs", (m,))) is None:
            return Limits()
        if given.points is None:
            return Limits((outputs - origin[:m]) / unit[:m])
        outputs = outputs * self.scale.duration if self.layout.continuous else outputs - origin[:m]
        return Limits(outputs / unit[:m], (given.checked_points(len(origin)) - origin) / unit)


def _until_settled(fitting: Fitting, rounds: int, gain: float) -> None:
    """Iterate in rounds, between which the ridges follow the misfit, until one gains less than that share."""
    for _ in range(rounds):
        before = fitting.point.misfit
        fitting.advance(2 * constants.ROUND, gain / 4)
        if fitting.stopped or not fitting.point.misfit < (1 - gain) * before:
            break


def _refined(fitting: Fitting, integrator: Integrator) -> bool:
    """Give a polynomial field these finer steps in τ, if its own stray from the true flow, and say whether it did."""
    fit = fitting.fit
    if fitting.stopped or not fit.network.form.cells or not isinstance(cell := fit.network.form.cells[0][0], Flow):
        return False
    v = fitting.rows.regressors(fitting.point.states, 200)
    if step_error(fit.network, v) < max(constants.INTEGRATION_SHARE**2 * fit.residual, 1e-12):
        return False
    if cell.integrator.order * cell.integrator.steps < integrator.order * integrator.steps:
        form = replace(fit.network.form, cells=((cell._replace(integrator=integrator), 1),))
        fitting.become(replace(fit, network=Network(form, fit.network.theta)))
    return True


class Linear(NamedTuple):
    """Linear models of these orders, each at these horizons. They share the work of the subspace method."""

    layout: Layout
    orders: tuple[int, ...]
    horizons: tuple[float, ...]
    rows: int

    def fits(self, records: Records, spans: Spans, parent: None) -> Iterator[Fitted | None]:
        scale, options = Scale.of(records), records.options
        rows = scale.rows(records, spans, self.layout.delays)
        for layout in (self.layout._replace(order=order) for order in self.orders):
            for horizon in self.horizons:
                fitting = starts.linear_start(rows, layout, horizon, options)
                yield Fitted.of(fitting, records, layout, scale, horizon)
                held = None if layout.measured else starts.with_integrator(fitting, records.longest)
                exact = layout._replace(integrating=True)
                yield None if held is None else Fitted.of(held, records, exact, scale, horizon)
                if fitting.cut_short:
                    return


class Given(NamedTuple):
    """The user's start, fitted at each of these horizons in turn."""

    layout: Layout
    horizons: tuple[float, ...]
    rows: int

    def fits(self, records: Records, spans: Spans, parent: None) -> Iterator[Fitted | None]:
        scale, options = Scale.of(records), records.options
        assert options.start is not None
        rows = scale.rows(records, spans, self.layout.delays)
        fitting = starts.given_start(options.start, rows, self.layout, scale.unit, scale.duration, options)
        for horizon in self.horizons:
            fitting = fitting if horizon == fitting.horizon else Fitting(fitting.fit, rows, horizon, options, rows.y)
            fitting.advance(constants.ROUND, constants.TOLERANCE, constants.RIDGES[-1])
            _until_settled(fitting, constants.FINAL_ROUNDS[0], constants.TOLERANCE)
            yield Fitted.of(fitting, records, self.layout, scale, horizon, "given")


class Growth(NamedTuple):
    """The parent with this many cells, after a round under each of `ridges`, which are shares of the misfit."""

    horizon: float
    structure: str
    cells: tuple[tuple[str, int], ...]
    ridges: tuple[float, ...]
    rows: int
    iterations: int = constants.ROUND
    start: int = 0
    picked: bool = False

    def fits(self, records: Records, spans: Spans, parent: Fitted) -> Iterator[Fitted | None]:
        fitting, layout = parent.fitting(records, spans, self.horizon), parent.layout
        sizes = [count for _, count in self.cells]
        rng = np.random.default_rng(
            [records.options.seed, self.start, *spans[0], layout.order, int(min(self.horizon, 1e6)), *sizes]
        )
        for name, count in self.cells:
            if name in KINDS:
                growth.grow(fitting, layout, name, count, rng, 1 if self.structure == "tanh" else None, self.picked)
            elif not parent.cells:
                cell = Flow.of(basis(Shape(name, count)), np.zeros(count), _INTEGRATORS[0])
                growth.grow(fitting, layout, cell, 1, rng, None, False)
        for ridge in self.ridges:
            fitting.advance(self.iterations, constants.TOLERANCE * constants.ROUND / self.iterations, ridge)
            yield Fitted.of(
                fitting, records, layout, parent.scale, self.horizon, self.structure, self.start, self.picked
            )
            if fitting.cut_short:
                return


#: The values that a checkpoint may rebuild.
PARTS: tuple[type, ...] = (Fitted, Finished, Fit, Network, Form, Flow, Integrator, StatePrior, Layout, Scale)
