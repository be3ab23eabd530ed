"""What a search tries: its first candidates, and the ways in which it varies a leader."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.fitting import solving
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.narx.candidate import Recipe
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Records
from fiscids_sysid.identify.resources import check_capacity, n_fields
from fiscids_sysid.identify.selection.validation import Fold
from fiscids_sysid.model import Lags
from fiscids_sysid.model.flow.structures import Shape

_NEURONS = (2, 4, 6, 9, 12)
_MOST_PRODUCTS = 450_000
# A fit that begins to follow a disturbance whitens its own errors, so the evidence alone asks for too small a ridge.
_CAUTION = 4.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A recipe at one shape, with its fit on each fold."""

    recipe: Recipe
    fits: tuple[Fit, ...]
    folds: tuple[Fold, ...]
    score: float

    @property
    def shape(self) -> Shape:
        return self.fits[0].family.shape


class Plan(NamedTuple):
    """A recipe to fit on every fold. `effort` multiplies the rows and the iterations."""

    recipe: Recipe
    shapes: tuple[Shape, ...]
    parent: Candidate | None = None
    effort: int = 1


@dataclass(frozen=True)
class Planner:
    """`long` says that the record is long enough for one block to validate on."""

    records: Records
    space: LagSpace
    long: bool

    @property
    def thorough(self) -> bool:
        """Whether more is open than the start and the horizon."""
        return self.space.open or self.records.options.n_states is None

    @cached_property
    def _integrates(self) -> bool:
        """Whether a linear model has a pole at 1, or very near it.

        Such a plant sums a model's bias over thousands of rows. Off the training trajectory, which held-out rows may
        only repeat, a polynomial field's bias grows fast and a neuron's is bounded, so only neurons are tried.
        """
        design = self.records.design(self.space.ladder()[:2][-1])
        return design.poles(design.arx(None)) > 0.999

    def openings(self, aims: list[Aim] | None) -> list[Plan]:
        """Return every order of lags, with the given aims or else those that suit the order."""
        options, ladder, plans = self.records.options, self.space.ladder(), []
        for lags in ladder:
            shapes, own = self._shapes(lags), aims or self._suited(lags, few=len(ladder) < 4)
            check_capacity(len(self.records.y), len(lags.pairs), len(lags.y), shapes[-1], options.n_jobs)
            starts = options.n_starts or (1 if self.thorough or options.start is not None or len(own) > 1 else 2)
            for aim in own:
                caution = 1.0 if aims or aim.horizon == 1 else _CAUTION
                plans += [Plan(Recipe(lags, aim, False, caution, k), shapes) for k in range(starts)]
        return (
            self.affordable(plans + self._smooth(ladder[1:3], aims) + self._integrating(ladder[1:3], aims)) or plans[:1]
        )

    def _integrating(self, low_orders: list[Lags], aims: list[Aim] | None) -> list[Plan]:
        """Return plans with differenced outputs, if these wander so slowly that noise may be hiding an integrator."""
        y = self.records.y / self.records.unit
        if len(y) < 100 or np.var(y[20:] - y[:-20], axis=0).max() > 0.5 or self._integrates:
            return []
        aim = aims[-1] if aims else Aim(50)
        return [Plan(Recipe(lags, aim, True), self._shapes(lags)) for lags in low_orders if self._differences(lags)]

    def _smooth(self, low_orders: list[Lags], aims: list[Aim] | None) -> list[Plan]:
        """Return plans for a plant that obeys a smooth law of low order, which the other openings may miss."""
        if self.records.options.structure is not None or self.records.options.n_states is not None or self._integrates:
            return []
        # Caution can also hold a fit at a poor linear model, whose errors are long and slow, so one plan goes without.
        kinds = [("bilinear", _CAUTION), ("full", _CAUTION) if self.long else ("tanh", 1.0)]
        return [
            Plan(Recipe(lags, aims[-1] if aims else Aim(50), False, caution), self._shapes(lags, structure))
            for lags in low_orders[: 1 + self.long]
            for structure, caution in kinds
        ]

    def affordable(self, plans: list[Plan]) -> list[Plan]:
        """Return the plans without the shapes whose JᵀJ costs too much a row, unless the user has asked for them."""
        if self.records.options.n_states is not None and not self.space.open:
            return plans
        kept = []
        for plan in plans:
            lags, cheap = plan.recipe.lags, self.long or plan.recipe.aim.horizon == 1
            most = (_MOST_PRODUCTS / len(lags.y) / (1 if cheap else 4)) ** 0.5 / len(lags.pairs)
            shapes = tuple(shape for shape in plan.shapes if n_fields(shape) <= most)
            if shapes == plan.shapes or (shapes and self.records.options.n_states is None):
                kept.append(plan._replace(shapes=shapes))
        return kept

    def _suited(self, lags: Lags, few: bool) -> list[Aim]:
        """One-step fits need high orders to see through noise. Long simulations of a short record need low ones, or
        they spend the spare poles on its disturbances."""
        if not lags.n_feedback:
            return [Aim(1)]
        order = max(map(len, lags.y + lags.u))
        suited = {
            1: few or order in (2, 4) or order > 5,
            8: (few or 1 < order < 8) and self.thorough and not self.long,
            50: few or order < 6 or self.long,
        }
        return [Aim(horizon) for horizon, suits in suited.items() if suits]

    def horizons(self, leader: Candidate) -> list[Plan]:
        if not leader.recipe.lags.n_feedback:
            return []
        horizons = [FREE_RUN, 300 if self.long else 20][: 1 + self.thorough]
        return [self.regrown(leader, leader.recipe._replace(aim=Aim(h)))._replace(parent=leader) for h in horizons]

    def neighbours(self, leader: Candidate) -> list[Plan]:
        recipe = leader.recipe
        recipes = [recipe._replace(lags=lags) for lags in self.space.near(recipe.lags)]
        design = self.records.design(recipe.lags)
        if recipe.integrating or design.poles(design.arx(leader.folds[0].training)) > 0.98:
            recipes.append(recipe._replace(integrating=not recipe.integrating))
        return [self.regrown(leader, each) for each in recipes if not each.integrating or self._differences(each.lags)]

    def structures(self, leader: Candidate) -> list[Plan]:
        options, recipe, plans = self.records.options, leader.recipe, []
        if options.structure is None and (options.n_states is not None or not self._integrates):
            others = ["full", "bilinear"] if options.n_states is None else ["lossless", "bilinear"]
            others += ["tanh"] * ((options.n_states or 0) > len(recipe.lags.y))
            plans += [Plan(recipe, self._shapes(recipe.lags, structure)) for structure in others]
        if options.ridge is None:
            cautions = [4 * recipe.caution, *[1.0] * (recipe.caution > 1)]
            plans += [self.regrown(leader, recipe._replace(caution=caution)) for caution in cautions]
        return [*plans, self.regrown(leader, recipe._replace(start=recipe.start + (options.n_starts or 1)))]

    def larger(self, leader: Candidate) -> list[Plan]:
        most = 12 if self.long else 9 if len(self.records.y) > 1500 else 6
        return [self.regrown(leader, leader.recipe, most)._replace(parent=leader, effort=2)]

    def regrown(self, leader: Candidate, recipe: Recipe, most: int = 4) -> Plan:
        """Return the plan that grows the leader's structure afresh, by another recipe."""
        structure = leader.shape.structure if leader.shape.n_coupled else None
        return Plan(recipe, self._shapes(recipe.lags, structure, max(most, leader.shape.n_coupled)))

    def _differences(self, lags: Lags) -> bool:
        """Say whether the outputs can be differenced. That takes states of its own, so N must be open."""
        return all(lags.y) and len(lags.pairs) > len(lags.y) and self.records.options.n_states is None

    def _shapes(self, lags: Lags, structure: str | None = None, most: int = 4) -> tuple[Shape, ...]:
        """Return the shapes to grow through: up to the user's N, or up to `most` coupled states."""
        options, m = self.records.options, len(lags.y)
        structure = structure or (options.structure if isinstance(options.structure, str) else None)
        if options.n_states is not None:
            return tuple(solving.shapes_up_to(structure or "full", options.n_states, m))
        if structure in (None, "tanh", "neurons"):
            shapes = [Shape(structure or "tanh", count, m) for count in _NEURONS if count <= most]
        else:
            shapes = [Shape(structure, count, m * (m > 1)) for count in range(1, min(most, 4))]
        limit = self.records.y.size / 3
        return tuple([shape for shape in shapes if len(lags.pairs) * n_fields(shape) <= limit] or shapes[:1])
