"""The distributions of number, wait and response at a station, where theory gives them."""

import math
from collections import defaultdict

import numpy as np

from qcli.analytic.network.analysis import Analysis, Grade
from qcli.analytic.network.closed import Circuit
from qcli.analytic.network.means import NO_TASKS, Found, Means
from qcli.analytic.network.product_form.marginals import MarginalQueueLength, erlang_c
from qcli.analytic.network.product_form.sojourn_distributions import (
    Blend,
    ExponentialStages,
    Never,
    Stage,
    Timed,
    Turn,
)
from qcli.analytic.network.traffic.loads import is_shared
from qcli.analytic.station import StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.distributions import Distribution
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Floats, Ints


def queue_stage(analysis: Analysis, station: int) -> Stage:
    """The wait of an M/M/c with the station's rates."""
    servers, load = analysis.loads.servers[station], analysis.loads.by_station[station]
    mean = float(analysis.visits.mean[analysis.visits.at(station)[0]])
    return erlang_c(servers, load / servers), float(servers - load) / mean


def overloaded_time(analysis: Analysis, station: int, kinds: Ints) -> Never:
    """The wait of these kinds of visit, whose queue grows for ever."""
    levels, described = analysis.levels.of_visit[kinds], analysis.model.stations[station]
    if not analysis.loads.passed[levels].any():  # higher priorities take all the servers
        return Never()
    serves_some = described.discipline == "lcfs"
    if not is_shared(described):
        return Never(serves_some=serves_some)
    is_highest = (levels == analysis.levels.first[station]).all()
    return Never(serves_some=serves_some, wait_probability=0.0 if is_highest else None)


class StationLaws:
    def __init__(self, analysis: Analysis, means: Means) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self._streams: dict[tuple[int, int | None], tuple[Timed, int]] = {}

    def value(self, measure: Measure, station: int, tasks: int | None) -> Found | None:
        kinds, rates = self.means.share(tasks).at(station)
        if not (rates.any() or measure.is_time_average):
            raise NotApplicableError(NO_TASKS)
        if (station, tasks) not in self._streams:
            self._streams[station, tasks] = self._stream(station, tasks, kinds, rates)
        stream, grade = self._streams[station, tasks]
        shared = is_shared(self.model.stations[station]) and grade == Grade.PRODUCT_FORM
        if measure.kind == "wait_probability" and shared:
            return 0.0, grade
        solution = StationSolution(self.model, [stream], station=station)
        value = known(solution, Query(measure))
        if value is not None:
            return value, grade
        return self._alone(measure, station, tasks) or self._idle(measure, station, tasks)

    def crowd(self, station: int, tasks: int | None) -> MarginalQueueLength | None:
        """The number present, at a product-form station that is not saturated."""
        analysis, (kinds, rates) = self.analysis, self.means.share(tasks).at(station)
        if not analysis.structure.product_form[station] or analysis.structure.saturated[station]:
            return None
        circuit, servers = analysis.circuit_at.get(station), analysis.loads.servers[station]
        closed = analysis.visits.closed[kinds]
        if circuit is None or (math.isinf(servers) and not closed.any()):
            load = float(rates @ analysis.visits.mean[kinds])
            others = 0.0 if tasks is None else analysis.loads.by_station[station] - load
            return MarginalQueueLength.open(servers, load, max(others, 0.0))
        number = circuit.number(station, tasks) if closed.any() and closed.all() else None
        return None if number is None else MarginalQueueLength(number)

    def _stream(
        self, station: int, tasks: int | None, kinds: Ints, rates: Floats
    ) -> tuple[Timed, int]:
        analysis, rate = self.analysis, float(rates.sum())
        grade = int(analysis.arrivals.grades[kinds].max(initial=Grade.TRAFFIC))
        if not rate:
            return Timed(1.0, 1.0, None, None, MarginalQueueLength(np.ones(1))), grade
        mean = float(rates @ analysis.visits.mean[kinds]) / rate
        stuck = analysis.saturated[kinds]
        if stuck.any() and (analysis.response.values[kinds[stuck]] == math.inf).all():
            never = [(1.0, overloaded_time(analysis, station, kinds))] if stuck.all() else None
            grade = max(grade, int(analysis.response.grades[kinds[stuck]].min()))
            return Timed(rate, mean, never, never, UnboundedOccupancy()), grade
        if crowd := self.crowd(station, tasks):
            grade = max(grade, Grade.PRODUCT_FORM)
        if self.model.has_infinite_servers(station):
            shares: dict[Distribution, float] = defaultdict(float)
            for kind, own_rate in zip(kinds, rates.tolist(), strict=True):
                shares[analysis.visits.law(kind)] += own_rate / rate
            laws = [(share, law) for law, share in shares.items()]
            return Timed(rate, mean, [(1.0, ExponentialStages())], laws, crowd), grade
        waits: Blend | None = None
        responses: Blend | None = None
        circuit = analysis.circuit_at.get(station)
        if analysis.structure.first_come[station] and mean:
            if circuit is None and crowd:
                queue = queue_stage(analysis, station)
                waits = [(1.0, ExponentialStages([queue]))]
                responses = [(1.0, ExponentialStages([queue, (1.0, 1 / mean)]))]
            elif circuit and circuit.exact and not analysis.loads.rate[station]:
                waits, responses = self._turns(circuit, station, tasks, mean)
        return Timed(rate, mean, waits, responses, crowd), grade

    def _turns(
        self, circuit: Circuit, station: int, tasks: int | None, mean: float
    ) -> tuple[Blend, Blend]:
        marginal = circuit.marginal(station)
        assert marginal is not None
        visits = circuit.network.visits[:-1, np.searchsorted(circuit.queues, station)]
        rates = circuit.throughputs * visits * [tasks in (None, each) for each in circuit.classes]
        seen, servers = (
            rates @ marginal.seen / rates.sum(),
            int(self.model.stations[station].servers),
        )
        wait, response = (Turn(seen, servers, mean, served=served) for served in (False, True))
        return [(1.0, wait)], [(1.0, response)]

    def _alone(self, measure: Measure, station: int, tasks: int | None) -> Found | None:
        value = self.from_isolated(measure, station, tasks)
        return None if value is None else (value, Grade.ISOLATED)

    def from_isolated(
        self, measure: Measure, station: int, tasks: int | None, group: str | None = None
    ) -> float | None:
        if not (alone := self.analysis.isolated(station)):
            return None
        kinds, rates = self.means.share(tasks).at(station)
        is_whole = np.allclose(rates, self.analysis.flows.arrival_rates[kinds], rtol=1e-12, atol=0)
        # Classes that share a kind of visit have its waits, but only a part of its numbers.
        if measure.is_time_average and not is_whole:
            return None
        if len(kinds) == len(self.analysis.visits.at(station)) and is_whole:
            return alone.value(measure, None, group)
        return alone.value(measure, int(kinds[0]), group) if len(kinds) == 1 else None

    def _idle(self, measure: Measure, station: int, tasks: int | None) -> Found | None:
        """One server is idle just when its station is empty."""
        alone = tasks is None or len(self.model.classes) == 1
        if not alone or self.model.stations[station].servers != 1 or measure.argument:
            return None
        if measure.kind not in ("idle_probability", "number_equals", "number_over"):
            return None
        found = self.means.at_station("utilization", station, None)
        return found and (found[0] if measure.kind == "number_over" else 1 - found[0], found[1])


def known(solution: StationSolution, query: Query) -> float | None:
    try:
        return solution.value(query)
    except NotApplicableError:  # a percentile of a law that is not known
        return None
