"""Fit regressors to outputs: race several starts at a given N, or first choose N on held-out rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.errors import EscapeError
from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.assembly import Member, assembled
from fiscids_sysid.identify.fitting.frame import Frame
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.fitting.starts import enlarged, scattered
from fiscids_sysid.identify.options import SEARCH_SHARE, Options, Progress
from fiscids_sysid.identify.resources import check_capacity, n_fields
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.model import Integrator, Mask, QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import LAYERS, Shape
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.flow.family import Family
from fiscids_sysid.shooting.flow.kernel import kernel
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.ridges import huber_width
from fiscids_sysid.shooting.settings import Objective, Settings

EXACT = 1e-13
_NEARLY_EXACT = 1e-9
_SMALLEST_NOISE = 2e-3
_ROUTES = ("stepwise", "at once", "bilinear", "lossless", "scattered", "scattered")
_HEAT = 2
_MOST_STARTS = 18
_ROWS_AN_UNKNOWN = 40
_LEAST_ROWS = 3000
# Rows × unknowns × iterations that the default effort of one solve may spend.
_EFFORT = 3e8


@dataclass(frozen=True, eq=False)
class Samples:
    """Checked training rows, the frame that scales them, and the options."""

    x: Array
    y: Array
    weights: Array
    frame: Frame
    options: Options

    @cached_property
    def scaled(self) -> tuple[Array, Array, Array]:
        return self.frame.xi(self.x), self.frame.targets(self.x, self.y), self.weights

    @cached_property
    def linear(self) -> Fit:
        return solving.linear(*self.scaled)

    @cached_property
    def corners(self) -> Array:
        """ξ at some corners of the regressors' box."""
        low = np.random.default_rng(0).random((64, self.x.shape[1])) < 0.5
        return self.frame.xi(np.where(low, self.x.min(axis=0), self.x.max(axis=0)))

    def pose(self, family: Family, threads: int = 1) -> Regression:
        return Regression(family, *self.scaled, threads)

    def part(self, rows: Any) -> "Samples":
        return replace(self, x=self.x[rows], y=self.y[rows], weights=self.weights[rows])

    def thinned(self, shape: Shape) -> "Samples":
        """Return enough rows to tell good starts from bad ones, the outermost among them."""
        count = max(_LEAST_ROWS, _ROWS_AN_UNKNOWN * self.x.shape[1] * n_fields(shape) // self.y.shape[1])
        if len(self.x) < 2 * count:
            return self
        outermost = np.argpartition(np.square(self.scaled[0]).sum(axis=1), -50)[-50:]
        return self.part(np.union1d(outermost, np.random.default_rng(0).choice(len(self.x), count, replace=False)))

    def model(self, fit: Fit, guard: bool) -> QModel:
        columns = list(range(self.x.shape[1]))
        member, linear = (Member(self.frame, f.family, f.solution.integrator, columns) for f in (fit, self.linear))
        model = assembled([member], self.frame, self.x, linear if guard else None)
        return (
            given_coordinates.out_of_fit(model, self.frame) if given_coordinates.in_data_units(self.options) else model
        )

    def iterations(self, shape: Shape, least: int, most: int) -> int:
        """Return how many iterations a solve can afford."""
        unknowns = self.x.shape[1] * n_fields(shape)
        return int(np.clip(_EFFORT / (self.y.size * unknowns * (1 + unknowns / 500)), least, most))


class Heat(NamedTuple):
    """One start, grown through `shapes`; or with `fit`, more iterations of it."""

    shapes: tuple[Shape, ...]
    number: int
    fit: Fit | None = None
    iterations: int = 0


def first_fit(samples: Samples, heat: Heat, settings: Settings) -> Fit:
    """Return the fit from one start. Starts take different routes, since each route has minima that it falls into."""
    options, rng = samples.options, np.random.default_rng([samples.options.seed, heat.number])
    fit, goal = samples.linear, heat.shapes[-1]
    route = _ROUTES[heat.number % len(_ROUTES)] if goal.structure == "full" else _ROUTES[heat.number % 2]
    if options.start is not None or isinstance(options.structure, Mask):
        family = given_coordinates.first_family(samples.frame, options, rng if heat.number else None)
        return solving.from_given_start(samples.pose(family), fit.amplitude, settings, options.multiple_shooting)
    if route == "scattered":
        family = scattered(enlarged(fit.family, goal, fit.amplitude, rng, 0.7), rng, 0.4)
        return solving.from_given_start(samples.pose(family), fit.amplitude, settings, options.multiple_shooting)
    shapes = {"stepwise": heat.shapes, "at once": (goal,)}.get(route, (goal._replace(structure=route), goal))
    for shape in shapes:
        brief = settings if shape == goal else replace(settings, iterations=min(settings.iterations, 15))
        fit = solving.grown(samples.pose, fit, shape, rng, brief, 0.6 if heat.number < 2 else rng.uniform(0.5, 1.3))
        if fit.solution.status == INTERRUPTED:
            settings = replace(settings, iterations=0)
    return fit if settings.iterations else fit.ended(INTERRUPTED)


def _run_heat(samples: Samples, heat: Heat) -> Fit:
    if heat.fit is None:
        return first_fit(samples, heat, samples.options.settings(heat.iterations, 1e-3, precise=0.0))
    return solving.advanced(samples.pose, heat.fit, samples.options.settings(heat.iterations, 1e-3))


def _merit(fit: Fit, samples: Samples) -> float:
    """Return the cost if the ridge is given. Otherwise costs are not comparable: generalised cross-validation is."""
    if fit.escaped:
        return np.inf
    if samples.options.ridge is not None:
        return float(np.sqrt(fit.solution.cost))
    # A flow with a pole in a corner that the rows happen to miss fits them as well as one without.
    p, integrator = fit.family.start, fit.solution.integrator
    with np.errstate(all="ignore"):
        y = (
            kernel(fit.family.shape, integrator.order).ends(p, samples.corners, integrator.steps) @ p.readout.T
            + p.offset
        )
    wild = not (np.abs(y) < 4 * np.abs(samples.scaled[1]).max()).all()
    return (1 + 0.1 * wild) * fit.solution.residual / max(1 - fit.solution.freedom / samples.y.size, 0.05)


def raced(samples: Samples, shapes: tuple[Shape, ...], workers: Workers, tick: Callable[[float], None]) -> Fit:
    """Return the best start. Heats run until a fit is exact, or several agree, as they soon do on noisy data."""
    options, fits = samples.options, list[Fit]()
    brief = samples.iterations(shapes[-1], 15, 40)
    most = options.n_starts or (
        1 if options.start is not None else _MOST_STARTS if brief == 40 else 2 + 2 * (brief > 15)
    )

    def run(heats: list[Heat]) -> list[Fit]:
        done = workers.run(_run_heat, heats, lambda fit: fit.solution.status, lambda _: tick(len(fits) / most))
        return list(filter(None, [fit or heat.fit for fit, heat in zip(done, heats, strict=True)]))

    def merit(fit: Fit) -> float:
        return _merit(fit, samples)

    def settled() -> bool:
        merits = sorted(map(merit, fits))
        # Starts that agree on a very small residual have found one local minimum, not the noise.
        noisy = len(merits) > 1 and (merits[0] > _SMALLEST_NOISE or options.ridge is not None)
        return options.n_starts is None and (merits[0] < _NEARLY_EXACT or (noisy and merits[1] < 1.03 * merits[0]))

    record = np.inf
    while len(fits) < most and not workers.stopped and not (fits and settled()):
        heat = run([Heat(shapes, k, None, brief) for k in range(len(fits), min(len(fits) + _HEAT, most))])
        fits += sorted(heat, key=merit, reverse=True)
        if heat and most > 1 and not settled() and merit(fits[-1]) < 0.9 * record:
            record = merit(fits[-1])
            fits[-1:] = run([Heat(shapes, 0, fits[-1], brief)])
    if not fits:
        return first_fit(samples, Heat(shapes, 1), replace(options.settings(1, 1), iterations=0))
    return min(fits, key=lambda fit: _merit(fit, samples))


def _ladder(shared: tuple[Samples, Samples], heat: Heat) -> list[tuple[Fit, float]]:
    """Grow one start through its shapes, while that helps on the held-out rows."""
    (samples, held_out), fit, steps = shared, shared[0].linear, list[tuple[Fit, float]]()
    rng = np.random.default_rng([samples.options.seed, heat.number])
    for shape in (None, *heat.shapes):
        if shape is not None:
            settings = samples.options.settings(samples.iterations(shape, 15, 50), 2e-3)
            fit = solving.grown(samples.pose, fit, shape, rng, settings)
        errors = (samples.model(fit, True).quietly(held_out.x)[0] - held_out.y) / samples.frame.unit
        weights = np.broadcast_to(held_out.weights[:, None], errors.shape)
        objective = replace(
            fit.solution.objective, width=samples.linear.amplitude / 4 if samples.options.robust else np.inf
        )
        steps.append((fit, float(np.sqrt(objective.loss(errors, weights) / weights.sum()))))
        scores = [score for _, score in steps]
        if (
            fit.solution.status == INTERRUPTED
            or min(scores) < EXACT
            or (len(scores) > 2 and min(scores[-2:]) > 0.97 * min(scores[:-2]))
        ):
            break
    return steps


def chosen(samples: Samples, workers: Workers, tick: Callable[[float], None]) -> tuple[Fit, list[dict[str, Any]]]:
    """Return the fit of the structure and N that do best on every fifth row, and the table of those tried."""
    options, (n, m) = samples.options, (samples.x.shape[1], samples.y.shape[1])
    pool = samples.thinned(Shape("tanh", 24))
    apart = np.random.default_rng(0).permutation(len(pool.x)) % 5 == 0
    workers.shared = (pool.part(~apart), pool.part(apart))
    heats = []
    for structure in [options.structure] if isinstance(options.structure, str) else ["full", "tanh"]:
        if structure in LAYERS:
            shapes = [Shape(structure, count, m) for count in (1, 2, 4, 6, 9, 13, 18, 24)]
        else:
            shapes = [Shape(structure, count) for count in range(m, m + 5)]
        small = [shape for shape in shapes if n * n_fields(shape) <= min(700, 2 * pool.y.size)] or shapes[:1]
        check_capacity(len(samples.x), n, m, small[-1], options.n_jobs)
        heats += [Heat(tuple(small), k) for k in range(options.n_starts or 2)]
    ladders = workers.run(_ladder, heats, lambda steps: steps[-1][0].solution.status, tick)
    steps = [step for k, ladder in enumerate(filter(None, ladders)) for step in ladder[k > 0 :]]
    steps = sorted(steps, key=lambda step: max(step[1], EXACT) * 1.01 ** step[0].family.shape.n_states)
    table = [
        {
            "structure": fit.family.shape.structure if fit.family.shape.n_coupled else "linear",
            "n_states": fit.family.shape.n_states,
            "parameters": fit.family.size,
            "validation": score,
            "chosen": k == 0,
        }
        for k, (fit, score) in enumerate(steps)
    ]
    return (steps[0][0] if steps else samples.linear), table


def shapes_of(samples: Samples) -> tuple[Shape, ...]:
    options, (rows, n), m = samples.options, samples.x.shape, samples.y.shape[1]
    structure = options.structure if isinstance(options.structure, str) else "full"
    shapes = tuple(solving.shapes_up_to(structure, options.n_states or m, m))
    check_capacity(rows, n, m, shapes[-1], options.n_jobs)
    return shapes


def polished(samples: Samples, fit: Fit, same_rows: bool, progress: Progress) -> Fit:
    """Return the fit carried to convergence on all the rows, by the user's solver."""
    options = samples.options
    count = options.max_iterations or samples.iterations(fit.family.shape, 30, 200)
    # A given ridge makes one well-defined optimum, which is worth reaching closely.
    tolerance = 1e-4 if options.ridge is None else 1e-10
    settings = options.settings(
        count, tolerance, integration=2e-3, most_work=768, watch=lambda k: progress(0.8 + 0.2 * k / count, "refining")
    )
    if options.solver != "ipopt" or options.start is None:
        fit = solving.advanced(lambda family: samples.pose(family, options.n_jobs), fit, settings, same_rows)
    if options.solver == "ipopt" and fit.solution.status != INTERRUPTED:
        settings = replace(settings, iterations=options.max_iterations or 1000)
        fit = solving.by_ipopt(
            samples.pose(fit.family), fit, settings, given_coordinates.limits_for(samples.frame, options)
        )
    return fit


def fit_static(samples: Samples, progress: Progress) -> tuple[Fit, list[dict[str, Any]], str | None]:
    """Return the fit, the table of candidates, and what cut it short, if anything did."""
    options, table = samples.options, list[dict[str, Any]]()
    hurried = replace(samples, options=options.within(SEARCH_SHARE))
    workers = Workers(hurried, options.n_jobs, hurried.options.deadline)
    pool = samples

    def tick(share: float) -> None:
        progress(0.8 * share, "trying starts")

    if options.n_states is None:
        fit, table = chosen(hurried, workers, tick)
    elif options.solver == "ipopt" and options.start is not None:
        fit = at_start(samples)
    else:
        shapes = shapes_of(samples)
        workers.shared = pool = hurried.thinned(shapes[-1])
        fit = raced(pool, shapes, workers, tick)
    if workers.stopped != INTERRUPTED and not fit.escaped:
        fit = polished(samples, fit, options.n_states is not None and len(pool.x) == len(samples.x), progress)
    return survived(fit, options), table, workers.stopped


def at_start(samples: Samples) -> Fit:
    """Return the first start itself, with a ridge and an integrator for a solver that chooses neither."""
    options, shapes, linear = samples.options, shapes_of(samples), samples.linear
    if options.start is not None or isinstance(options.structure, Mask):
        family = given_coordinates.first_family(samples.frame, options, None)
    else:
        family = enlarged(linear.family, shapes[-1], linear.amplitude, np.random.default_rng(options.seed), 0.3)
    fit = solving.unsolved(family, linear.amplitude)
    ridge = 1e-4 * linear.amplitude**2 if options.ridge is None else options.ridge
    problem = samples.pose(linear.family)
    errors = problem.evaluate(problem.start(), linear.solution.integrator).errors
    width = huber_width(errors, problem.weights) if options.robust else np.inf
    return replace(fit, solution=replace(fit.solution, objective=Objective(ridge, width), integrator=Integrator(4, 8)))


def survived(fit: Fit, options: Options) -> Fit:
    if fit.escaped:
        remedy = "Use shooting='multiple'" if not options.multiple_shooting else "Try structure='lossless'"
        raise EscapeError(f"the flow escaped on the training rows from every start. {remedy}, or another start.")
    return fit
