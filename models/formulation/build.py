"""From a case and a prescription to a Model."""

import math
from dataclasses import replace

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.measures import HOT
from beamtree.cases.prescription import Prescription
from beamtree.cases.tolerances import intensity_units
from beamtree.models import settings
from beamtree.models.formulation.column_bounds import MOST_GRAY, ColumnBounds
from beamtree.models.formulation.helpers import Helpers, charged_rows
from beamtree.models.formulation.terms import Terms, summed_dose
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import activity_range, column_peaks
from beamtree.models.row_measures import NONE


def build_model(
    case: Case,
    prescription: Prescription,
    max_beams: int,
    tighten: bool = True,
    may_cut: bool = False,
    clock: Clock | None = None,
) -> Model:
    """The MIP. May raise Stopped.

    With `tighten`, each column's bound is the least that can be derived, and one that can do no
    good is closed. With `may_cut` the bounds hold under any heuristic cut too, and are wider.
    """
    builder = _Builder(case, prescription, max_beams, clock or Clock())
    if prescription.max_intensity is None:
        x_upper = builder.derived_bounds(np.full(case.dose.shape[1], np.inf), may_cut)
    else:
        given = np.broadcast_to(prescription.max_intensity, case.beam_count)[case.beamlet_beam]
        x_upper = builder.derived_bounds(given, may_cut) if tighten else given.astype(float)
    builder.check_bounded(x_upper)
    return builder.model(x_upper)


def build_ideal_model(
    case: Case, prescription: Prescription, clock: Clock | None = None, every_plan: bool = False
) -> Model:
    """All beams and no M. A column that nothing bounds stops at `Terms.boundless_dose`.

    With `every_plan`, no plan is left out for being dear or for using a useless column.
    """
    unlimited = replace(prescription, max_intensity=None)
    builder = _Builder(case, unlimited, case.beam_count, clock or Clock())
    if every_plan:
        x_upper = builder.bounds.by_limits()
    else:
        x_upper = builder.derived_bounds(np.full(case.dose.shape[1], np.inf), may_cut=False)
    peaks = column_peaks(case.dose)
    return builder.model(np.minimum(x_upper, builder.boundless / np.where(peaks, peaks, 1.0)))


def implied_bounds(case: Case, prescription: Prescription) -> Floats:
    """The intensity at which a column alone breaks a limit; 0 for one that can do no good."""
    builder = _Builder(case, prescription, case.beam_count, Clock())
    return np.where(builder.is_useful, builder.bounds.by_limits(), 0.0)


def target_voxels(case: Case, prescription: Prescription) -> Ints:
    targets = [name for name, goal in prescription.structures.items() if goal.is_target]
    return np.unique(np.concatenate([case.structures[name].voxels for name in targets]))


class _Builder:
    def __init__(
        self, case: Case, prescription: Prescription, max_beams: int, clock: Clock
    ) -> None:
        self._case, self._prescription, self._max_beams = case, prescription, max_beams
        self._terms = Terms(case, prescription)
        clock.check()
        self._store = self._terms.store()
        self._target_dose = summed_dose(case.dose, target_voxels(case, prescription))
        clock.check()
        self.bounds = ColumnBounds(self._terms, self._store, clock)
        self.boundless = self._terms.boundless_dose
        self.is_useful = self._terms.rewarded_columns
        self._ceiling: float | None = None  # one that is assumed
        self._closed: Ints | None = None
        self._cost_of_nothing = math.inf
        self._is_derived = False  # whether the bounds rest on costs
        self._is_narrow = False
        self._is_opposed = np.zeros(case.dose.shape[1], bool)  # where its own cost bounds a column

    def derived_bounds(self, given: Floats, may_cut: bool) -> Floats:
        bounds, is_useful = self.bounds, self.is_useful
        by_limits = np.minimum(given, bounds.by_limits())
        x_upper = np.where(is_useful | may_cut, by_limits, 0.0)
        most = MOST_GRAY / self._store.peak
        lacks_limits = self._prescription.max_intensity is None and np.any(x_upper > most)
        if lacks_limits or self._store.costs.is_hinged.any():
            x_upper, self._is_derived = self._by_costs(x_upper, may_cut), True
        is_assumed = ~is_useful & np.isinf(x_upper)
        x_upper[is_assumed] = 0
        if bounds.is_signed.any() and (is_tied := x_upper > most).any():
            x_upper = bounds.by_mutual_dominance(x_upper, is_tied)
            is_assumed |= is_tied
        if may_cut:
            self._closed = np.flatnonzero(is_assumed)
        else:
            self._is_narrow = self._is_derived or bool(np.any(by_limits[~is_useful]))
        return x_upper

    def _by_costs(self, x_upper: Floats, may_cut: bool) -> Floats:
        bounds, peak = self.bounds, self._store.peak
        is_boundless = x_upper * peak > self.boundless
        ceiling = bounds.cost_of_nothing()
        if ceiling < math.inf and not may_cut:
            self._cost_of_nothing, wanted = ceiling, x_upper > 0
        elif self._prescription.max_intensity is None:
            ceiling, wanted = bounds.extravagant_cost(self._max_beams), is_boundless
        else:
            wanted = np.zeros(len(x_upper), bool)
        if not may_cut and not bounds.is_signed.any():
            x_upper = bounds.by_dominance(x_upper)
            wanted = wanted & (x_upper * peak > settings.LOOSE_BOUND * bounds.top_dose)
        by_cost = bounds.by_cost(ceiling, x_upper, wanted) if wanted.any() else x_upper
        final = bounds.by_dominance(by_cost) if bounds.is_signed.any() and not may_cut else by_cost
        self._is_opposed = by_cost < x_upper
        # Dominance needs no ceiling, if it holds among the final bounds: convexity does the rest.
        if self._cost_of_nothing == math.inf and np.any((by_cost < x_upper) & (final == by_cost)):
            self._ceiling = ceiling
        # With the linear `underdose`, an empty plan has always been an answer.
        may_be_empty = any(goal.underdose for goal in self._prescription.structures.values())
        if self._cost_of_nothing < math.inf and not final.any() and not may_be_empty:
            raise InputError(
                "zero intensity is optimal, so nothing asks for dose: from the first Gy on, every "
                "column costs more than it gains. Check the weights and the reference doses"
            )
        return final

    def check_bounded(self, x_upper: Floats) -> None:
        peaks = np.maximum(column_peaks(self._case.dose), 1e-100)
        is_boundless = x_upper > (most := MOST_GRAY / self._store.peak)
        if self._is_derived and self._prescription.max_intensity is None:
            # A column that nothing opposes stops only where its faintest entry gives enough dose.
            is_suspect = x_upper > (self.boundless / peaks if self._opposes_dose() else 0)
            if (is_suspect := is_suspect & ~self._is_opposed & (self._terms.cost <= 0)).any():
                is_boundless |= is_suspect & (self.bounds.by_limits() > most)
        if is_boundless.any():
            column = int(is_boundless.argmax())
            raise InputError(
                f"no dose limit bounds the intensity of column {column + 1} (beam "
                f"{self._case.beamlet_beam[column] + 1}){self._asking_term(column)}: give "
                "max_intensity a realistic value, or a max_dose to a structure that it reaches"
            )

    def _opposes_dose(self) -> bool:
        terms, costs = self._terms, self._store.costs
        is_hot = any(measure.side == HOT for measure in terms.measures)
        rises = np.any(costs.multiplier_range[0] < 0)
        return bool(is_hot or rises or self.bounds.is_signed.any() or np.any(terms.cost > 0))

    def _asking_term(self, column: int) -> str:
        asking = [term for term in self._terms if column in term.rewarded_columns()]
        # Only a reward pays for ever, so it is named first.
        asking.sort(key=lambda term: not term.is_reward)
        return f", which {asking[0].label} asks for" if asking else ""

    def model(self, x_upper: Floats) -> Model:
        case, terms = self._case, self._terms
        highest, helpers = terms.highest_doses(x_upper), Helpers(x_upper, len(self._store))
        by_payer = self._dearest(x_upper, highest)
        for term, measure in zip(terms.measured, terms.measures, strict=True):
            helpers.scenario, helpers.charged = term.scenario, term.charged
            by_payer[term.charged] += measure.add_to(helpers, highest[term.scenario])
        worst = self._worst_case(helpers, by_payer[:NONE]) if terms.has_worst_case else None
        count = len(helpers.cost)
        dearest = terms.constant + float(by_payer[NONE]) + helpers.constant
        dearest += float(np.maximum(helpers.cost, 0) @ helpers.upper)
        return Model(
            rows=terms.store(helpers, worst) if helpers.groups else self._store,
            cost=np.append(terms.linear_cost(terms.charged_to(NONE)), helpers.cost),
            x_upper=np.append(x_upper, helpers.upper),
            column_beam=np.append(case.beamlet_beam, np.full(count, NO_BEAM)),
            beams=case.beam_count,
            max_beams=self._max_beams,
            target_dose=np.pad(self._target_dose, (0, count)),
            max_objective=min(dearest, self._cost_of_nothing)
            if self._ceiling is None
            else self._ceiling,
            constant=terms.constant + helpers.constant,
            assumes_ceiling=self._ceiling is not None,
            closed_as_useless=self._closed,
            has_narrow_bounds=self._is_narrow,
            intensity_units=intensity_units(case.dose),
            helper_scales=helpers.scales,
        )

    def _worst_case(self, helpers: Helpers, dearest: Floats) -> tuple[int, Ints, float]:
        terms, miss = self._terms, settings.TYPICAL_MISS * self.bounds.top_dose
        linear = [terms.linear_cost(terms.charged_to(each)) for each in range(len(terms.doses))]
        groups = (each for each in (*terms.groups, *helpers.groups) if each.charged != NONE)
        gray = sum(float(group.costs.steepness(miss).sum()) for group in groups)
        gray += sum(term.mean_weight for term in terms if term.charged != NONE)
        gray += float(np.abs(helpers.cost) @ (helpers.payers != NONE))
        return helpers.add_worst_case(np.array(linear), dearest, gray)

    def _dearest(self, x_upper: Floats, highest: list[Floats]) -> Floats:
        """The most that the terms without helpers can cost within the bounds.

        For those charged to each scenario, and last for those of the objective itself.
        """
        terms, costs = self._terms, self._store.costs
        ranges = [
            (0 * highest[0], highest[0]),
            *(activity_range(g.matrix, x_upper) for g in terms.groups),
        ]
        ends = (np.concatenate(end) for end in zip(*ranges, strict=True))
        hinges = np.maximum(*map(costs.value, ends))
        charged, found = charged_rows(len(highest[0]), terms.groups), []
        for payer in *range(len(terms.doses)), NONE:
            own = terms.charged_to(payer)
            linear = sum(term.dearest_cost(x_upper, highest[term.scenario]) for term in own)
            by_columns = float(np.maximum(terms.linear_cost(own), 0) @ x_upper)
            found.append(min(linear, by_columns) + float(hinges[charged == payer].sum()))
        return np.array(found)
