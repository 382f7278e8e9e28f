"""The smallest changes that make every standard of a scenario hold.

Each is judged on the model that its own flags build, with the very figures that are printed.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

from qcli.cluster.errors import ClusterError
from qcli.decide.check.candidates import CandidateChange, ChangeBuilder
from qcli.decide.check.feasible_range import FeasibleRange
from qcli.decide.check.verdicts import ScenarioCheck
from qcli.decide.core.constraints import constraints_of
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.exact_constraints import solve_constraints
from qcli.decide.core.monotonicity import Parameter, preferred_direction, usual_direction
from qcli.decide.core.overload import overload_text, overloaded_station
from qcli.decide.core.overrides import FULL_DIGITS, Changes, round_conservatively
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.core.stability import offered_loads, saturating_load
from qcli.decide.search.boundary import COARSE_TOLERANCE, Boundary
from qcli.decide.search.branch_and_bound import Point, first_true
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.decide.search.feasible_set import find_boundary, find_feasible_set
from qcli.decide.search.sizing_problem import SizingProblem
from qcli.decide.search.variables import IntegerVariable, capacity_variables, server_variables
from qcli.errors import InputError
from qcli.model.io.file import ModelFile
from qcli.model.scaling import scaled
from qcli.text.wording import quoted

_MOST_OF_A_KIND = 4  # stations, links or classes whose change is tried: the busiest
_MOST_ORDERS, _MOST_SIMULATED_ORDERS = 40, 6
_DEEPEST_CUT = 0.025  # of a class's arrivals, and the inverse of the greatest speed-up
_FARTHEST_COUNT, _FARTHEST_SIMULATED_COUNT = 6, 2  # of those that are tried one by one
_BOOSTS = (1.1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 10)


@dataclass(frozen=True, slots=True, kw_only=True)
class Remedy:
    scenario: str
    description: str
    set: Changes
    quality: Literal["exact", "simulated"]  # of the figures on which it passed
    side_effects: tuple[str, ...] = ()  # what overloads with it, or fails in another scenario


def find_remedies(
    file: ModelFile, leeway: FeasibleRange, passing: Sequence[ScenarioCheck] = ()
) -> Iterator[Remedy]:
    """Every single change that is enough; if none is, a combination.

    `passing` are the other scenarios, whose standards hold as they stand.
    """
    search, offer = _RemedySearch(file, leeway), None
    for offer in filter(None, search.singles()):
        yield _remedy(file, leeway, offer, passing)
    if offer is None and (offer := next(filter(None, search.combinations()), None)):
        yield _remedy(file, leeway, offer, passing)


def _remedy(
    file: ModelFile, leeway: FeasibleRange, offer: CandidateChange, passing: Sequence[ScenarioCheck]
) -> Remedy:
    scenario, effects = leeway.model.scenario, []
    if station := overloaded_station(leeway.judge, file.build(scenario, offer.changes)):
        effects.append(f"{overload_text(station)}.")
    others = (each.model.scenario for each in passing if not each.simulated)
    if broken := [name for name in others if _breaks(file, leeway.judge, name, offer.changes)]:
        names = ", ".join(map(quoted, broken))
        effects.append(f"a standard then fails in {names}, if the change is made there too.")
    return Remedy(
        scenario=scenario,
        description=offer.text,
        set=offer.changes,
        quality="simulated" if offer.simulated else "exact",
        side_effects=tuple(effects),
    )


def _breaks(file: ModelFile, judge: Evaluator, scenario: str, changes: Changes) -> bool:
    """Whether an exact figure of the scenario fails its standard after the changes."""
    try:
        model = file.build(scenario, changes)
    except InputError:  # the changes are for stations or classes that only their scenario has
        return False
    with judge.solving():
        answers = solve_constraints(model, constraints_of(model))
    return any(answer and b.slacks(answer).verdict == "fail" for b, answer in answers.items())


class _RemedySearch:
    def __init__(self, file: ModelFile, leeway: FeasibleRange) -> None:
        self.file, self.leeway, self.judge, self.model = file, leeway, leeway.judge, leeway.model
        self.bounds, self.offers = leeway.hearing.bounds, ChangeBuilder(file, leeway.model)
        self.trials = PointEvaluator[str](
            self.judge, lambda changes: self._built(json.loads(changes))
        )
        answers = leeway.hearing.answers
        self.failing = [b for b in self.bounds if b.slacks(answers[b.query]).verdict == "fail"]
        self.stations = self._busiest_stations()

    def singles(self) -> Iterator[CandidateChange | None]:
        model, offers = self.model, self.offers
        for index in () if model.net else self.stations:
            station = model.stations[index]
            if station.shifts:
                more = partial(offers.more_on_each_shift, station)
                found = self._least_of(more)
                if found is None and 0 in station.shifts.values:
                    found = self._least_of(partial(more, always=True))
                yield found
            else:
                yield from map(self._nearest_count, server_variables(station))
        pace = self.leeway.nearest("pace")
        if pace and pace.high.value > 1:  # nobody is advised to work slower, to look busy
            yield self._inside(pace, offers.pace)
        for index in self.stations if len(model.stations) > 1 else ():
            yield self._eased(offers.faster(index), "pace")
        yield self._inside(self.leeway.nearest("load"), offers.load)
        for index in self._heaviest_classes():
            yield self._eased(offers.fewer(index), "load")
        for index in self.stations:
            yield from map(self._nearest_count, capacity_variables(model, model.stations[index]))
        yield self._first(self._orders())
        yield self._first(offers.preemptions(self.stations))

    def combinations(self) -> Iterator[CandidateChange | None]:
        model, offers = self.model, self.offers
        for preemption in offers.preemptions(self.stations, regardless=True):
            yield self._first(order.joined(preemption) for order in self._orders())
        stations = [] if model.net else [each for each in model.stations if not each.shifts]
        servers = [knob for station in stations for knob in server_variables(station)]
        rooms = [knob for station in stations for knob in capacity_variables(model, station)]
        for knobs in [servers] + [servers + rooms] * bool(rooms):
            yield self._least_counts(knobs) if len(knobs) > 1 else None
        # A floor and a ceiling that clash may both hold on a larger scale.
        yield from (self._with_a_load(offers.pace(boost)) for boost in _BOOSTS)

    def _built(self, changes: Changes) -> Models:
        return {self.model.scenario: self.file.build(self.model.scenario, changes)}

    def _passes(self, offer: CandidateChange) -> bool:
        point = json.dumps(offer.changes)
        try:
            return self.trials.verdict(self.bounds, point) == "pass"
        except ClusterError:
            raise
        except InputError:  # the change does not go with the rest of the model
            return False

    def _first(self, offers: Iterable[CandidateChange]) -> CandidateChange | None:
        for offer in filter(self._passes, offers):
            sample = self.trials.sure_sample(self.bounds, json.dumps(offer.changes))
            return offer._replace(simulated=sample.simulated)
        return None

    def _from_panel(self, panel: SizingProblem, point: Point) -> CandidateChange:
        offer = self.offers.counts(panel.knobs, panel.changes(point))
        return offer._replace(simulated=panel.trials.sure_sample(self.bounds, point).simulated)

    def _inside(
        self, span: FeasibleInterval | None, offer: Callable[[float], CandidateChange]
    ) -> CandidateChange | None:
        """A round figure in the span, near its end that faces 1."""
        if span is None:
            return None
        upwards = span.low.cause and span.low.value * span.high.value > 1
        edge, far = span if upwards else reversed(span)
        values = round_conservatively(edge.value, edge.error, far.value)
        return self._first(offer(value) for value in values if value != 1)

    def _eased(
        self, offer: Callable[[float, int], CandidateChange] | None, lever: Parameter
    ) -> CandidateChange | None:
        """The least speed-up, or cut in load, of one part of the model."""
        if offer is None:
            return None
        line = FactorEvaluator(
            self.judge, lambda at: self._built(offer(at, FULL_DIGITS).changes), lever
        )
        line.answers[1.0].update(self.leeway.hearing.by_bound)
        # The usual trends are enough here, as the offer that they lead to is checked.
        harmed = 1 if lever == "load" else -1
        eased = [
            bound
            for bound in self.bounds
            if preferred_direction(bound, usual_direction(bound.query, lever)) != harmed
            or (bound in self.failing and not line.known_trend(bound, 1.0))
        ]
        farthest, easy_end = (
            (_DEEPEST_CUT, 0.0) if lever == "load" else (1 / _DEEPEST_CUT, math.inf)
        )
        if not set(self.failing) <= set(eased) or line.verdict(eased, farthest) == "fail":
            return None
        edge = find_boundary(
            line, eased, 1.0, (easy_end, 0.0 if easy_end else math.inf), roughly=True
        )
        if not isinstance(edge, Boundary) or edge.cause is None:
            return None
        return self._first(_rounded_offers(offer, edge, easy_end))

    def _nearest_count(self, knob: IntegerVariable) -> CandidateChange | None:
        """The count nearest to the present one. Only servers are ever taken away."""
        try:
            panel = SizingProblem(
                self.file, self.judge, [self.model], [knob], only_more=knob.lever == "room"
            )
            now = int(knob.value_in(self.offers.written))
            panel.trials.answers[(now,)].update(self.leeway.hearing.by_bound)
            panel.find_least()
            count = self._nearest_passing(panel, now)
        except ClusterError:
            raise
        except InputError:  # another count does not go with the rest of the model
            return None
        return None if count is None else self._from_panel(panel, (count,))

    def _nearest_passing(self, panel: SizingProblem, now: int) -> int | None:
        def fails(count: int) -> bool:
            return panel.trials.verdict(self.bounds, (count,)) != "pass"

        (found,), (size,) = panel.search.best or (None,), panel.candidates.dimensions
        if found is not None and found < now:
            found = first_true(fails, found, now) - 1
        if panel.is_monotone:
            return found
        # No trend is known, so a nearer count may pass too, or one that the search stepped over.
        reach = _FARTHEST_SIMULATED_COUNT if panel.trials.simulations else _FARTHEST_COUNT
        reach = reach if found is None else min(reach, abs(found - now) - 1)
        nearer = (now + sign * step for step in range(1, reach + 1) for sign in (1, -1))
        return next((n for n in nearer if size.least <= n <= size.most and not fails(n)), found)

    def _least_counts(self, knobs: Sequence[IntegerVariable]) -> CandidateChange | None:
        """More of several at once; fewer only if nothing else will do."""
        for may_fall in (False, True):
            panel = SizingProblem(
                self.file, self.judge, [self.model], knobs, only_more=not may_fall
            )
            panel.find_least()
            if may_fall and panel.search.best is None and not panel.trials.simulations:
                panel.verify()
            if panel.search.best:
                return self._from_panel(panel, panel.search.best)
        return None

    def _least_of(self, offer: Callable[[int], CandidateChange]) -> CandidateChange | None:
        """The fewest added, by doubling, and then halving the gap."""
        peak = int(max(station.servers for station in self.model.stations if station.shifts))
        steps = (2**power for power in range((4 * peak + 8).bit_length()))
        if enough := next((count for count in steps if self._passes(offer(count))), None):
            count = first_true(lambda n: self._passes(offer(n)), enough // 2 + 1, enough)
            return self._first([offer(count)])
        return None

    def _orders(self) -> Iterator[CandidateChange]:
        most = _MOST_SIMULATED_ORDERS if self.leeway.hearing.simulated else _MOST_ORDERS
        return islice(self.offers.orders(self.failing), most)

    def _with_a_load(self, first: CandidateChange) -> CandidateChange | None:
        model = self.file.build(self.model.scenario, first.changes)
        line = FactorEvaluator(
            self.judge, lambda at: {model.scenario: scaled(model, load=at)}, "load"
        )
        span = find_feasible_set(line, self.bounds, 0.0, saturating_load(model)).nearest
        return self._inside(span, lambda load: self.offers.load(load).joined(first))

    def _busiest_stations(self) -> list[int]:
        """Those that a failing standard names come first."""
        model, work = self.model, offered_loads(self.model)
        named = {bound.query.station for bound in self.failing}
        usage = {
            index: (station.name in named, work[index] / station.servers)
            for index, station in enumerate(model.stations)
        }
        return sorted(usage, key=usage.__getitem__, reverse=True)[:_MOST_OF_A_KIND]

    def _heaviest_classes(self) -> list[int]:
        model = self.model
        if len(model.classes) == 1:
            return []
        busiest = sorted(range(len(model.classes)), key=lambda i: -model.classes[i].arrival_rate)

        def work(index: int) -> float:
            rates = [tasks.arrival_rate * (i == index) for i, tasks in enumerate(model.classes)]
            return offered_loads(model, rates)[self.stations[0]]

        return sorted(busiest[: 4 * _MOST_OF_A_KIND], key=work, reverse=True)[:_MOST_OF_A_KIND]


def _rounded_offers(
    offer: Callable[[float, int], CandidateChange], edge: Boundary, towards: float
) -> Iterator[CandidateChange]:
    """These offers round the quantity as it is written, and not the factor."""
    if edge.error is None:
        safer = edge.value * (1 + COARSE_TOLERANCE if towards else 1 - COARSE_TOLERANCE)
        return (offer(at, digits) for digits in (3, 5) for at in (edge.value, safer))
    return (offer(value, 3) for value in round_conservatively(edge.value, edge.error, towards))
