"""The NARX candidates of a race: the first, and the ways in which a leader is varied."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.plans import Fitted, Plan, Recipe
from fiscids_sysid.identify.narx.rows import Aim, design
from fiscids_sysid.identify.records import FREE_RUN, Records
from fiscids_sysid.identify.resources import check_capacity
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.identify.selection.candidates import Candidate, Entry
from fiscids_sysid.model import Lags, Mask
from fiscids_sysid.model.flow.structures import LAYERS, Shape, n_fields


@dataclass(frozen=True, eq=False)
class NarxFamily:
    """With `integrators`, outputs that wander slowly are also tried as sums of their changes."""

    records: Records
    space: LagSpace
    integrators: bool = True

    @property
    def reach(self) -> int:
        return self.space.reach

    @property
    def thorough(self) -> bool:
        return self.space.open or self.records.options.n_states is None

    def eligible(self, candidate: Candidate) -> bool:
        wanted, shape = self.records.options.n_states, candidate.fits[0].shape
        return wanted is None or bool(shape.n_states == wanted and shape.n_coupled)

    def fallback(self) -> Fitted:
        rows, options = design(self.records, self.space.ladder()[0]), self.records.options
        fit = rows.fallback(None)
        if options.start is not None or isinstance(options.structure, Mask):
            fit = solving.unsolved(given_coordinates.first_family(rows.frame, options, None), fit.amplitude)
        return Fitted(fit, Recipe(rows.lags, Aim(1)), rows.frame)

    def entries(self, stage: int, leaders: Sequence[Candidate], horizon: float) -> list[Entry]:
        leaders = [each for each in leaders if self.eligible(each)]
        if stage == 0:
            return self._openings(horizon)
        if stage == 1:
            return self._longer(leaders[: 1 + self.thorough]) if horizon == FREE_RUN else []
        if not leaders or not self.thorough or self.records.options.prescribed:
            return []
        if stage == 2:
            return self._variations(leaders[0].fits[0])
        most = int(np.clip(np.sqrt(len(self.records.y)) / 5, 6, 12))
        return [entry for each in leaders[:2] for entry in self._like(each.fits[0], most, each, effort=2)]

    def _openings(self, horizon: float) -> list[Entry]:
        """Return every order of lags at the horizons that suit it, and the lowest orders with differenced outputs."""
        options, ladder, entries = self.records.options, self.space.ladder(), []
        for lags in ladder:
            aims, free = self._aims(lags, horizon, len(ladder) < 4), horizon == FREE_RUN and lags.n_feedback
            for shape in self._shapes(lags)[-1:]:
                check_capacity(len(self.records.y), len(lags.pairs), len(lags.y), shape, options.n_jobs)
            starts = options.n_starts or (1 if self.thorough or options.start is not None or len(aims) > 1 else 2)
            for aim in aims:
                caution = constants.CAUTION if free and aim.horizon > 1 else 1.0
                # One-step fits get neurons only under a controller, where they must show whether a free run may judge.
                most = 0 if free and aim.horizon == 1 and len(ladder) > 1 and not self.records.controlled else 4
                for start in range(starts):
                    entries += self._plan(Recipe(lags, aim, False, caution, start), None, most)
        y = self.records.y / self.records.unit
        # Outputs that wander this slowly may be those of an integrator, which noise hides from a linear model.
        if self.integrators and len(y) >= 100 and np.var(y[20:] - y[:-20], axis=0).max() <= 0.5:
            for lags in ladder[1:3]:
                entries += self._plan(Recipe(lags, self._aims(lags, horizon, True)[-1], True))
        return entries or [Entry(Plan(Recipe(ladder[0], Aim(1)), self._shapes(ladder[0]), constants.RACE_ROWS, 1))]

    def _aims(self, lags: Lags, horizon: float, few: bool) -> list[Aim]:
        """Long simulations need low orders, or they spend the spare poles on the record's disturbances."""
        if not lags.n_feedback or horizon == 1:
            return [Aim(1)]
        if horizon < FREE_RUN:
            return [Aim(1), Aim(horizon, restarts=True)]
        order, (short, long) = max(map(len, lags.y + lags.u)), constants.NARX_HORIZONS
        suited = {1: True, short: (few or 1 < order < 8) and self.thorough, long: few or order < 6}
        return [Aim(each) for each, suits in suited.items() if suits]

    def _longer(self, leaders: Sequence[Candidate]) -> list[Entry]:
        between = 20 if len(self.records.y) < 2 * constants.RACE_ROWS else 300
        return [
            entry
            for each in leaders
            for horizon in [FREE_RUN, between][: 1 + self.thorough]
            if each.fits[0].recipe.lags.n_feedback
            for entry in self._like(each.fits[0], 4, each, aim=Aim(horizon))
        ]

    def _variations(self, fit: Fitted) -> list[Entry]:
        """Return the leader with nearby lags, another structure, another ridge, and from another start."""
        options, recipe = self.records.options, fit.recipe
        changes: list[dict[str, object]] = [{"lags": lags} for lags in self.space.near(recipe.lags)]
        changes += [{"caution": constants.CAUTION * recipe.caution}, {"caution": 1.0}] * (options.ridge is None)
        changes += [{"start": recipe.start + (options.n_starts or 1)}]
        entries = [entry for change in changes for entry in self._like(fit, 4, None, 1, **change)]
        others = ["full", "bilinear"] if options.n_states is None else ["lossless", "bilinear"]
        others += ["tanh"] * ((options.n_states or 0) > len(recipe.lags.y))
        return entries + [entry for name in others if options.structure is None for entry in self._plan(recipe, name)]

    def _like(
        self, fit: Fitted, most: int, parent: Candidate | None, effort: int = 1, **changes: object
    ) -> list[Entry]:
        structure, count = fit.shape.structure if fit.shape.n_coupled else None, fit.shape.n_coupled
        return self._plan(fit.recipe._replace(**changes), structure, max(most, count), parent, effort)  # type: ignore[arg-type]

    def _plan(
        self,
        recipe: Recipe,
        structure: str | None = None,
        most: int = 4,
        parent: Candidate | None = None,
        effort: int = 1,
    ) -> list[Entry]:
        """Return the entry, or none if it cannot be had. Shapes that cost too much are left out unless asked for."""
        lags, given = recipe.lags, self.records.options.n_states is not None
        if recipe.integrating and (given or not all(lags.y) or len(lags.pairs) == len(lags.y)):
            return []
        shapes = wanted = self._shapes(lags, structure, most)
        if self.space.open or not given:
            cheap = recipe.aim.horizon == 1 or self.records.y.size > constants.FOLDS[-2][0]
            fields = (constants.MOST_PRODUCTS / len(lags.y) / (1 if cheap else 4)) ** 0.5 / len(lags.pairs)
            shapes = tuple(shape for shape in wanted if n_fields(shape) <= fields)
        if shapes != wanted and (given or not shapes):
            return []
        return [
            Entry(Plan(recipe, shapes, constants.RACE_ROWS * effort**2, constants.NARX_ITERATIONS * effort), parent)
        ]

    def _shapes(self, lags: Lags, structure: str | None = None, most: int = 4) -> tuple[Shape, ...]:
        """Return the shapes to grow through: up to the user's N, or up to `most` coupled states."""
        options, m = self.records.options, len(lags.y)
        structure = structure or (options.structure if isinstance(options.structure, str) else None)
        if self.records.one_event and not options.prescribed:
            return ()
        if options.n_states is not None:
            return tuple(solving.shapes_up_to(structure or "full", options.n_states, m))
        if structure is None or structure in LAYERS:
            shapes = [Shape(structure or "tanh", count, m) for count in constants.NARX_NEURONS if count <= most]
        else:
            shapes = [Shape(structure, count, m * (m > 1)) for count in range(1, min(most, 4))]
        limit = self.records.y.size / constants.VALUES_A_PARAMETER
        return tuple([shape for shape in shapes if len(lags.pairs) * n_fields(shape) <= limit] or shapes[:1])
