"""Policies and priorities at one server, from the semi-Markov chain of waiting counts."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.distributions.rare_services import CheckedMoments
from qcli.analytic.distributions.transforms import excess_moment
from qcli.analytic.single_station.abandonment.means import ImpatientMeans, ImpatientMeansStream
from qcli.analytic.single_station.abandonment.mixed_distribution import label_by_error
from qcli.analytic.solver import Solution
from qcli.analytic.station import Occupancy, StationSolution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import POLICIES, Model
from qcli.numerics.accuracy import MAX_EXACT_ERROR, GridOptimum
from qcli.numerics.budget import cache_with_refusals
from qcli.policy.chain import WaitingCountChain
from qcli.policy.evaluation import PolicyEvaluation, UnsolvableChainError, solve_adaptively
from qcli.policy.index import MyopicIndex
from qcli.policy.optimal import optimal_policy
from qcli.policy.problem import ActionTable, ClassOption, SchedulingProblem

_NEED_TIME_DISTRIBUTION = ("percentile", "within", "sd")  # suffixes of measure kinds


def evaluate_policy(model: Model) -> PolicyEvaluation:
    """The chain's solution under the model's discipline.

    If it is too large, this raises `InputError` under `optimal` and `NotApplicableError` otherwise.
    """
    problem, discipline = SchedulingProblem.of(model), model.stations[0].discipline
    if discipline == "optimal":
        return optimal_policy(problem)
    if discipline in POLICIES:
        return _evaluate_fixed_rule(problem, None)
    return _evaluate_fixed_rule(
        problem, tuple(np.argsort([tasks.priority for tasks in model.classes]))
    )


@lru_cache(maxsize=2)
def _evaluate_fixed_rule(
    problem: SchedulingProblem, order: tuple[int, ...] | None
) -> PolicyEvaluation:
    """The chain's solution under a priority order of the classes, or under `myopic` if None."""
    index = MyopicIndex(problem)

    def solve(chain: WaitingCountChain, _: PolicyEvaluation | None) -> PolicyEvaluation:
        actions = index.actions(chain.counts) if order is None else _by_priority(chain, order)
        return PolicyEvaluation(chain, actions)

    try:
        return solve_adaptively(problem, solve)
    except UnsolvableChainError as reason:
        raise NotApplicableError(str(reason)) from None


def _by_priority(chain: WaitingCountChain, order: Sequence[int]) -> ActionTable:
    actions = ActionTable.blank(chain.size)
    for index in reversed(order):
        choice = chain.problem.choices[index]
        actions.assign(
            np.flatnonzero(chain.counts[:, index]), choice, chain.problem.cut_offs[index][0]
        )
    return actions


def solve(model: Model) -> Solution:
    """Solve one server under a policy, or with a different priority for each class."""
    station, count = model.stations[0], len(model.classes)
    if station.discipline == "smart_fcfs" and count > 1:
        raise NotApplicableError(
            "smart_fcfs with several classes depends on the order of the queue"
        )
    if station.discipline not in POLICIES and count > 1:
        levels = {tasks.priority for tasks in model.classes}
        if len(levels) < count or station.priorities == "ignore":
            raise NotApplicableError("each class needs a priority of its own")
    solution = PolicyChainSolution(model)
    return CheckedMoments(solution, solution.moment_error)


class PolicyChainSolution:
    """Means and distributions of counts. The chain is solved at the first query."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._solved = cache_with_refusals(self._solve)

    def value(self, query: Query) -> float | None:
        if query.measure.kind.endswith(_NEED_TIME_DISTRIBUTION):
            return None
        evaluation, station = self._solved()
        value = station.value(query)
        if value is None or query.measure.kind in ("arrival_rate", "offered_load", "blocking"):
            return value
        if _depends_on_grid(self._model, evaluation) and evaluation.error <= MAX_EXACT_ERROR:
            return GridOptimum(value, "the cut-offs of the optimum are chosen from a fine grid")
        return label_by_error(value, evaluation.error)

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the queue due to truncation, in the worst class.

        This is a heuristic. If a service outlasts the time in which a class reaches its limit, the
        true queue keeps growing at the arrival rate, up to its mean with no service at all.
        """
        evaluation = self._solved()[0]
        chain, worst = evaluation.chain, 0.0
        moments = evaluation.time_shares.sum(axis=0) @ chain.counts**order
        classes = zip(
            chain.problem.rates, chain.problem.patience_rates, chain.limits, moments, strict=True
        )
        for rate, patience_rate, limit, moment in classes:
            growth_time = 1 / patience_rate if patience_rate else math.inf
            if limit < rate * growth_time:
                area = sum(
                    _overrun(evaluation, choice, limit / rate, order)
                    for choice in chain.problem.choices
                )
                worst = max(worst, rate**order * area / max(moment, 1e-300))
        return worst

    def _solve(self) -> tuple[PolicyEvaluation, StationSolution]:
        model, evaluation = self._model, evaluate_policy(self._model)
        idle = evaluation.frequencies[0] * evaluation.holding_times[0]
        streams = [
            ImpatientMeansStream(
                tasks.arrival_rate,
                model.service_time(tasks).mean,
                _means(model, evaluation, index, 1 - idle),
                number=_occupancy(evaluation, [index], idle),
            )
            for index, tasks in enumerate(model.classes)
        ]
        all_classes = _occupancy(evaluation, list(range(len(streams))), idle)
        return evaluation, StationSolution(model, streams, all_classes)


def _overrun(evaluation: PolicyEvaluation, choice: ClassOption, start: float, order: int) -> float:
    """The time average of (age - start)^order over the services of `choice` older than `start`."""
    rows, option = evaluation.actions.rows(choice), choice.option
    if not len(rows):
        return 0.0
    longest = float(evaluation.actions.allot[rows].max())
    if option.expiry_rate:
        longest = min(longest, 40 / option.expiry_rate)
    each = excess_moment(option.service, start, order + 1, longest) / (order + 1)
    surviving = math.exp(-option.expiry_rate * start)
    return float(evaluation.frequencies[rows].sum()) * surviving * each


def _depends_on_grid(model: Model, evaluation: PolicyEvaluation) -> bool:
    """Whether an optimal allotted time was picked from a grid, so that it is not quite optimal."""
    searched = any(len(allots) > 1 for allots in evaluation.chain.problem.cut_offs)
    return searched and model.stations[0].discipline == "optimal"


def _means(model: Model, evaluation: PolicyEvaluation, index: int, busy: float) -> ImpatientMeans:
    problem = evaluation.chain.problem
    held = finished = in_time = 0.0
    for choice in problem.choices:
        if choice.task_class == index and len(rows := evaluation.actions.rows(choice)):
            starts, allots = (
                evaluation.frequencies[rows] / problem.rates[index],
                evaluation.actions.allot[rows],
            )
            # An option's `success` is applied here, and a class's by `StationSolution`.
            success = choice.option.success if model.classes[index].options else 1.0
            held += starts @ evaluation.holding_times[rows]
            finished += float(starts @ choice.option.finished(allots))
            in_time += success * float(starts @ choice.option.in_time(allots))
    wait = evaluation.queues[index] / problem.rates[index]
    return ImpatientMeans(wait * problem.patience_rates[index], wait, busy, held, finished, in_time)


def _occupancy(evaluation: PolicyEvaluation, classes: list[int], idle: float) -> Occupancy:
    """The distribution of the number present of these classes together."""
    waiting = evaluation.chain.counts[:, classes].sum(axis=1)
    probabilities = np.zeros(waiting.max() + 2)
    probabilities[0] = idle
    for serving, shares in enumerate(evaluation.time_shares):
        probabilities += np.bincount(waiting + (serving in classes), shares, len(probabilities))
    return TabulatedOccupancy(probabilities)
