"""The mean of several dynamic models, each of which runs on its own states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, checked_names, checked_positive, set_fields
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.model.dynamic.protocol import DynamicModel
from fiscids_sysid.model.dynamic.stacking import stacked
from fiscids_sysid.model.dynamic.system import StateSpace
from fiscids_sysid.model.flow.qmodel import QModel

Run = tuple[Array, NDArray[np.bool_]]
MAX_MEMBERS = 64


def _mean(runs: Sequence[Run], rows: int) -> Run:
    """Return the mean of the runs' last rows, and where any guard acted."""
    return np.mean([y[len(y) - rows :] for y, _ in runs], axis=0), np.any(
        [on[len(on) - rows :] for _, on in runs], axis=0
    )


@dataclass(frozen=True, eq=False)
class MeanModel(DynamicModel):
    """y is the mean of the members' outputs, and the state is theirs, stacked. Names are the first's unless given."""

    kind: ClassVar[str] = "mean"

    members: tuple[DynamicModel, ...] = ()
    input_names: tuple[str, ...] = None  # type: ignore[assignment]
    output_names: tuple[str, ...] = None  # type: ignore[assignment]
    sample_time: float | None = None
    bands: ErrorBands | None = None
    baseline: DynamicModel | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.members) <= MAX_MEMBERS:
            raise InputError(f"a mean must have 1 to {MAX_MEMBERS} members.")
        inputs, outputs = self.members[0].input_names, self.members[0].output_names
        set_fields(
            self,
            members=tuple(self.members),
            input_names=checked_names(self.input_names, len(inputs), "input_names") or inputs,
            output_names=checked_names(self.output_names, len(outputs), "output_names") or outputs,
            sample_time=checked_positive(self.sample_time, "sample_time"),
        )
        self._check_parts()

    @property
    def least_warm_up(self) -> int:
        return max(member.least_warm_up for member in self.members)

    @property
    def input_reach(self) -> tuple[int, ...]:
        return tuple(map(max, zip(*(member.input_reach for member in self.members), strict=True)))

    @cached_property
    def model(self) -> QModel:
        """(x, u) ↦ (x⁺, y) as one member of Q_N. It leaves out the members' guards."""
        return stacked(self.members)

    def describe(self) -> list[tuple[str, str]]:
        return [
            (f"Member {k}", "; ".join(f"{label.lower()} {text}" for label, text in member.describe()))
            for k, member in enumerate(self.members, 1)
        ]

    def linear(self) -> DynamicModel | None:
        return self.baseline

    def flow(self, u: Array, y: Array) -> tuple[QModel, Array] | None:
        return self.members[0].flow(u, y)

    def free_run(self, u: Array, y_init: Array) -> Run:
        y, acted = _mean([member.free_run(u, y_init) for member in self.members], len(u))
        y[: len(y_init)] = y_init
        return y, acted

    def ahead(self, u: Array, y: Array, horizon: int) -> Run:
        return _mean([member.ahead(u, y, horizon) for member in self.members], len(y) - self.least_warm_up)

    def horizons(self, u: Array, y: Array) -> Iterator[Run]:
        for runs in zip(*(member.horizons(u, y) for member in self.members), strict=True):
            yield _mean(runs, len(y) - self.least_warm_up)

    def state_after(self, u: Array, y: Array) -> Array:
        return np.concatenate([member.state_after(u, y) for member in self.members])

    def system(self) -> StateSpace:
        parts = [member.system() for member in self.members]
        states = [ca.SX.sym("x", len(part.x_nominal)) for part in parts]
        u = ca.SX.sym("u", len(self.input_names))
        after, outputs = zip(*(part.step(x, u) for part, x in zip(parts, states, strict=True)), strict=True)
        results = [ca.vertcat(*after), sum(outputs) / len(parts)]
        return replace(
            parts[0],
            step=ca.Function("step", [ca.vcat(states), u], results, ["x", "u"], ["x_next", "y"]),
            x_nominal=np.concatenate([part.x_nominal for part in parts]),
            x_scale=np.concatenate([part.x_scale for part in parts]),
            state_names=tuple(f"{k}: {name}" for k, part in enumerate(parts, 1) for name in part.state_names),
            feedthrough=any(part.feedthrough for part in parts),
            delays=tuple(map(min, zip(*(part.delays for part in parts), strict=True))),
            input_names=self.input_names,
            output_names=self.output_names,
            sample_time=self.sample_time,
            lags=None,
            noise=None,
            state_after=self.state_after,
        )

    def _output_range(self) -> Array:
        return self.members[0]._output_range()
