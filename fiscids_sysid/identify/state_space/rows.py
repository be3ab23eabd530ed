"""Training records in the scaled units of a state-space fit."""

from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.fitting.frame import spread
from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.state_space import delayed
from fiscids_sysid.shooting.state_space.program import Rows


class Scale(NamedTuple):
    """A signal is origin + unit·(its scaled value), with the outputs first. Time is counted in samples."""

    origin: Array
    unit: Array
    sample_time: float | None

    @classmethod
    def of(cls, records: Records) -> "Scale":
        origin, start = records.means, records.options.start
        unit = np.append(records.unit, spread(records.u))
        return cls(origin if start is None else start.centre, unit, records.sample_time)

    @property
    def duration(self) -> float:
        return self.sample_time or 1.0

    def rows(self, records: Records, spans: Spans, delays: tuple[int, ...]) -> Rows:
        """Return the rows of these spans, end to end."""
        m, firsts, wait = records.y.shape[1], {first for first, _ in records.stretches}, max(delays, default=0)
        # What acts on a stretch's first rows was not recorded.
        runs = tuple(
            (first + min(wait, (end - first) // 2) * (first in firsts), end) for first, end in records.within(spans)
        )
        runs = tuple((first, end) for first, end in runs if end - first > 1 and records.weights[first:end].any())
        u = np.vstack([delayed(records.u[first:end], delays) for first, end in records.stretches])
        at = np.concatenate([np.arange(first, end) for first, end in runs])
        ends = np.cumsum([end - first for first, end in runs]).tolist()
        return Rows(
            (u[at] - self.origin[m:]) / self.unit[m:],
            (records.y[at] - self.origin[:m]) / self.unit[:m],
            np.repeat(np.sqrt(records.weights[at] / records.weights.mean())[:, None], m, axis=1),
            np.ones(len(at)) if records.durations is None else records.durations[at] / self.duration,
            tuple(zip([0, *ends], ends, strict=False)),
        )
