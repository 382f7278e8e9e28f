"""The steady state of a model that has no profiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import Effort, cache_with_refusals
from qcli.analytic.ctmc.build.chain import Chain
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.readings import Readings
from qcli.analytic.ctmc.segments import Regime, regime_at
from qcli.analytic.ctmc.solve.factoring import Factoring
from qcli.analytic.ctmc.solve.stationary import MOST_CLOSED_CLASSES, closed_classes, stationary
from qcli.analytic.ctmc.solve.time_scales import holding_times, longest_activity, shortest_service
from qcli.analytic.ctmc.solve.truncation import Omitted, Trial, Truncation
from qcli.analytic.ctmc.spans import Excess, Span
from qcli.analytic.ctmc.tagged.chain import Tagged
from qcli.analytic.ctmc.tagged.passage import SteadyFates
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.arrays import Floats, Ints

_EXPLORING = 4e-6  # nominal seconds a state
# With these, a slow activity at one station can make the queue at another grow.
_COUPLING = {"when_full:block", "shortest", "if_busy"}
DEPENDS_ON_START = "the long run depends on the order in which the tasks start, or on chance"


class SteadyState(NamedTuple):
    """The long-run probabilities of the states within one closed class, and their error."""

    weights: Floats
    error: float


class SteadyReadings:
    """A reducible chain has several steady states. A figure is given only if they agree on it."""

    def __init__(self, readings: Sequence[Readings]) -> None:
        self._readings = readings

    def value(self, query: Query) -> float | None:
        """As `Readings.value`."""
        first, *others = (readings.value(query) for readings in self._readings)
        for other in others:
            if first is None or other is None:
                return None
            both_undefined = math.isnan(first) and math.isnan(other)
            if not (both_undefined or math.isclose(first, other, rel_tol=1e-7)):
                raise NotApplicableError(DEPENDS_ON_START)
        return first


def steady_readings(
    model: Model, effort: Effort, following: Effort | None = None
) -> SteadyReadings:
    """`effort` pays for the chain. `following` sets the allowances of the tagged tasks' chains."""
    regime, factoring, following = regime_at(model, 0.0), Factoring(effort), following or effort

    def solve(chain: Chain, _start: Floats) -> Trial[list[SteadyState]]:
        before = effort.left
        found = steady_states(chain, regime, factoring)
        weights = np.mean([state.weights for state in found], axis=0)
        error = max(state.error for state in found)
        span = Span(chain, [(regime, weights)], 1.0, error, balanced=True)
        cost = _EXPLORING + min(max((before - effort.left) / (len(weights) + 2_000), 5e-6), 5e-5)
        spills, beyond = at_edges(chain, regime, weights), overshoots(chain, regime, weights)
        return Trial(found, span, weights, spills, cost, covers_tail=False, overshoots=beyond)

    trial, omitted = Truncation(model, effort, solve, long_run=True, in_any_order=True).settle()
    chain = trial.span.states
    assert isinstance(chain, Chain)
    # A chance need not be as accurate as a mean, which saves much in a large chain.
    error = trial.span.error + omitted.probability
    is_large = len(trial.weights) > 20_000 and len(trial.spills) > 1 and error < 1e-9

    @cache_with_refusals
    def tagged(task_class: int) -> Tagged:
        allowance = following.for_one_of(len(model.classes))
        return Tagged(chain, task_class, allowance, 0.82 if is_large else 1.0)

    return SteadyReadings([_readings(trial.span, state, omitted, tagged) for state in trial.found])


def _readings(
    solved: Span, state: SteadyState, omitted: Omitted, tagged: Callable[[int], Tagged]
) -> Readings:
    chain, ((regime, _),) = solved.states, solved.stays
    assert isinstance(chain, Chain)
    error, model = state.error + omitted.probability, chain.layout.model
    span = replace(solved, stays=[(regime, state.weights)], error=error, excess=omitted.excess)

    @cache_with_refusals
    def fates(task_class: int) -> SteadyFates:
        return SteadyFates(tagged(task_class), span)

    return Readings(model, span, lambda task_class, _: fates(task_class), shortest_service(model))


def steady_states(chain: Chain, regime: Regime, factoring: Factoring) -> list[SteadyState]:
    """One for each closed class of states, if the regime held for ever."""
    generator = chain.generator(regime)
    closed = closed_classes(generator)
    for states in closed:
        check_deadlock(chain, regime, states)
    if len(closed) > MOST_CLOSED_CLASSES:
        raise NotApplicableError(DEPENDS_ON_START)
    chain.layout.effort.require_memory(8 * len(closed) * generator.shape[0])
    slowest, found = longest_activity(chain.layout.model), []
    for states in closed:
        within = generator[states][:, states] if len(states) < generator.shape[0] else generator
        weights = np.zeros(chain.size(regime))
        guess = 0.7 ** np.minimum(chain.rows[chain.part(regime)][states].sum(axis=1), 500)
        weights[states], error = stationary(within, guess, factoring, slowest)
        found.append(SteadyState(weights, error))
    return found


def at_edges(chain: Chain, regime: Regime, weights: Floats) -> list[float]:
    edges = (chain.vector(regime, Quantity("edge", part=g)) for g in range(len(chain.space.gauges)))
    return [float(weights[edge > 0].sum()) for edge in edges]


def overshoots(chain: Chain, regime: Regime, weights: Floats) -> list[Excess]:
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
        found.append(Excess(float(weights[edge] @ growth), 2 * float(weights[edge] @ growth**2)))
    return found


def check_deadlock(chain: Chain, regime: Regime, states: Ints) -> None:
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
