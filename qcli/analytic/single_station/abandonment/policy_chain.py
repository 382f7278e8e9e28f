"""Policies and priorities at one server, from the chain of waiting counts."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from qcli.analytic.distributions.rare_services import CheckedMoments
from qcli.analytic.distributions.transforms import excess_moment
from qcli.analytic.single_station.abandonment.averages import Means, MeansStream
from qcli.analytic.single_station.abandonment.mixed_distribution import EXACT_ENOUGH, graded
from qcli.analytic.solver import Solution
from qcli.analytic.station import Occupancy, StationSolution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import POLICIES, Model
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.policy.chain import Chain
from qcli.policy.desk import Desk, Plan, Way
from qcli.policy.index import Index
from qcli.policy.optimal import optimum
from qcli.policy.steady import OutOfReachError, Steady, settled

GRID_NOTE = "the cut-offs of the optimum are chosen from a fine grid"
_UNKNOWN = ("percentile", "within", "sd")  # the ends of the names of measures that need a law


def steady_of(model: Model) -> Steady:
    """Under the model's own discipline. Raises InputError if `optimal` is out of reach."""
    desk, discipline = Desk.of(model), model.stations[0].discipline
    if discipline == "optimal":
        return optimum(desk)
    if discipline in POLICIES:
        return steady_under(desk, None)
    return steady_under(desk, tuple(np.argsort([tasks.priority for tasks in model.classes])))


@lru_cache(maxsize=2)
def steady_under(desk: Desk, order: tuple[int, ...] | None) -> Steady:
    """Under a priority order of the classes, with nothing left to choose, or else under myopic."""
    index = Index(desk)

    def solve(chain: Chain, _: Steady | None) -> Steady:
        plan = index.plan(chain.counts) if order is None else _by_priority(chain, order)
        return Steady(chain, plan)

    try:
        return settled(desk, solve)
    except OutOfReachError as reason:
        raise NotApplicableError(str(reason)) from None


def _by_priority(chain: Chain, order: Sequence[int]) -> Plan:
    plan = Plan.blank(chain.size)
    for index in reversed(order):
        way = chain.desk.ways[index]
        plan.assign(np.flatnonzero(chain.counts[:, index]), way, chain.desk.cut_offs[index][0])
    return plan


def solve(model: Model) -> Solution:
    station, count = model.stations[0], len(model.classes)
    if station.discipline == "smart_fcfs" and count > 1:
        raise NotApplicableError(
            "smart_fcfs with several classes depends on the order of the queue"
        )
    if station.discipline not in POLICIES and count > 1:
        levels = {tasks.priority for tasks in model.classes}
        if len(levels) < count or station.priorities == "ignore":
            raise NotApplicableError("each class needs a priority of its own")
    solution = CountsSolution(model)
    return CheckedMoments(solution, solution.moment_error)


class CountsSolution:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._refusal: NotApplicableError | None = None

    def value(self, query: Query) -> float | None:
        if query.measure.kind.endswith(_UNKNOWN):
            return None
        if self._refusal:
            raise self._refusal
        try:
            steady, station = self._solved
        except NotApplicableError as refusal:
            self._refusal = refusal
            raise
        value = station.value(query)
        if value is None or query.measure.kind in ("arrival_rate", "offered_load", "blocking"):
            return value
        if rests_on_grid(self._model, steady) and steady.error <= EXACT_ENOUGH:
            return Approximate(value, GRID_NOTE)
        return graded(value, steady.error)

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the queue from the chain's limits, in the worst class.

        A heuristic: during a service that outlasts the time in which a class reaches its limit,
        the true queue grows on at the arrival rate, up to its mean with no service at all.
        """
        steady = self._solved[0]
        chain, worst = steady.chain, 0.0
        moments = steady.time_shares.sum(axis=0) @ chain.counts**order
        classes = zip(chain.desk.rates, chain.desk.decays, chain.limits, moments, strict=True)
        for rate, decay, limit, moment in classes:
            growing = 1 / decay if decay else math.inf
            if limit < rate * growing:
                area = sum(_overrun(steady, way, limit / rate, order) for way in chain.desk.ways)
                worst = max(worst, rate**order * area / max(moment, 1e-300))
        return worst

    @cached_property
    def _solved(self) -> tuple[Steady, StationSolution]:
        model, steady = self._model, steady_of(self._model)
        idle = steady.frequencies[0] * steady.held[0]
        streams = [
            MeansStream(
                tasks.arrival_rate,
                model.service_time(tasks).mean,
                _means(model, steady, index, 1 - idle),
                number=_number(steady, [index], idle),
            )
            for index, tasks in enumerate(model.classes)
        ]
        everyone = _number(steady, list(range(len(streams))), idle)
        return steady, StationSolution(model, streams, everyone)


def _overrun(steady: Steady, way: Way, start: float, order: int) -> float:
    """The time average of (age - start)^order over this way's services that are past `start`."""
    rows, effort = steady.plan.rows(way), way.effort
    if not len(rows):
        return 0.0
    longest = float(steady.plan.allot[rows].max())
    if effort.decay_in_service:
        longest = min(longest, 40 / effort.decay_in_service)
    each = excess_moment(effort.service, start, order + 1, longest) / (order + 1)
    surviving = math.exp(-effort.decay_in_service * start)
    return float(steady.frequencies[rows].sum()) * surviving * each


def rests_on_grid(model: Model, steady: Steady) -> bool:
    searched = any(len(allots) > 1 for allots in steady.chain.desk.cut_offs)
    return searched and model.stations[0].discipline == "optimal"


def _means(model: Model, steady: Steady, index: int, busy: float) -> Means:
    desk = steady.chain.desk
    held = finished = in_time = 0.0
    for way in desk.ways:
        if way.task_class == index and len(rows := steady.plan.rows(way)):
            starts, allots = steady.frequencies[rows] / desk.rates[index], steady.plan.allot[rows]
            # An option's chance of success is applied here, and a class's by the station.
            success = way.effort.success if model.classes[index].options else 1.0
            held += starts @ steady.held[rows]
            finished += float(starts @ way.effort.finished(allots))
            in_time += success * float(starts @ way.effort.in_time(allots))
    wait = steady.queues[index] / desk.rates[index]
    return Means(wait * desk.decays[index], wait, busy, held, finished, in_time)


def _number(steady: Steady, classes: list[int], idle: float) -> Occupancy:
    waiting = steady.chain.counts[:, classes].sum(axis=1)
    chances = np.zeros(waiting.max() + 2)
    chances[0] = idle
    for serving, shares in enumerate(steady.time_shares):
        chances += np.bincount(waiting + (serving in classes), shares, len(chances))
    return _Tabulated(chances)


class _Tabulated(Occupancy):
    def __init__(self, chances: Floats) -> None:
        self._chances = chances

    def equals(self, n: int) -> float:
        return float(self._chances[n : n + 1].sum())

    def over(self, n: int) -> float:
        return float(self._chances[n + 1 :].sum())

    def variance(self) -> float:
        counts = np.arange(len(self._chances))
        return float(self._chances @ (counts - self._chances @ counts) ** 2)
