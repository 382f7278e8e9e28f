"""How far the load and the pace of a scenario may move, and why its standards fail if they do."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from qcli.decide.check.verdicts import ScenarioCheck
from qcli.decide.core.constraints import Constraint
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.overload import nominal_saturating_load, overload_text, overloaded_station
from qcli.decide.core.overrides import BOUNDARY_DIGITS, round_significant
from qcli.decide.core.point_evaluator import Models
from qcli.decide.core.stability import (
    OVERLOAD_THRESHOLD,
    exact_bottleneck,
    saturating_load,
    saturating_pace,
)
from qcli.decide.core.wording import standard_name
from qcli.decide.search.boundary import Boundary
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.decide.search.feasible_set import FeasibleSet, find_feasible_set
from qcli.model.scaling import scaled

Factor = Literal["load", "pace"]
Reason = Literal["overloaded", "contradictory", "incompatible"]
FACTORS: tuple[Factor, ...] = ("load", "pace")

_KEPT_FOR_OVERLOAD = 0.1  # of the time that is left
_FARTHEST = 40.0  # an open range is checked for overload this far out
_CLEARLY_OVER = 1.1  # times the nominal saturating load


class FeasibleRange:
    def __init__(self, judge: Evaluator, hearing: ScenarioCheck) -> None:
        self.judge, self.hearing, self.model = judge, hearing, hearing.model
        self.fails = hearing.verdict == "fail"
        self.ranges: dict[Factor, FeasibleSet] = {}  # filled as far as the time allows
        self.overloads: dict[Factor, str] = {}  # where a range holds a load that none can carry
        self.simulated = hearing.simulated
        self.filling = exact_bottleneck(self.model)

    def explore(self) -> None:
        for factor in FACTORS:
            self.judge.tell(f"{self.model.scenario}: finding the range of {factor}")
            line = self._line(factor)
            with self.judge.keeping(_KEPT_FOR_OVERLOAD):
                found = find_feasible_set(line, self.hearing.bounds, *self._domain(factor))
            if found.nearest and (overload := self._overload_within(factor, found.nearest)):
                self.overloads[factor] = overload
            self.ranges[factor] = found
            self.simulated |= line.simulations > 0

    def _overload_within(self, factor: Factor, span: FeasibleInterval) -> str | None:
        """Say so if the standards hold in a part of the span only as none covers some queue."""
        if self.overloaded and not self.fails:  # a warning says so already
            return None

        def mirrored(value: float) -> float:
            """A pace as the load that is as heavy, and back."""
            return value if factor == "load" else 1 / value if value else math.inf

        lightest, heaviest = sorted(mirrored(edge.value) for edge in span)
        if self.filling and self.filling.load:
            full = self.filling.load
            if factor == "pace":  # without standards, the tasks of every class count
                full = mirrored(saturating_pace(replace(self.model, standards=())))
            if full >= heaviest * (1 - 1e-6):
                return None
            at = mirrored(max(full, lightest))
            return (
                f"At a {factor} of {at:.4g}, {overload_text(self.filling.station, already=True)}."
            )
        heaviest = min(heaviest, _FARTHEST * max(lightest, 1.0))
        likely = max(_CLEARLY_OVER * nominal_saturating_load(self.model), lightest)
        for load in (likely, heaviest) if likely < heaviest else (heaviest,):
            digits = 2 if load < 0.9 * heaviest else 3
            at = round_significant(mirrored(load), digits, towards=mirrored(0.99 * heaviest))
            if station := overloaded_station(self.judge, scaled(self.model, **{factor: at})):
                return f"At a {factor} of {at:g}, {overload_text(station, already=True)}."
        return None

    def _line(self, factor: Factor) -> FactorEvaluator:
        def models_at(value: float) -> Models:
            return {self.model.scenario: scaled(self.model, **{factor: value})}

        # The results on networks hold only while no station is overloaded.
        past_saturation = len(self.model.stations) > 1 and self._ignores_overload()
        line = FactorEvaluator(self.judge, models_at, factor, trusts_trends=not past_saturation)
        line.answers[1.0].update(self.hearing.by_bound)
        return line

    def _domain(self, factor: Factor) -> tuple[float, float]:
        if self._ignores_overload():
            return 0.0, math.inf
        if factor == "pace":
            return saturating_pace(self.model), math.inf
        return 0.0, round_significant(saturating_load(self.model), BOUNDARY_DIGITS + 2)

    def _ignores_overload(self) -> bool:
        return saturating_load(self.model) <= OVERLOAD_THRESHOLD and not self.fails

    def nearest(self, factor: Factor) -> FeasibleInterval | None:
        return self.ranges[factor].nearest if factor in self.ranges else None

    def ends(self, factor: Factor) -> tuple[float | None, float | None]:
        span = self.nearest(factor)
        if span is None:
            return None, None
        return span.low.value, span.high.value if span.high.value < math.inf else None

    @property
    def quality(self) -> Literal["exact", "simulated"] | None:
        if len(self.ranges) < len(FACTORS):
            return None
        return "simulated" if self.simulated else "exact"

    @property
    def error(self) -> float | None:
        edges = [edge for factor in FACTORS for edge in self.nearest(factor) or ()]
        errors = [edge.error / edge.value for edge in edges if edge.error]
        return max(errors, default=None)

    @property
    def searched(self) -> str | None:
        """What was tried, where a range does not follow from known trends."""
        scans = [
            f"the {factor} at {each.scan}" for factor, each in self.ranges.items() if each.scan
        ]
        if not scans:
            return None
        return (
            "A figure may rise and fall in this model, so a narrow range or gap may have been "
            f"missed. The search tried {' and '.join(scans)}."
        )

    @property
    def overloaded(self) -> bool:
        if self.filling and self.filling.load:
            return self.filling.load <= OVERLOAD_THRESHOLD
        return self.hearing.unbounded

    @property
    def reason(self) -> Reason | None:
        if not self.fails:
            return None
        if self.overloaded:
            return "overloaded"
        loads = self.ranges.get("load")
        empty = loads is not None and not (loads.spans or loads.scan or _touching(loads.clash))
        return "contradictory" if empty else "incompatible"

    @property
    def explanation(self) -> str | None:
        return " ".join([*self._overload(), *self._conflict()]) or None

    def warnings(self) -> Iterator[str]:
        if not self.fails:
            yield from self._overload()
        missing = " and ".join(factor for factor in FACTORS if factor not in self.ranges)
        if missing and self.judge.stopped:
            yield self.judge.cut_short_note(f"The search for the range of {missing}")
        for factor, found in self.ranges.items():
            if len(spans := found.spans) > 1:
                yield (
                    f"The standards hold in {len(spans)} separate ranges of {factor}: "
                    f"{', '.join(map(_span_text, spans))}. The one nearest to 1 is given."
                )

    def _overload(self) -> Iterator[str]:
        if not self.overloaded:
            return
        if self.filling and self.filling.load:
            offered = f"{100 / self.filling.load:.4g}%"
            yield f'"{self.filling.station}" is offered {offered} of the work that it can do.'
        else:
            yield "More work arrives than can be done."
        held = dict.fromkeys(
            standard.task_class
            for standard in self.model.standards
            if standard.task_class and self.hearing.holds_for(standard.task_class)
        )
        if held:
            yield (
                f"The standards on {', '.join(list(held)[:6])} hold, "
                "but the queue of other tasks grows without bound."
            )
        else:
            yield "A queue grows without bound."

    def _conflict(self) -> Iterator[str]:
        loads = self.ranges.get("load")
        if loads is None or loads.spans:
            return
        if loads.hopeless:
            others = " together with the rest" if loads.crowded_out else ""
            tried = " that was tried" if loads.scan else ""
            yield f"No load{tried} meets the standard on {self._name(loads.hopeless)}{others}."
        elif loads.clash:
            low, high = loads.clash
            yield (
                f"The standard on {self._name(low.cause)} needs a load of at least "
                f"{low.value:.4g}, and that on {self._name(high.cause)} at most {high.value:.4g}."
            )
            if _touching(loads.clash):
                yield "These are too close for the simulation to tell if a load lies between."

    def _name(self, bound: Constraint | None) -> str:
        return standard_name(bound, self.model) if bound else "stability"


def _touching(clash: FeasibleInterval | None) -> bool:
    return bool(clash and _reach(clash.low, -1) <= _reach(clash.high, 1))


def _reach(edge: Boundary, direction: int) -> float:
    return edge.value + direction * (edge.error or 0.0)


def _span_text(span: FeasibleInterval) -> str:
    high = "up" if span.high.value == math.inf else f"to {span.high.value:.6g}"
    return f"{span.low.value:.6g} {high}"
