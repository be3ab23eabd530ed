"""The training rows, as every family of models reads them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fiscids_sysid.identify.fitting.frame import spread
from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.model.arrays import Array

Span = tuple[int, int]
Spans = tuple[Span, ...]
FREE_RUN = float("inf")
T = TypeVar("T")
_KEPT_ROWS = 300_000


@dataclass(frozen=True, eq=False)
class Records:
    """Every unbroken stretch, end to end. `stretches` are their first rows and ends; all spans count these rows.

    `means`, of the outputs and then the inputs, are the centre that all models of these records share. If the rows are
    unevenly spaced, `durations` has the time from each to the next.

    The rest is what the experiment can show. Under `feedback` an input follows the outputs, and if the plant is
    `controlled`, more than loosely. The inputs `two_level` can show no nonlinearity, and with `one_event` none of them
    moves more than a few times.
    """

    u: Array
    y: Array
    weights: Array
    stretches: Spans
    options: Options
    means: Array
    sample_time: float | None = None
    durations: Array | None = None
    feedback: bool = False
    controlled: bool = False
    two_level: tuple[int, ...] = ()
    one_event: bool = False
    dead_times: tuple[int, ...] = ()
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Records, tuple(getattr(self, item.name) for item in fields(self) if item.init)

    @cached_property
    def unit(self) -> Array:
        return spread(self.y)

    @cached_property
    def driven(self) -> Array:
        """The inputs of a candidate, which on uneven rows end with the duration."""
        return self.u if self.durations is None else np.column_stack([self.u, self.durations])

    @cached_property
    def longest(self) -> int:
        return max(end - first for first, end in self.stretches)

    @property
    def long(self) -> bool:
        """Whether fitting a model to all the rows takes seconds."""
        return self.y.size > constants.LONG_RECORD

    def count(self, reach: int) -> int:
        """Return how many rows have `reach` others before them."""
        return sum(max(0, end - first - reach) for first, end in self.stretches)

    def within(self, spans: Spans) -> Spans:
        """Return the spans, cut wherever a stretch ends."""
        cut = [(max(a, first), min(b, end)) for first, end in spans for a, b in self.stretches]
        return tuple((first, end) for first, end in cut if first < end)

    def kept(self, key: Any, make: Callable[[], T]) -> T:
        """Return what `make` returns, which later fits of these records may share."""
        if (found := self._kept.get(key)) is None:
            if len(self._kept) * len(self.y) > _KEPT_ROWS:
                self._kept.clear()
            found = self._kept[key] = make()
        return found
