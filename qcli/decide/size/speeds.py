"""`size` for what need not be whole: a speed, a link's capacity, or the capacities of a net."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from qcli.decide.core.constraints import Verdict, constraints_of
from qcli.decide.core.evaluator import LONG_RUN, Evaluator, OutOfTimeError
from qcli.decide.core.overrides import (
    FULL_DIGITS,
    Changes,
    map_profile,
    number_if_unitless,
    scale_quantity,
)
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.core.stability import offered_loads, saturating_load
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval, ScanExtent
from qcli.decide.search.feasible_set import FeasibleSet, find_feasible_set
from qcli.decide.size.capacity_assignment import LinkTraffic, assign_capacities, saturating_budget
from qcli.decide.size.result import SizingOutcome, StepShort, constraint_name, rows_at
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

ChangesAt = Callable[[float, int], Changes]  # for a factor, rounded up to so many digits

_DELAY = Query(Measure("mean_response"))
_OTHER_SPLITS = "The budget is split by square roots; some other split may need less."
_STEP = 0.01  # one step short is this much less
_TOKEN = 1e-6  # of the traffic: the capacity of a link that should carry nothing


def size_speed(file: ModelFile, judge: Evaluator, path: str) -> SizingOutcome:
    written = None if path == "pace" else file.value_at(path, file.scenarios[0])

    def changes_at(factor: float, digits: int) -> Changes:
        value = map_profile(
            written or "1", lambda step: scale_quantity(step, factor, digits, up=True)
        )
        return {path: number_if_unitless(value)}

    return _FactorSizing(file, judge, changes_at).least()


def size_net(file: ModelFile, judge: Evaluator, budget: object) -> SizingOutcome:
    net = _NetLinks(file)
    if budget is None:
        dial = _FactorSizing(
            file, judge, lambda factor, digits: net.changes(net.full * factor, digits)
        )
        found = dial.least(above=1.0)
        # Where a floor and a ceiling clash, they may both hold under another split.
        if (found.best or dial.has_clash) and not all(map(_split_is_best, file.models())):
            found = found._replace(
                verdict=found.verdict if found.best else "undecided",
                note=f"{found.note or ''} {_OTHER_SPLITS}".strip(),
                searched=f"{found.searched or ''} Only this split was tried.".strip(),
            )
    else:
        found = _within_budget(file, judge, net, budget)
    if found.best is None:
        return found
    return found._replace(cost=net.total(found.best), warnings=(*found.warnings, *net.warnings()))


def _split_is_best(model: Model) -> bool:
    """Whether the standards ask only for the figure that the square-root split makes least."""
    assert model.net
    plain = not features_of(model) & {"priority", "general_arrivals", "arrival_profile"}
    lengths = {flow.tasks.size for flow in model.net.flows}
    classic = model.net.lengths == "redrawn" and all(isinstance(s, Exponential) for s in lengths)
    fixed = model.net.routing != "optimal"
    return plain and classic and fixed and all(Query.of(s) == _DELAY for s in model.standards)


class _FactorSizing:
    """The least value of one factor at which all the standards hold in all the scenarios."""

    def __init__(self, file: ModelFile, judge: Evaluator, changes_at: ChangesAt) -> None:
        self.file, self.judge, self.changes_at = file, judge, changes_at
        self.bounds = [bound for model in file.models() for bound in constraints_of(model)]
        self.line = FactorEvaluator(
            judge, lambda at: _built(file, changes_at(at, FULL_DIGITS)), "pace"
        )
        self.trials = PointEvaluator[str](judge, lambda changes: _built(file, json.loads(changes)))
        self.has_clash = False

    def least(self, above: float | None = None) -> SizingOutcome:
        with suppress(OutOfTimeError), self.judge.interruptible():
            low = above or self._saturation()
            if low == math.inf:
                return SizingOutcome(
                    "fail", note="Another station is overloaded, whatever this speed."
                )
            ranges = find_feasible_set(self.line, self.bounds, low, math.inf)
            self.has_clash = ranges.clash is not None
            if not ranges.spans:
                return self._none(ranges, low)
            found = self._confirmed(ranges.spans[0])
            if ranges.scan is None:
                return found
            note = found.note or "Faster is not known to be always better here, so less may do."
            return found._replace(note=note, searched=_searched(ranges.scan))
        return SizingOutcome("undecided", note=self.judge.cut_short_note())

    def _saturation(self) -> float:
        def headroom(power: float) -> float:
            self.judge.check_time()
            models = self.line.models_at(math.exp(power)).values()
            return math.log(min(*map(saturating_load, models), 1e300))

        if headroom(-20) > 0 or headroom(20) <= 0:
            return 0.0 if headroom(20) > 0 else math.inf
        return math.exp(find_root(lambda power: headroom(power - 21), 1, 41, rtol=1e-12) - 21)

    def _confirmed(self, span: FeasibleInterval) -> SizingOutcome:
        if span.low.value == 0:
            raise InputError(Problem("the standards hold however small it is", "--vary"))
        for changes in self._candidates(span):
            point = json.dumps(changes)
            if self.trials.look_again(self.bounds, point, LONG_RUN) == "pass":
                rows = rows_at(self.trials, self.bounds, point)
                short, warnings = list(self._short(span)), self.trials.warnings[point]
                return SizingOutcome(
                    "pass", changes, rows, _caveat(span), None, short, warnings=warnings
                )
        return SizingOutcome(
            "undecided", note="The standards hold, if at all, in too narrow a range."
        )

    def _candidates(self, span: FeasibleInterval) -> Iterator[Changes]:
        least, error = span.low.value, span.low.error
        if error is None and span.low.cause:
            yield from (self.changes_at(least * (1 - 1e-7), 6), self.changes_at(least, 6))
            yield self.changes_at(least, 10)
            return
        step = max(error or 0.0, least * _STEP / 4)
        yield from (self.changes_at(least + step * steps, 4) for steps in (0.5, 1, 2, 4, 8))

    def _short(self, span: FeasibleInterval) -> Iterator[StepShort]:
        less = span.low.value - max(2 * (span.low.error or 0.0), _STEP * span.low.value)
        with suppress(OutOfTimeError, ValueError):  # a net's budget may be too small to split
            changes = self.changes_at(max(less, span.low.value / 2), 4)
            rows = rows_at(self.trials, self.bounds, json.dumps(changes))
            words = f"{1 - less / span.low.value:.0%} less in all" if len(changes) > 1 else None
            yield StepShort(changes, tuple(rows), words)

    def _none(self, ranges: FeasibleSet, low: float) -> SizingOutcome:
        at = max(1.0, 2 * low)
        if ranges.clash and ranges.clash.low.cause and ranges.clash.high.cause:
            at = ranges.clash.low.value
            more, less = (constraint_name(self.line, e.cause, at) for e in ranges.clash if e.cause)
            note = f"At the least that meets the standard on {more}, the one on {less} fails."
        else:
            name = constraint_name(self.line, ranges.hopeless or self.bounds[0], at)
            if ranges.scan or self.line.simulations:
                return SizingOutcome(
                    "undecided",
                    rows=rows_at(self.line, self.bounds, at),
                    note=f"No speed or capacity that was tried meets the standard on {name}"
                    f"{' together with the rest' if ranges.crowded_out else ''}.",
                    searched=_searched(ranges.scan or self.line.scanned()),
                )
            note = f"The standard on {name} is met at no speed or capacity, however great or small."
        return SizingOutcome("fail", rows=rows_at(self.line, self.bounds, at), note=note)


def _searched(scan: ScanExtent) -> str:
    return f"The search tried {scan}, as factors on the speed or capacity."


def _caveat(span: FeasibleInterval) -> str | None:
    if span.low.cause is None:
        return "No standard sets the limit: below this the queue grows without bound."
    if span.low.error is None:
        return None
    return f"Simulation places the least value to about {span.low.error / span.low.value:.1%}."


def _built(file: ModelFile, changes: Changes) -> Models:
    return {scenario: file.build(scenario, changes) for scenario in file.scenarios}


class _NetLinks:
    """The links of a net as they are written, each with the most that any scenario puts on it."""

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
        # The best routing would use a link that kept its capacity, and so get it for nothing.
        self.token = _TOKEN * carrying if self.reroutes else 0.0
        self.set_aside = self.token * sum(self.links[path].width for path in self.idle)
        self.full = carrying + self.set_aside

    def changes(self, budget: float, digits: int, *, up: bool = True) -> Changes:
        if budget <= self.full:
            raise ValueError("the links would saturate")
        found = assign_capacities(list(self.busy.values()), budget - self.set_aside)
        capacities = dict(zip(self.busy, found, strict=True))
        capacities |= dict.fromkeys(self.idle if self.token else (), self.token)
        changes = {}
        for path in (path for path in self.links if path in capacities):
            written = self.file.value_at(path, self.file.scenarios[0])
            factor = capacities[path] / capacity_in(self.units, written)
            changes[path] = number_if_unitless(scale_quantity(written, factor, digits, up=up))
        return changes

    def total(self, changes: Changes) -> float:
        return sum(capacity_in(self.units, c) * self.links[p].width for p, c in changes.items())

    def warnings(self) -> Iterator[str]:
        if self.idle:
            fate = "get next to nothing" if self.token else "keep theirs, outside the budget"
            yield f"No message needs these links, which {fate}: {', '.join(self.idle[:6])}."

    def _carried(self, scenario: str) -> dict[int, list[float]]:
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
    reader = QuantityReader(units.time)
    reader.size(f"1 {units.size or ''}")  # so that bits and bytes convert to the model's own
    return reader.size_rate(written)


def _within_budget(
    file: ModelFile, judge: Evaluator, net: _NetLinks, written: object
) -> SizingOutcome:
    with errors_for_flag("--budget"):
        budget = capacity_in(net.units, written)
    if budget <= net.full * (1 + 1e-9):
        needed = scale_quantity(written, net.full / budget, 6, up=True) if budget else "nothing"
        return SizingOutcome(
            "fail", note=f"The budget cannot carry the traffic: it takes over {needed}."
        )
    changes = net.changes(budget, 6 if budget > 1.01 * net.full else 12, up=False)
    trials = PointEvaluator[None](judge, lambda _: _built(file, changes))
    bounds = [bound for model in file.models() for bound in constraints_of(model)]
    verdict: Verdict = "undecided"
    rows: list[Row] = []
    with suppress(OutOfTimeError), judge.interruptible():
        with judge.keeping(0.5):
            effort = LONG_RUN._replace(visits=math.inf, in_search=False, each_bound=True)
            shared = effort._replace(time_share=1 / len(file.scenarios))
            verdict = trials.look_again(bounds, None, shared) if bounds else "pass"
            rows += rows_at(trials, bounds, None) if bounds else ()
        rows += _delays(judge, list(trials.models_at(None).values()))
    note = "This is the split with the least mean delay, but a standard fails on it."
    is_best = all(map(_split_is_best, file.models()))
    searched = None if is_best else "Only the split with the least mean delay was tried."
    return SizingOutcome(
        verdict, changes, rows, note if verdict == "fail" else None, searched=searched
    )


def _delays(judge: Evaluator, models: list[Model]) -> Iterator[Row]:
    """The mean delay, where no standard shows it already."""
    for position, model in enumerate(models):
        if _DELAY not in map(Query.of, model.standards):
            found = judge.measure(model, [_DELAY], 1 / (len(models) - position))
            yield Row.of(model, _DELAY, found.answers[_DELAY])
