"""Fit regressors to outputs: race several starts at a given N, or first choose N on held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.errors import EscapeError
from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.fitting.starts import enlarged, family_of, scattered
from fiscids_sysid.identify.options import SEARCH_SHARE, Options, Progress
from fiscids_sysid.identify.resources import check_capacity, n_fields
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.identify.static import sparse
from fiscids_sysid.identify.static.samples import Samples
from fiscids_sysid.model import Integrator, Mask
from fiscids_sysid.model.flow.structures import LAYERS, Shape
from fiscids_sysid.shooting.damped import ESCAPED, INTERRUPTED, TIME_LIMIT
from fiscids_sysid.shooting.ridges import huber_width
from fiscids_sysid.shooting.settings import Objective, Settings

EXACT = 1e-13
_NEARLY_EXACT = 1e-9
_SMALLEST_NOISE = 2e-3
_ROUTES = ("stepwise", "at once", "bilinear", "lossless", "scattered", "scattered")
_HEAT = 2
_MOST_STARTS = 18
# The most fits that are made sparse, and the factor of the best held-out error within which they must lie.
_FINALISTS, _CONTENDER = 6, 2.0
# Below this residual there is no noise that sparse coefficients could leave out.
_NOISELESS = 1e-5


class Heat(NamedTuple):
    """One start, grown through `shapes`; or with `fit`, more iterations of it."""

    shapes: tuple[Shape, ...]
    number: int
    fit: Fit | None = None
    iterations: int = 0
    by_route: bool = False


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
    spare = max(1 - fit.solution.freedom / samples.y.size, 0.05)
    return (1 + 0.1 * samples.has_pole(fit)) * fit.solution.residual / spare


def _finalists(samples: Samples, shape: Shape) -> int:
    """Return how many fits of this shape can be made sparse: none if the user has fixed the ridge or the terms."""
    options = samples.options
    if options.ridge is not None or options.constraints is not None or isinstance(options.structure, Mask):
        return 0
    return samples.iterations(shape, 0, _FINALISTS * sparse.ITERATIONS) // sparse.ITERATIONS


def raced(samples: Samples, shapes: tuple[Shape, ...], workers: Workers, tick: Callable[[float], None]) -> list[Fit]:
    """Return the starts, best first. Heats run until a fit is exact, or several agree, as they soon do under noise."""
    options, fits = samples.options, list[Fit]()
    brief = samples.iterations(shapes[-1], 15, 40)
    most = options.n_starts or (
        1 if options.start is not None else _MOST_STARTS if brief == 40 else 2 + 2 * (brief > 15)
    )

    def run(heats: list[Heat]) -> list[Fit]:
        done = workers.run(_run_heat, heats, _status, lambda _: tick(len(fits) / most))
        return list(filter(None, [fit or heat.fit for fit, heat in zip(done, heats, strict=True)]))

    def merit(fit: Fit) -> float:
        return _merit(fit, samples)

    def settled() -> bool:
        merits = sorted(map(merit, fits))
        # Starts that agree on a very small residual have found one local minimum, not the noise.
        noisy = len(merits) > 1 and (merits[0] > _SMALLEST_NOISE or options.ridge is not None)
        noisy = noisy and len(merits) >= min(4, _finalists(samples, shapes[-1]))
        return options.n_starts is None and (merits[0] < _NEARLY_EXACT or (noisy and merits[1] < 1.03 * merits[0]))

    record = np.inf
    while len(fits) < most and not workers.stopped and not (fits and settled()):
        heat = run([Heat(shapes, k, None, brief) for k in range(len(fits), min(len(fits) + _HEAT, most))])
        fits += sorted(heat, key=merit, reverse=True)
        if heat and most > 1 and not settled() and merit(fits[-1]) < 0.9 * record:
            record = merit(fits[-1])
            fits[-1:] = run([Heat(shapes, 0, fits[-1], brief)])
    if not fits:
        return [first_fit(samples, Heat(shapes, 1), replace(options.settings(1, 1), iterations=0))]
    return sorted(fits, key=merit)


def _ladder(shared: tuple[Samples, Samples], heat: Heat) -> list[tuple[Fit, float]]:
    """Grow one start through its shapes, while that helps on the held-out rows. `by_route`, go straight there."""
    (samples, held_out), fit, steps = shared, shared[0].linear, list[tuple[Fit, float]]()
    rng = np.random.default_rng([samples.options.seed, heat.number])
    for shape in (None, *heat.shapes):
        if shape is not None:
            settings = samples.options.settings(samples.iterations(shape, 15, 50), 2e-3)
            if heat.by_route:
                fit = first_fit(samples, heat, settings)
            else:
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


def ladders(samples: Samples, workers: Workers, tick: Callable[[float], None]) -> tuple[list[Fit], dict[Fit, float]]:
    """Return each ladder's best fit on every fifth row, if it is near the best of all; and every fit's error there."""
    options, (n, m) = samples.options, (samples.x.shape[1], samples.y.shape[1])
    pool = samples.thinned(Shape("tanh", 24))
    apart = np.random.default_rng(0).permutation(len(pool.x)) % 5 == 0
    workers.shared = (pool.part(~apart), pool.part(apart))
    heats = []
    for structure in [options.structure] if isinstance(options.structure, str) else ["full", "tanh", "neurons"]:
        if structure in LAYERS:
            shapes = [Shape(structure, count, m) for count in (1, 2, 4, 6, 9, 13, 18, 24)]
        else:
            shapes = [Shape(structure, count) for count in range(m, m + 5)]
        small = [shape for shape in shapes if n * n_fields(shape) <= min(700, 2 * pool.y.size)] or shapes[:1]
        check_capacity(len(samples.x), n, m, small[-1], options.n_jobs)
        heats += [Heat(tuple(small), k) for k in range(options.n_starts or 2)]
        if structure == "full" and options.n_starts is None and (three := Shape("full", max(3, m + 1))) in small:
            # Growing state by state misses minima that the other routes find.
            heats += [Heat((three,), k, by_route=True) for k in (1, 2, 3)]
    done = list(filter(None, workers.run(_ladder, heats, lambda steps: steps[-1][0].solution.status, tick)))
    errors = {fit: error for k, steps in enumerate(done) for fit, error in steps[k > 0 :]}

    def rank(fit: Fit) -> float:
        return max(np.nan_to_num(errors[fit], nan=np.inf), EXACT) * 1.01**fit.family.shape.n_states

    errors = {fit: errors[fit] for fit in sorted(errors, key=rank)}
    best = [min((fit for fit, _ in steps[1:]), key=rank) for steps in done if len(steps) > 1]
    best = sorted(best + [steps[0][0] for steps in done[:1]], key=rank)
    return [fit for fit in best if rank(fit) <= _CONTENDER * rank(best[0])] or [samples.linear], errors


def _table(errors: dict[Fit, float], winner: Fit) -> list[dict[str, Any]]:
    return [
        {
            "structure": fit.family.shape.structure if fit.family.shape.n_coupled else "linear",
            "n_states": fit.family.shape.n_states,
            "parameters": fit.family.size,
            "validation": error,
            "chosen": fit is winner,
        }
        for fit, error in errors.items()
    ]


def shapes_of(samples: Samples) -> tuple[Shape, ...]:
    options, (rows, n), m = samples.options, samples.x.shape, samples.y.shape[1]
    structure = options.structure if isinstance(options.structure, str) else "full"
    shapes = tuple(solving.shapes_up_to(structure, options.n_states or m, m))
    check_capacity(rows, n, m, shapes[-1], options.n_jobs)
    return shapes


def finished(samples: Samples, fits: list[Fit], same_rows: bool, progress: Progress) -> tuple[Fit, int]:
    """Return the final fit to all the rows, and which of `fits` it came from.

    The first is carried to convergence. If noise is left, it and the next are made sparse, and the best of those wins.
    """
    options, fit, winner = samples.options, fits[0], 0
    count = options.max_iterations or samples.iterations(fit.family.shape, 30, 200)
    # A given ridge makes one well-defined optimum, which is worth reaching closely.
    tolerance = 1e-4 if options.ridge is None else 1e-10
    settings = options.settings(
        count, tolerance, integration=2e-3, most_work=768, watch=lambda k: progress(0.6 + 0.2 * k / count, "refining")
    )
    if options.solver != "ipopt" or options.start is None:
        fit = solving.advanced(lambda family: samples.pose(family, options.n_jobs), fit, settings, same_rows)
    if fit.solution.status not in (INTERRUPTED, TIME_LIMIT, ESCAPED) and fit.solution.residual > _NOISELESS:
        numbers = [k for k, each in enumerate(fits) if k < _finalists(samples, each.family.shape)]
        # The fine steps of a last solve would slow every round.
        first = replace(fit, solution=replace(fit.solution, integrator=fits[0].solution.integrator))
        tasks = [fits[k] if k else first for k in numbers]
        workers = Workers((samples, options.n_jobs if len(tasks) == 1 else 1), options.n_jobs, options.deadline)
        done = workers.run(_made_sparse, tasks, _status, lambda share: progress(0.8 + 0.19 * share, "dropping terms"))
        found = [(fit, 0), *((each, k) for each, k in zip(done, numbers, strict=True) if each)]
        fit, winner = min(found, key=lambda pair: sparse.score(samples, pair[0]))
        fit = fit.ended(workers.stopped) if workers.stopped and tasks else fit
    if options.solver == "ipopt" and fit.solution.status != INTERRUPTED:
        settings = replace(settings, iterations=options.max_iterations or 1000)
        limits = given_coordinates.limits_for(samples.frame, options)
        fit = solving.by_ipopt(samples.pose(fit.family), fit, settings, limits)
    return fit, winner


def _made_sparse(shared: tuple[Samples, int], fit: Fit) -> Fit:
    return sparse.made_sparse(shared[0], fit, shared[1])


def _status(fit: Fit) -> str:
    return fit.solution.status


def refitted(samples: Samples, fit: Fit, progress: Progress) -> Fit:
    """Return the fit carried on to other rows, where the terms that it had dropped are free again."""
    options, start = samples.options, fit.family.start
    if options.start is not None or isinstance(options.structure, Mask):
        family = replace(given_coordinates.first_family(samples.frame, options, None), start=start)
    else:
        family = family_of(fit.family.shape, start, fit.amplitude)
    fit = replace(fit, family=family)
    return survived(finished(samples, [fit], False, progress)[0], options)


def fit_static(samples: Samples, progress: Progress) -> tuple[Fit, list[dict[str, Any]], str | None]:
    """Return the fit, the table of candidates, and what cut it short, if anything did."""
    options, errors = samples.options, dict[Fit, float]()
    hurried = replace(samples, options=options.within(SEARCH_SHARE))
    workers = Workers(hurried, options.n_jobs, hurried.options.deadline)
    pool = samples

    def tick(share: float) -> None:
        progress(0.6 * share, "trying starts")

    if options.n_states is None:
        fits, errors = ladders(hurried, workers, tick)
    elif options.solver == "ipopt" and options.start is not None:
        fits = [at_start(samples)]
    else:
        shapes = shapes_of(samples)
        workers.shared = pool = hurried.thinned(shapes[-1])
        fits = raced(pool, shapes, workers, tick)
        fits = [fit for fit in fits if not fit.solution.residual > _CONTENDER * fits[0].solution.residual][:4]
    fit, winner = fits[0], 0
    if workers.stopped != INTERRUPTED and not fit.escaped:
        fit, winner = finished(samples, fits, options.n_states is not None and len(pool.x) == len(samples.x), progress)
    return survived(fit, options), _table(errors, fits[winner]), workers.stopped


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
