"""What the race asks of a family of models, and one task of it: carry out a plan on one fold, and score the fits."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.identify.result import Solved
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.model import DynamicModel


class Fitted(Protocol):
    """One fit. It is a value of plain parts, so that it can go to a worker or into a checkpoint."""

    @property
    def solved(self) -> Solved: ...

    @property
    def kind(self) -> Hashable:
        """What it shares with fits that differ only in how far they were taken."""

    def row(self) -> dict[str, Any]:
        """Return its line in the candidates' table, with `structure`, `n_states`, `parameters` and `horizon`."""

    def models(self, records: Records, spans: Spans | None) -> Sequence[DynamicModel]:
        """Return its model once for each way of starting a free run. It was fitted on the spans, or on all rows."""

    def carried_on(self, records: Records, spans: Spans | None) -> Self:
        """Return the same model fitted to these rows. None is all of them, and asks for the final accuracy."""

    def completed(self, records: Records, spans: Spans | None) -> Self:
        """Return the fit with all that a free run does not need: its noise model."""


class Plan(Protocol):
    """A hashable way to make a series of fits."""

    @property
    def rows(self) -> int:
        """How many training rows are enough for it."""

    def fits(self, records: Records, spans: Spans, parent: Any) -> Iterable[Fitted | None]:
        """Return the series, in the same order on every fold. None is a fit that escaped."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One fit of a plan's series, on each fold. `score` is their typical error, in the best `way` of starting.

    `price` multiplies the score, so that the simpler of two near equals wins.
    """

    plan: Any
    fits: tuple[Any, ...]
    folds: tuple[Fold, ...]
    score: float
    way: int
    row: dict[str, Any]
    price: float = 1.0

    @property
    def rank(self) -> float:
        return (self.score + constants.EXACT) * self.price


class Entry(NamedTuple):
    plan: Plan
    parent: Candidate | None = None


class Family(Protocol):
    @property
    def reach(self) -> int:
        """The longest warm-up that one of its models may need."""

    @property
    def thorough(self) -> bool:
        """Whether so much is left to the race that worker processes repay their start."""

    def entries(self, stage: int, leaders: Sequence[Candidate], horizon: float) -> list[Entry]:
        """Return what to try in this round. `leaders` are its own candidates, the best of each kind, best first."""

    def eligible(self, candidate: Candidate) -> bool:
        """Say whether the candidate is what the user asked for."""

    def fallback(self) -> Fitted:
        """Return a fit that takes no search, for when the race is stopped at once."""


class Task(NamedTuple):
    plan: Plan
    fold: Fold
    parent: Fitted | None
    reach: int
    horizon: float


class Trial(NamedTuple):
    fit: Fitted | None
    errors: tuple[float, ...]


def run_task(records: Records, task: Task) -> list[Trial]:
    trials = []
    for fit in task.plan.fits(records, task.fold.training, task.parent):
        ways = fit.models(records, task.fold.training)[: None if task.horizon == np.inf else 1] if fit else []
        trials.append(Trial(fit, tuple(folds.error(way, records, task.fold.held_out, *task[3:]) for way in ways)))
    return trials
