"""`size` for continuous variables: a speed, the capacity of one link, or those of a whole net."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from qcli.decide.core.constraints import Verdict, constraints_of
from qcli.decide.core.evaluator import LONG_RUN, Evaluator
from qcli.decide.core.overrides import (
    FULL_DIGITS,
    Changes,
    number_if_unitless,
    scale_quantity,
    scale_speed,
)
from qcli.decide.core.point_evaluator import PointEvaluator, build_models
from qcli.decide.core.stability import offered_loads, saturating_load
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.core.wording import cut_short_text
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.decide.search.feasible_set import FeasibleSet, find_feasible_set
from qcli.decide.size import messages
from qcli.decide.size.capacity_assignment import LinkTraffic, assign_capacities, saturating_budget
from qcli.decide.size.result import SizingOutcome, StepShort, rows_at
from qcli.errors import InputError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.measures.query import Query
from qcli.measures.result import Row
from qcli.model.core import Model
from qcli.model.distributions import Exponential
from qcli.model.features import features_of
from qcli.model.io.file import ModelFile
from qcli.model.measure_registry import Measure
from qcli.model.paths import join_path
from qcli.numerics.roots import find_root
from qcli.text.quantities import QuantityReader, Units

# The changes for a factor, rounded up to so many digits.
ChangesAt = Callable[[float, int], Changes]

_MEAN_DELAY = Query(Measure("mean_response"))

# The features of a net with Poisson flows of one priority. With any other, no split is proved best.
_FCFS_POISSON_NET = {
    *("classes", "network", "next", "choose", "servers", "infinite_servers"),
    *("size", "redraws_size", "per_size", "general_service", "horizon"),
}
_STEP_SHORT = 0.01  # one step short is this fraction less
_IDLE_CAPACITY = 1e-6  # the capacity of an unused link, as a fraction of the traffic


def size_speed(file: ModelFile, evaluator: Evaluator, path: str) -> SizingOutcome:
    """Find the least speed of a station, capacity of a link, or pace."""
    written = None if path == "pace" else file.value_at(path, file.scenarios[0])

    def changes_at(factor: float, digits: int) -> Changes:
        return {path: scale_speed(written, factor, digits)}

    return _FactorSizing(file, evaluator, changes_at).least()


def size_net(file: ModelFile, evaluator: Evaluator, budget: object) -> SizingOutcome:
    """Split a budget among the links of a net or, without one, find the least budget."""
    net = _NetLinks(file)
    if budget is None:
        sizing = _FactorSizing(
            file, evaluator, lambda factor, digits: net.changes(net.saturating * factor, digits)
        )
        found = sizing.least(above=1.0)
        # A minimum and a maximum that conflict may both hold under another split.
        if (found.best or sizing.has_conflict) and not all(map(_split_is_best, file.models())):
            found = found._replace(
                verdict=found.verdict if found.best else "undecided",
                note=messages.sentences(found.note, messages.OTHER_SPLITS),
                searched=messages.sentences(found.searched, messages.ONE_SPLIT_TRIED),
            )
    else:
        found = _split_budget(file, evaluator, net, budget)
    if found.best is None:
        return found
    return found._replace(cost=net.total(found.best), warnings=(*found.warnings, *net.warnings()))


def _split_is_best(model: Model) -> bool:
    """Whether the square-root split is known to be optimal for all of the standards."""
    assert model.net
    is_fcfs_poisson = features_of(model) <= _FCFS_POISSON_NET
    lengths = {flow.tasks.size for flow in model.net.flows}
    is_kleinrock = model.net.lengths == "redrawn" and all(
        isinstance(s, Exponential) for s in lengths
    )
    has_fixed_routes = model.net.routing != "optimal"
    return (
        is_fcfs_poisson
        and is_kleinrock
        and has_fixed_routes
        and all(Query.of(s) == _MEAN_DELAY for s in model.standards)
    )


class _FactorSizing:
    """The search for the least factor at which all the standards hold in all the scenarios."""

    def __init__(self, file: ModelFile, evaluator: Evaluator, changes_at: ChangesAt) -> None:
        self.file, self.evaluator, self.changes_at = file, evaluator, changes_at
        self.constraints = constraints_of(*file.models())
        self.by_factor = FactorEvaluator(
            evaluator, lambda at: build_models(file, changes_at(at, FULL_DIGITS)), "pace"
        )
        self.evaluations = PointEvaluator[str](
            evaluator, lambda changes: build_models(file, json.loads(changes))
        )
        self.has_conflict = False

    def least(self, above: float | None = None) -> SizingOutcome:
        """Run the search. `above` is the factor at saturation, if it is known."""
        with self.evaluator.until_stopped():
            low = above or self._saturation()
            if low == math.inf:
                return SizingOutcome("fail", note=messages.OTHER_STATION_OVERLOADED)
            feasible = find_feasible_set(self.by_factor, self.constraints, low, math.inf)
            self.has_conflict = feasible.conflict is not None
            if not feasible.intervals:
                return self._infeasible(feasible, low)
            found = self._confirmed(feasible.intervals[0])
            if feasible.scan is None:
                return found
            note = found.note or messages.SPEED_NOT_MONOTONE
            return found._replace(note=note, searched=messages.factors_searched(feasible.scan))
        return SizingOutcome(
            "undecided", note=cut_short_text(interrupted=self.evaluator.interrupted)
        )

    def _saturation(self) -> float:
        """The factor below which some scenario is unstable: 0 if none is, and inf if all are."""

        def log_saturating_load(power: float) -> float:
            self.evaluator.check_time()
            models = self.by_factor.models_at(math.exp(power)).values()
            return math.log(min(*map(saturating_load, models), 1e300))

        if log_saturating_load(-20) > 0 or log_saturating_load(20) <= 0:
            return 0.0 if log_saturating_load(20) > 0 else math.inf
        return math.exp(
            find_root(lambda power: log_saturating_load(power - 21), 1, 41, rtol=1e-12) - 21
        )

    def _confirmed(self, interval: FeasibleInterval) -> SizingOutcome:
        """The first rounded value above the interval's lower end that is shown to pass."""
        if interval.low.value == 0:
            raise InputError(Problem("the standards hold however small it is", "--vary"))
        for changes in self._candidates(interval):
            point = json.dumps(changes)
            if self.evaluations.reevaluate(self.constraints, point, LONG_RUN) == "pass":
                rows = rows_at(self.evaluations, self.constraints, point)
                short, warnings = list(self._short(interval)), self.evaluations.warnings[point]
                note = messages.speed_note(interval.low)
                return SizingOutcome("pass", changes, rows, note, short=short, warnings=warnings)
        return SizingOutcome("undecided", note=messages.RANGE_TOO_NARROW)

    def _candidates(self, interval: FeasibleInterval) -> Iterator[Changes]:
        least, error = interval.low.value, interval.low.error
        if error is None and interval.low.cause:
            yield from (self.changes_at(least * (1 - 1e-7), 6), self.changes_at(least, 6))
            yield self.changes_at(least, 10)
            return
        step = max(error or 0.0, least * _STEP_SHORT / 4)
        yield from (self.changes_at(least + step * steps, 4) for steps in (0.5, 1, 2, 4, 8))

    def _short(self, interval: FeasibleInterval) -> Iterator[StepShort]:
        less = interval.low.value - max(
            2 * (interval.low.error or 0.0), _STEP_SHORT * interval.low.value
        )
        with suppress(OutOfTimeError, ValueError):  # a net's budget may be too small to split
            changes = self.changes_at(max(less, interval.low.value / 2), 4)
            rows = rows_at(self.evaluations, self.constraints, json.dumps(changes))
            words = f"{1 - less / interval.low.value:.0%} less in all" if len(changes) > 1 else None
            yield StepShort(changes, tuple(rows), words)

    def _infeasible(self, feasible: FeasibleSet, low: float) -> SizingOutcome:
        at = max(1.0, 2 * low)
        if feasible.conflict and feasible.conflict.low.cause and feasible.conflict.high.cause:
            at = feasible.conflict.low.value
            more, less = (
                messages.constraint_name(self.by_factor, e.cause, at)
                for e in feasible.conflict
                if e.cause
            )
            note = messages.speeds_conflict(more, less)
        else:
            name = messages.constraint_name(
                self.by_factor, feasible.never_met or self.constraints[0], at
            )
            if feasible.scan or self.by_factor.simulations:
                return SizingOutcome(
                    "undecided",
                    rows=rows_at(self.by_factor, self.constraints, at),
                    note=messages.no_speed_tried_meets(name, with_others=feasible.only_with_others),
                    searched=messages.factors_searched(feasible.scan or self.by_factor.scanned()),
                )
            note = messages.no_speed_meets(name)
        return SizingOutcome("fail", rows=rows_at(self.by_factor, self.constraints, at), note=note)


class _NetLinks:
    """The links of a net as the file lists them, each with its greatest traffic in any scenario."""

    def __init__(self, file: ModelFile) -> None:
        self.file, first = file, file.models()[0]
        assert first.net
        self.units, self.reroutes = first.units, first.net.routing == "optimal"
        self.paths = {
            link.file_index: join_path("network", "links", link.file_index, "capacity")
            for link in first.net.links
        }
        loads = [self._carried(scenario) for scenario in file.scenarios]
        self.links = {
            self.paths[link.file_index]: LinkTraffic(
                tuple(map(max, zip(*(load[link.file_index] for load in loads), strict=True))),
                link.channels,
            )
            for link in first.net.links
        }
        self.busy = {path: link for path, link in self.links.items() if link.needed}
        self.idle = [path for path in self.links if path not in self.busy]
        carrying = saturating_budget(list(self.busy.values()))
        # Optimal routing would use a link that kept its capacity, which the budget does not pay
        # for.
        self.idle_capacity = _IDLE_CAPACITY * carrying if self.reroutes else 0.0
        self.set_aside = self.idle_capacity * sum(self.links[path].width for path in self.idle)
        self.saturating = carrying + self.set_aside

    def changes(self, budget: float, digits: int, *, up: bool = True) -> Changes:
        """The capacity of each link when this budget is split optimally."""
        if budget <= self.saturating:
            raise ValueError("the links would saturate")
        found = assign_capacities(list(self.busy.values()), budget - self.set_aside)
        capacities = dict(zip(self.busy, found, strict=True))
        capacities |= dict.fromkeys(self.idle if self.idle_capacity else (), self.idle_capacity)
        changes = {}
        for path in (path for path in self.links if path in capacities):
            written = self.file.value_at(path, self.file.scenarios[0])
            factor = capacities[path] / capacity_in(self.units, written)
            changes[path] = number_if_unitless(scale_quantity(written, factor, digits, up=up))
        return changes

    def total(self, changes: Changes) -> float:
        """The budget that these capacities use."""
        return sum(capacity_in(self.units, c) * self.links[p].width for p, c in changes.items())

    def warnings(self) -> Iterator[str]:
        if self.idle:
            yield messages.unused_links(self.idle, in_budget=bool(self.idle_capacity))

    def _carried(self, scenario: str) -> dict[int, list[float]]:
        """The traffic in each direction of each link, by the link's position in the file."""
        model = self.file.build(scenario, {"network.routing": "shortest"} if self.reroutes else {})
        assert model.net
        carried: dict[int, list[float]] = {index: [] for index in self.paths}
        if {link.file_index for link in model.net.links} != set(self.paths):
            raise InputError("the scenarios have different links. Pick one with --scenario")
        for link, work in zip(model.net.links, offered_loads(model), strict=False):
            written = self.file.value_at(self.paths[link.file_index], scenario)
            carried[link.file_index].append(work * capacity_in(self.units, written))
        return carried


def capacity_in(units: Units, written: object) -> float:
    """Read a capacity such as `56 kbit/s`, and convert it to the model's units."""
    reader = QuantityReader(units.time)
    reader.size(f"1 {units.size or ''}")  # so that bits and bytes convert to the model's own
    return reader.size_rate(written)


def _split_budget(
    file: ModelFile, evaluator: Evaluator, net: _NetLinks, written: object
) -> SizingOutcome:
    with errors_for_flag("--budget"):
        budget = capacity_in(net.units, written)
    if budget <= net.saturating * (1 + 1e-9):
        needed = (
            scale_quantity(written, net.saturating / budget, 6, up=True) if budget else "nothing"
        )
        return SizingOutcome("fail", note=messages.budget_too_small(needed))
    changes = net.changes(budget, 6 if budget > 1.01 * net.saturating else 12, up=False)
    evaluations = PointEvaluator[None](evaluator, lambda _: build_models(file, changes))
    constraints = constraints_of(*file.models())
    verdict: Verdict = "undecided"
    rows: list[Row] = []
    with evaluator.until_stopped():
        with evaluator.reserving(0.5):
            policy = LONG_RUN._replace(visits=math.inf, in_search=False, decide_each=True)
            shared = policy._replace(time_share=1 / len(file.scenarios))
            verdict = evaluations.reevaluate(constraints, None, shared) if constraints else "pass"
            rows += rows_at(evaluations, constraints, None) if constraints else ()
        rows += _delays(evaluator, list(evaluations.models_at(None).values()))
    note = messages.BEST_SPLIT_FAILS if verdict == "fail" else None
    searched = None if all(map(_split_is_best, file.models())) else messages.ONE_SPLIT_TRIED
    return SizingOutcome(verdict, changes, rows, note, searched=searched)


def _delays(evaluator: Evaluator, models: list[Model]) -> Iterator[Row]:
    """A row with the mean delay for each scenario in which no standard shows it."""
    for position, model in enumerate(models):
        if _MEAN_DELAY not in map(Query.of, model.standards):
            found = evaluator.measure(model, [_MEAN_DELAY], 1 / (len(models) - position))
            yield Row.of(model, _MEAN_DELAY, found.answers[_MEAN_DELAY])
