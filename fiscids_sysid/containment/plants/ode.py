"""A plant as differential equations."""

import difflib
import graphlib
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import sympy as sp

from fiscids_sysid.containment.plants import text
from fiscids_sysid.containment.plants.motion import Motion, function_of, on_rows
from fiscids_sysid.containment.proving.kinks import has_kinks
from fiscids_sysid.containment.truth import Truth
from fiscids_sysid.data.plants import Plant
from fiscids_sysid.errors import EscapeError, InputError
from fiscids_sysid.exact import limits
from fiscids_sysid.exact.expressions import substitute, symbols_in
from fiscids_sysid.exact.fewest import TIME_BUDGET
from fiscids_sysid.exact.formula import read_centre, read_domain, read_expressions, read_parameters, real_roots
from fiscids_sysid.exact.numeric import to_floats
from fiscids_sysid.exact.parsing import NAME, euler_names
from fiscids_sysid.exact.regularity import Box
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arguments import finite
from fiscids_sysid.model.arrays import (
    MAX_LAG,
    Array,
    by_name,
    checked_positive,
    checked_signal,
    floats,
    is_integer,
    numbered,
    require_finite,
    set_fields,
)

_LARGEST_FILE = 1_000_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One experiment on a plant. Every array has a row a sample; `u[k]` is held from sample k to k + 1."""

    plant: "ODE"
    time: Array
    u: Array
    x: Array
    y: Array
    y_true: Array

    def to_frame(self) -> pd.DataFrame:
        """Return the columns that a logger would save: time, the inputs and the noisy outputs."""
        columns = ["time", *self.plant.inputs, *self.plant.outputs]
        return pd.DataFrame(np.column_stack([self.time, self.u, self.y]), columns=columns)


@dataclass(frozen=True, eq=False)
class ODE:
    """A plant ẋ = rates(x, u), whose inputs are held over each `sample_time`.

    `rates` maps each state's name to its rate, as text or SymPy. `outputs` are names, or a mapping from names to
    formulas; by default they are the states. `parameters` maps names to numbers, or to formulas that others may use.
    `centre` and `domain` map states and inputs to an operating point and to (low, high). `delay` is in samples.
    """

    rates: Mapping[str, Any]
    inputs: Sequence[str] = ()
    outputs: Any = None
    parameters: Mapping[str, Any] | None = None
    sample_time: float | None = None
    _: KW_ONLY
    centre: Any = None
    domain: Any = None
    delay: int = 0
    #: The rates and the outputs in the states and inputs alone.
    formulas: tuple[sp.Expr, ...] = field(init=False, repr=False)
    readings: tuple[sp.Expr, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.rates, Mapping) or not self.rates:
            raise InputError("a plant needs the rate of at least one state, as in ODE({'x': '-x + u'}) or x' = -x + u.")
        if not isinstance(self.parameters or {}, Mapping):
            raise InputError("`parameters` must map names to numbers, as in {'a': 2}.")
        rates, values = ({str(k): v for k, v in (each or {}).items()} for each in (self.rates, self.parameters))
        inputs, outputs = _names(self.inputs), self.outputs or tuple(rates)
        named = outputs.items() if isinstance(outputs, Mapping) else ((name, name) for name in _names(outputs))
        outputs = {str(name): formula for name, formula in named}
        _check_names({"state": rates, "input": inputs, "parameter": values})
        _check_names({"output": outputs, "input": inputs})
        if not is_integer(self.delay) or not 0 <= self.delay <= MAX_LAG:
            raise InputError(f"the delay must be a whole number of samples from 0 to {MAX_LAG:,}, not {self.delay!r}.")
        sample_time = checked_positive(self.sample_time, "sample_time")
        set_fields(self, rates=rates, inputs=inputs, outputs=outputs, parameters=values, sample_time=sample_time)
        if len(self.variables) > limits.MAX_VARIABLES:
            raise InputError(
                f"the plant has {len(self.variables)} states and inputs. The limit is {limits.MAX_VARIABLES}."
            )
        known = self._definitions()
        formulas = substitute([self._formula(rate, f"the rate of {name}") for name, rate in rates.items()], known)
        readings = substitute([self._formula(each, f"the output {name}") for name, each in outputs.items()], known)
        limits.Inspector(kinks=True).check([*formulas, *readings])
        set_fields(self, formulas=tuple(formulas), readings=tuple(readings))
        set_fields(self, domain=read_domain(self.domain, self.variables), centre=self._point(self.centre))

    @classmethod
    def from_text(cls, equations: str, inputs: Sequence[str] = ()) -> "ODE":
        """Read lines such as `x' = -a*x + u`, `a = 2` and `inputs: u`. `inputs` serves where the text names none."""
        return cls(**text.arguments_in(equations, inputs))

    @classmethod
    def read(cls, path: str | os.PathLike[str], inputs: Sequence[str] = ()) -> "ODE":
        """Read a file of the lines that `from_text` takes."""
        return cls.from_text(text_of(path), inputs)

    @classmethod
    def from_plant(cls, plant: Plant) -> "ODE":
        """Return one of `data.plants`, centred at its rest, on the range that its own excitation reaches."""
        x, u = (sp.symbols(names, real=True) for names in (numbered("x", len(plant.x_rest)), plant.input_names))
        run = plant.record(2000, noise=0.0).x
        sides = [*zip(run.min(axis=0).tolist(), run.max(axis=0).tolist(), strict=True), *plant.input_limits]
        return cls(
            dict(zip(x, plant.rhs(x, u, sp), strict=True)),
            plant.input_names,
            dict(zip(plant.output_names, plant.output(x, sp), strict=True)),
            sample_time=plant.sample_time,
            centre=[*plant.x_rest, *plant.u_rest],
            domain=sides,
            delay=plant.delay,
        )

    def __str__(self) -> str:
        """The text that `from_text` reads."""
        lines = [f"{name}' = {rate}" for name, rate in self.rates.items()]
        lines += [f"{name} = {value}" for name, value in (self.parameters or {}).items()]
        outputs = [name if str(each) == name else f"{name} = {each}" for name, each in self.outputs.items()]
        sides = [f"{x} = {low!r}:{high!r}" for x, (low, high) in zip(self.variables, self.domain or (), strict=False)]
        centre = [f"{x} = {value}" for x, value in zip(self.variables, self.centre or (), strict=False)]
        headings = {"inputs": self.inputs, "outputs": outputs, "centre": centre, "domain": sides}
        lines += [f"{heading}: {', '.join(entries)}" for heading, entries in headings.items() if entries]
        lines += [f"sample time: {self.sample_time!r}"] * bool(self.sample_time)
        return "\n".join([*lines, *[f"delay: {self.delay}"] * bool(self.delay)])

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, and then the inputs."""
        return tuple(map(sp.Symbol, (*self.rates, *self.inputs)))

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be assumed in reading the formulas."""
        written = [*self.rates.values(), *self.outputs.values(), *(self.parameters or {}).values()]
        names = euler_names(", ".join(each for each in written if isinstance(each, str)), self._declared)
        return tuple(f"{name} is taken as Euler's number, 2.718. If it is not, give it a value" for name in names)

    @property
    def _declared(self) -> list[str]:
        return [*self.rates, *self.inputs, *(self.parameters or ())]

    def _formula(self, written: Any, role: str) -> sp.Expr:
        try:
            found = read_expressions(written, list(map(sp.Symbol, self._declared)), kinks=True)
        except InputError as error:
            raise InputError(f"in {role}: {error}") from None
        if len(found) != 1:
            raise InputError(f"{role} must be one formula, and is {len(found)}. Write decimals with a point.")
        for name in sorted(x.name for x in symbols_in(found) if x.name not in self._declared):
            close = [each for each in self._declared if each.lower() == name.lower()]
            close = close or difflib.get_close_matches(name, self._declared, n=1)
            remedy = f"Did you mean {close[0]}?" if close else "Give it a rate or a value, or list it among the inputs."
            raise InputError(f"{role} uses {name}, which is no state, input or parameter of the plant. {remedy}")
        return substitute(found, {x: sp.Symbol(x.name) for x in symbols_in(found)})[0]

    def _definitions(self) -> dict[sp.Symbol, sp.Expr]:
        """Return each parameter in the states and inputs alone."""
        given = {sp.Symbol(k): self._formula(v, f"the parameter {k}") for k, v in (self.parameters or {}).items()}
        known: dict[sp.Symbol, sp.Expr] = {}
        try:
            for name in graphlib.TopologicalSorter({k: symbols_in([v]) for k, v in given.items()}).static_order():
                known[name] = substitute([given[name]], known)[0] if name in given else name
        except graphlib.CycleError as error:
            circle = " → ".join(map(str, error.args[1]))
            raise InputError(f"the parameters define each other in a circle: {circle}. Give one a number.") from None
        return known

    def _point(self, centre: Any) -> tuple[sp.Expr, ...] | None:
        point = None if centre is None else read_centre(centre, self.variables)
        if point is not None and symbols_in(point):
            raise InputError(f"the centre holds {min(map(str, symbols_in(point)))}. Give a number for each variable.")
        return point

    def middle(self, box: Box | None = None) -> tuple[sp.Expr, ...]:
        """Return the centre if it lies in the box, or else a point near its middle that has few digits."""
        box = box or self.domain
        if box is None:
            return self.centre or (sp.S.Zero,) * len(self.variables)
        if self.centre and all(low <= float(c) <= high for c, (low, high) in zip(self.centre, box, strict=True)):
            return tuple(self.centre)
        digits = [round((low + high) / 2, -math.floor(math.log10((high - low) / 5))) for low, high in box]
        return read_centre(digits, self.variables)

    def with_parameters(self, parameters: Mapping[Any, Any] | None) -> "ODE":
        """Return the plant with other numbers for some of its parameters."""
        values, own = read_parameters(parameters), dict(self.parameters or {})
        if unknown := sorted(values.keys() - own.keys()):
            raise InputError(f"{unknown[0]} is not a parameter of the plant. Those are: {', '.join(own) or 'none'}.")
        return replace(self, parameters=own | values) if values else self

    def as_truth(self, centre: Any = None, domain: Any = None, parameters: Mapping[Any, Any] | None = None) -> Truth:
        """Return the rate as a function of the states and inputs."""
        plant, notes = self.with_parameters(parameters), self.notes
        box = read_domain(domain, self.variables) or self.domain
        point = self._point(centre) or self.middle(box)
        title = f"the rate of {', '.join(self.states)}"

        def at(point: tuple[sp.Expr, ...]) -> Truth:
            formulas, sides = tuple(real_roots(plant.formulas, self.variables, point)), box
            if sides is None and has_kinks(formulas):
                sides = tuple((value - 1, value + 1) for value in to_floats(point).tolist())
            around = ("the domain is taken as the centre ± 1",) * (sides != box)
            return Truth(self.variables, point, sides, formulas, notes=notes + around, title=title)

        try:
            return at(point)
        except InputError as error:
            if centre is not None or self.centre or box or "singular" not in str(error):
                raise
            notes += ("the rate is singular at the origin, so another centre was taken. Give your operating point",)
            for trial in ([1] * len(point), range(len(point), 0, -1), range(1, len(point) + 1)):
                try:
                    return at(read_centre(list(trial), self.variables))
                except InputError:
                    continue
            raise

    def to_model(self, centre: Any = None, domain: Any = None, time_budget: float = TIME_BUDGET) -> QModel:
        """Return the rate's exact construction, which `QStateSpace(measured=True, continuous=True)` can start from."""
        model: QModel = self.as_truth(centre, domain).construct(time_budget).to_model()
        return model

    @cached_property
    def functions(self) -> tuple[ca.Function, ca.Function]:
        """The rate and the outputs, each from the vector (x, u)."""
        point = self.middle()
        return tuple(
            function_of(real_roots(each, self.variables, point), self.variables)
            for each in (self.formulas, self.readings)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "functions"}

    def rate(self, x: Any, u: Any = None) -> Array:
        """Return ẋ for each row of states and inputs."""
        x = checked_signal(by_name(x, self.states, "x"), "x", len(self.states))
        u = self._inputs(len(x) if u is None else u)
        if len(u) != len(x):
            raise InputError(f"x has {len(x)} rows and u has {len(u)}. Give both for the same rows.")
        return on_rows(self.functions[0], np.hstack([x, u]))

    def motion(self, near: Array) -> Motion:
        """Return the integrator for states of about the size of these rows."""
        size = np.abs(np.atleast_2d(near)).max(axis=0)
        scale = np.where(size > 1e-12 * size.max(), size, size.max() or 1.0)
        return Motion(self.functions[0], scale, has_kinks(self.formulas))

    def _inputs(self, u: Any) -> Array:
        if is_integer(u) and not self.inputs and u > 0:
            return np.empty((u, 0))
        if u is None or is_integer(u):
            raise InputError(
                f"u must be {'the inputs ' + ', '.join(self.inputs) if self.inputs else 'a number of rows'}."
            )
        rows = checked_signal(by_name(u, tuple(self.inputs), "u"), "u", len(self.inputs))
        require_finite(rows, "u")
        return rows

    def simulate(self, u: Any, x0: Any = None, noise: float = 0.0, seed: int = 0, *, time: Any = None) -> Trajectory:
        """Apply `u` from `x0`, by default the centre. With no inputs, `u` is the number of rows.

        `noise` is white, as a share of each output's standard deviation. `time` gives uneven rows their seconds.
        """
        u, n = self._inputs(u), len(self.states)
        if not (isinstance(noise, numbers.Real) and 0 <= noise < math.inf):
            raise InputError(f"noise is {noise!r}. Give a share of each output's standard deviation, 0 or more.")
        if time is None and self.sample_time is None:
            raise InputError("the plant has no sample time. Give it one, or pass each row's `time`.")
        time = np.arange(len(u)) * (self.sample_time or 1.0) if time is None else floats(time, "time")
        if not len(u) or time.shape != (len(u),) or not (np.diff(time) > 0).all():
            raise InputError(f"u needs at least one row, and time a rising value for each of its {len(u)} rows.")
        x = np.tile(finite(x0, self.states, "x0", to_floats(self.middle()[:n])), (len(u), 1))
        before = to_floats(self.centre[n:]) if self.centre else u[0]
        acting, motion = np.vstack([np.tile(before, (self.delay, 1)), u])[: len(u)], self.motion(x[:1])
        for row, duration in enumerate(np.diff(time), 1):
            x[row] = motion.advance(x[row - 1], acting[row - 1], duration)
            if not np.isfinite(x[row]).all():
                where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.states, x[row - 1], strict=True))
                message = f"the plant escaped, or left the domain of its formulas, at row {row}, from {where}."
                raise EscapeError(f"{message} Give another x0, or a smaller input.", row)
        y = on_rows(self.functions[1], np.hstack([x, acting]))
        require_finite(y, "the plant's outputs", "The states left the domain of the outputs' formulas.")
        # A stream of its own, so that the noise is independent of an input with the same seed.
        white = np.random.default_rng([seed, 1]).standard_normal(y.shape)
        return Trajectory(self, time, u, x, y + noise * y.std(axis=0) * white, y)


def _names(names: Any) -> tuple[str, ...]:
    if isinstance(names, set | frozenset) and len(names) > 1:
        raise InputError("a set of names has no order. Give them as a list.")
    if isinstance(names, str | sp.Symbol):
        return tuple(str(names).replace(",", " ").split())
    return () if names is None else tuple(map(str, names))


def _check_names(groups: Mapping[str, Any]) -> None:
    seen: dict[str, str] = {}
    for role, names in groups.items():
        for name in names:
            if not re.fullmatch(NAME, name):
                what = "a rate names no state" if role == "state" else f"a plant's {role} has no usable name"
                raise InputError(f"{what}: {name[:40]!r} is not a name. Use letters, digits and _, as in 'x1'.")
            if name in seen:
                raise InputError(f"{name} is named twice, as {seen[name]} and as {role}. Give each name one meaning.")
            seen[name] = role


def text_of(path: str | os.PathLike[str]) -> str:
    """Return a small file's text, however an editor saved it."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {str(path)[:200]}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    if len(data) > _LARGEST_FILE or (b"\0" in data and not wide):
        raise InputError(f"{path} is not a small text file. Give a file of equations.")
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def plant_in(truth: Any, inputs: Sequence[str] = ()) -> ODE | None:
    """Return the plant that `truth` is, or describes as text or a path; None if it is a truth of another kind."""
    if isinstance(truth, Plant):
        return ODE.from_plant(truth)
    if isinstance(truth, os.PathLike):
        return ODE.read(truth, inputs)
    if text.is_plant(truth):
        return ODE.from_text(truth, inputs)
    return truth if isinstance(truth, ODE) else None
