"""The steady state of a model that has no profiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, cache_with_errors
from qcli.analytic.ctmc.build.generator import TruncatedChain
from qcli.analytic.ctmc.measures import ChainMeasures
from qcli.analytic.ctmc.occupation import OccupationTimes, OmittedMoments
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime, regime_at
from qcli.analytic.ctmc.solve.factoring import LUFactorizer
from qcli.analytic.ctmc.solve.stationary import MAX_CLOSED_CLASSES, closed_classes, solve_stationary
from qcli.analytic.ctmc.solve.time_scales import holding_times, longest_activity, shortest_service
from qcli.analytic.ctmc.solve.truncation import (
    AdaptiveTruncation,
    TruncatedSolution,
    TruncationLoss,
)
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.analytic.ctmc.tagged.first_passage import SteadyStateOutcomes
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.arrays import Floats, Ints

_EXPLORING = 4e-6  # nominal seconds a state
# With these, a slow activity at one station can make the queue at another grow.
_COUPLING = {"when_full:block", "shortest", "if_busy"}
DEPENDS_ON_START = "the long run depends on the order in which the tasks start, or on chance"


class StationaryDistribution(NamedTuple):
    """The long-run probabilities of the states within one closed class, and their error."""

    weights: Floats
    error: float


class SteadyStateMeasures:
    """A reducible chain has several steady states. A figure is given only if they agree on it."""

    def __init__(self, readings: Sequence[ChainMeasures]) -> None:
        self._readings = readings

    def value(self, query: Query) -> float | None:
        """As `ChainMeasures.value`."""
        first, *others = (readings.value(query) for readings in self._readings)
        for other in others:
            if first is None or other is None:
                return None
            both_undefined = math.isnan(first) and math.isnan(other)
            if not (both_undefined or math.isclose(first, other, rel_tol=1e-7)):
                raise NotApplicableError(DEPENDS_ON_START)
        return first


def solve_steady_state(
    model: Model, effort: ChainBudget, following: ChainBudget | None = None
) -> SteadyStateMeasures:
    """`effort` pays for the chain. `following` sets the allowances of the tagged tasks' chains."""
    regime, factoring, following = regime_at(model, 0.0), LUFactorizer(effort), following or effort

    def solve(
        chain: TruncatedChain, _start: Floats
    ) -> TruncatedSolution[list[StationaryDistribution]]:
        before = effort.left
        found = stationary_distributions(chain, regime, factoring)
        weights = np.mean([state.weights for state in found], axis=0)
        error = max(state.error for state in found)
        span = OccupationTimes(chain, [(regime, weights)], 1.0, error, balanced=True)
        cost = _EXPLORING + min(max((before - effort.left) / (len(weights) + 2_000), 5e-6), 5e-5)
        spills, beyond = (
            boundary_probabilities(chain, regime, weights),
            overshoots(chain, regime, weights),
        )
        return TruncatedSolution(
            found, span, weights, spills, cost, covers_tail=False, overshoots=beyond
        )

    trial, omitted = AdaptiveTruncation(
        model, effort, solve, long_run=True, in_any_order=True
    ).settle()
    chain = trial.span.states
    assert isinstance(chain, TruncatedChain)
    # A chance need not be as accurate as a mean, which saves much in a large chain.
    error = trial.span.error + omitted.probability
    is_large = len(trial.weights) > 20_000 and len(trial.spills) > 1 and error < 1e-9

    @cache_with_errors
    def tagged(task_class: int) -> TaggedChain:
        allowance = following.for_one_of(len(model.classes))
        return TaggedChain(chain, task_class, allowance, 0.82 if is_large else 1.0)

    return SteadyStateMeasures(
        [_readings(trial.span, state, omitted, tagged) for state in trial.found]
    )


def _readings(
    solved: OccupationTimes,
    state: StationaryDistribution,
    omitted: TruncationLoss,
    tagged: Callable[[int], TaggedChain],
) -> ChainMeasures:
    chain, ((regime, _),) = solved.states, solved.stays
    assert isinstance(chain, TruncatedChain)
    error, model = state.error + omitted.probability, chain.layout.model
    span = replace(solved, stays=[(regime, state.weights)], error=error, excess=omitted.excess)

    @cache_with_errors
    def fates(task_class: int) -> SteadyStateOutcomes:
        return SteadyStateOutcomes(tagged(task_class), span)

    return ChainMeasures(
        model, span, lambda task_class, _: fates(task_class), shortest_service(model)
    )


def stationary_distributions(
    chain: TruncatedChain, regime: Regime, factoring: LUFactorizer
) -> list[StationaryDistribution]:
    """One for each closed class of states, if the regime held for ever."""
    generator = chain.generator(regime)
    closed = closed_classes(generator)
    for states in closed:
        check_deadlock(chain, regime, states)
    if len(closed) > MAX_CLOSED_CLASSES:
        raise NotApplicableError(DEPENDS_ON_START)
    chain.layout.effort.require_memory(8 * len(closed) * generator.shape[0])
    slowest, found = longest_activity(chain.layout.model), []
    for states in closed:
        within = generator[states][:, states] if len(states) < generator.shape[0] else generator
        weights = np.zeros(chain.size(regime))
        guess = 0.7 ** np.minimum(chain.rows[chain.part(regime)][states].sum(axis=1), 500)
        weights[states], error = solve_stationary(within, guess, factoring, slowest)
        found.append(StationaryDistribution(weights, error))
    return found


def boundary_probabilities(chain: TruncatedChain, regime: Regime, weights: Floats) -> list[float]:
    edges = (chain.vector(regime, Quantity("edge", part=g)) for g in range(len(chain.space.gauges)))
    return [float(weights[edge > 0].sum()) for edge in edges]


def overshoots(chain: TruncatedChain, regime: Regime, weights: Floats) -> list[OmittedMoments]:
    """For each gauge, how far it would grow during the services and repairs under way at its limit.

    A fluid estimate: the rate of the moves that the truncation drops, times the time that is left.
    Growth up to twice the limit is not counted, as the usual error estimate covers it.
    """
    layout, rows = chain.layout, chain.rows[chain.part(regime)]
    batch = max((t.batch.mean for t in layout.model.classes if t.batch), default=1.0)
    is_coupled = bool(features_of(layout.model) & _COUPLING)
    found = []
    for index, (gauge, limit) in enumerate(
        zip(chain.space.gauges, chain.space.limits, strict=True)
    ):
        dropped = chain.vector(regime, Quantity("edge", part=index))
        edge = dropped.nonzero()[0]
        station = gauge.level.key[0] if gauge.level and not is_coupled else None
        growth = batch * dropped[edge] * holding_times(layout, rows[edge], station)
        growth = np.maximum(np.minimum(growth, gauge.most - limit) - limit, 0.0)
        found.append(
            OmittedMoments(float(weights[edge] @ growth), 2 * float(weights[edge] @ growth**2))
        )
    return found


def check_deadlock(chain: TruncatedChain, regime: Regime, states: Ints) -> None:
    """In a closed set of states, tasks that are blocked for a station never get into it."""
    rows = chain.rows[chain.part(regime)][states]
    stuck = [
        desk.station.name
        for desk in chain.layout.desks
        if desk.blocked.length(rows).min() > 0
        and not chain.vector(regime, Quantity("released", desk.index))[states].any()
    ]
    if stuck:
        raise NotApplicableError(
            f"it can deadlock, with tasks blocked for good by {', '.join(stuck)}"
        )
