"""The feasible range of a scenario: the loads and paces at which all its standards hold."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from qcli.decide.check.verdicts import ScenarioCheck
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.overload import nominal_saturating_load, overloaded_station
from qcli.decide.core.overrides import BOUNDARY_DIGITS, round_significant
from qcli.decide.core.point_evaluator import Models
from qcli.decide.core.stability import (
    OVERLOAD_THRESHOLD,
    exact_bottleneck,
    saturating_load,
    saturating_pace,
)
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.decide.search.feasible_set import FeasibleSet, find_feasible_set
from qcli.model.scaling import scaled

Factor = Literal["load", "pace"]
Reason = Literal["overloaded", "contradictory", "incompatible"]
FACTORS: tuple[Factor, ...] = ("load", "pace")

_RESERVED_FOR_OVERLOAD = 0.1  # of the time that is left
_MAX_OVERLOAD_FACTOR = 40.0  # an unbounded range is checked for overload up to this factor
_OVERLOAD_MARGIN = 1.1  # the first load tried, as a multiple of the nominal saturating load


class UncoveredOverload(NamedTuple):
    """A load or pace at which a station is unstable although the standards hold."""

    at: float
    station: str


class FeasibleRange:
    """The factors on one scenario's load and pace at which its standards hold.

    `find` fills in `ranges` and `overloads`, one factor at a time, as far as the time allows.
    """

    def __init__(self, evaluator: Evaluator, scenario_check: ScenarioCheck) -> None:
        self.evaluator, self.scenario_check = evaluator, scenario_check
        self.model = scenario_check.model
        self.fails = scenario_check.verdict == "fail"
        self.ranges: dict[Factor, FeasibleSet] = {}
        self.overloads: dict[Factor, UncoveredOverload] = {}
        self.simulated = scenario_check.simulated
        self.bottleneck = exact_bottleneck(self.model)

    def find(self) -> None:
        """Search for the range of load, and then for that of pace."""
        for factor in FACTORS:
            self.evaluator.report_progress(f"{self.model.scenario}: finding the range of {factor}")
            evaluations = self._factor_evaluator(factor)
            with self.evaluator.reserving(_RESERVED_FOR_OVERLOAD):
                found = find_feasible_set(
                    evaluations, self.scenario_check.constraints, *self._domain(factor)
                )
            if found.nearest and (overload := self._overload_within(factor, found.nearest)):
                self.overloads[factor] = overload
            self.ranges[factor] = found
            self.simulated |= evaluations.simulations > 0

    def _overload_within(
        self, factor: Factor, interval: FeasibleInterval
    ) -> UncoveredOverload | None:
        """A point of the interval at which a queue that no standard covers is unstable."""
        if self.overloaded and not self.fails:  # a warning says so already
            return None

        def as_load(value: float) -> float:
            """Convert a pace to the equivalent load. The conversion is its own inverse."""
            return value if factor == "load" else 1 / value if value else math.inf

        lightest, heaviest = sorted(as_load(boundary.value) for boundary in interval)
        if self.bottleneck and self.bottleneck.load:
            saturating = self.bottleneck.load
            if factor == "pace":  # without standards, the tasks of every class count
                saturating = as_load(saturating_pace(replace(self.model, standards=())))
            if saturating >= heaviest * (1 - 1e-6):
                return None
            return UncoveredOverload(as_load(max(saturating, lightest)), self.bottleneck.station)
        heaviest = min(heaviest, _MAX_OVERLOAD_FACTOR * max(lightest, 1.0))
        nominal = max(_OVERLOAD_MARGIN * nominal_saturating_load(self.model), lightest)
        for load in (nominal, heaviest) if nominal < heaviest else (heaviest,):
            digits = 2 if load < 0.9 * heaviest else 3
            at = round_significant(as_load(load), digits, towards=as_load(0.99 * heaviest))
            if station := overloaded_station(self.evaluator, scaled(self.model, **{factor: at})):
                return UncoveredOverload(at, station)
        return None

    def _factor_evaluator(self, factor: Factor) -> FactorEvaluator:
        def models_at(value: float) -> Models:
            return {self.model.scenario: scaled(self.model, **{factor: value})}

        # The monotonicity results for networks hold only while no station is overloaded.
        past_saturation = len(self.model.stations) > 1 and self._ignores_overload()
        evaluations = FactorEvaluator(
            self.evaluator, models_at, factor, assume_monotone=not past_saturation
        )
        evaluations.answers[1.0].update(self.scenario_check.by_constraint)
        return evaluations

    def _domain(self, factor: Factor) -> tuple[float, float]:
        """The ends of the search: saturation on one side, and 0 or infinity on the other."""
        if self._ignores_overload():
            return 0.0, math.inf
        if factor == "pace":
            return saturating_pace(self.model), math.inf
        return 0.0, round_significant(saturating_load(self.model), BOUNDARY_DIGITS + 2)

    def _ignores_overload(self) -> bool:
        """Whether the model is overloaded and yet no standard fails."""
        return saturating_load(self.model) <= OVERLOAD_THRESHOLD and not self.fails

    def nearest(self, factor: Factor) -> FeasibleInterval | None:
        """The feasible interval nearest to 1, or None if none was found."""
        return self.ranges[factor].nearest if factor in self.ranges else None

    def ends(self, factor: Factor) -> tuple[float | None, float | None]:
        """The ends of the nearest interval. An infinite or missing end is None."""
        interval = self.nearest(factor)
        if interval is None:
            return None, None
        return interval.low.value, interval.high.value if interval.high.value < math.inf else None

    @property
    def quality(self) -> Literal["exact", "simulated"] | None:
        if len(self.ranges) < len(FACTORS):
            return None
        return "simulated" if self.simulated else "exact"

    @property
    def error(self) -> float | None:
        """The largest relative half-width among the simulated ends."""
        boundaries = [boundary for factor in FACTORS for boundary in self.nearest(factor) or ()]
        errors = [boundary.error / boundary.value for boundary in boundaries if boundary.error]
        return max(errors, default=None)

    @property
    def overloaded(self) -> bool:
        if self.bottleneck and self.bottleneck.load:
            return self.bottleneck.load <= OVERLOAD_THRESHOLD
        return self.scenario_check.unbounded

    @property
    def reason(self) -> Reason | None:
        """The kind of failure, or None if no standard fails."""
        if not self.fails:
            return None
        if self.overloaded:
            return "overloaded"
        loads = self.ranges.get("load")
        empty = loads is not None and not (
            loads.intervals or loads.scan or may_overlap(loads.conflict)
        )
        return "contradictory" if empty else "incompatible"


def may_overlap(conflict: FeasibleInterval | None) -> bool:
    """Whether two conflicting boundaries lie within each other's simulation error."""
    if conflict is None:
        return False
    low, high = conflict
    return low.value - (low.error or 0.0) <= high.value + (high.error or 0.0)
