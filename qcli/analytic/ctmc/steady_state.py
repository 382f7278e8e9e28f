"""The steady-state measures of a model that has no profiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.generator import TruncatedChain
from qcli.analytic.ctmc.measures import ChainMeasures
from qcli.analytic.ctmc.occupation import OccupationTimes, OmittedMoments
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime, regime_at
from qcli.analytic.ctmc.solve.factoring import LUFactorizer
from qcli.analytic.ctmc.solve.stationary import MAX_CLOSED_CLASSES, closed_classes, solve_stationary
from qcli.analytic.ctmc.solve.time_scales import holding_times, longest_activity, shortest_service
from qcli.analytic.ctmc.solve.truncation import AdaptiveTruncation, TruncatedSolution
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.analytic.ctmc.tagged.first_passage import SteadyStateOutcomes
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.budget import cache_with_refusals

_EXPLORING_SECONDS = 4e-6  # nominal seconds per state
# With these features, a slow activity at one station can make the queue at another grow.
_COUPLING = {"when_full:block", "shortest", "if_busy"}
DEPENDS_ON_START = "the steady state depends on the tasks' initial order, or on random events"


class StationaryDistribution(NamedTuple):
    """The stationary distribution on one closed communicating class, and its 1-norm error."""

    weights: Floats
    error: float


class SteadyStateMeasures(NamedTuple):
    """Steady-state measures. In a reducible chain, all closed classes must agree on a value."""

    by_closed_class: Sequence[ChainMeasures]

    def value(self, query: Query) -> float | None:
        """As `ChainMeasures.value`."""
        first, *others = (measures.value(query) for measures in self.by_closed_class)
        for other in others:
            if first is None or other is None:
                return None
            both_undefined = math.isnan(first) and math.isnan(other)
            if not (both_undefined or math.isclose(first, other, rel_tol=1e-7)):
                raise NotApplicableError(DEPENDS_ON_START)
        return first


def solve_steady_state(
    model: Model, budget: ChainBudget, tagged_budget: ChainBudget | None = None
) -> SteadyStateMeasures:
    """Build, truncate and solve the model's chain, at the expense of `budget`.

    `tagged_budget` sets the size of the separate budgets of the tagged chains.
    """
    regime = regime_at(model, 0.0)
    factorizer = LUFactorizer(budget)
    tagged_budget = tagged_budget or budget

    def solve(
        chain: TruncatedChain, _start: Floats
    ) -> TruncatedSolution[list[StationaryDistribution]]:
        before = budget.left
        found = stationary_distributions(chain, regime, factorizer)
        weights = np.mean([state.weights for state in found], axis=0)
        error = max(state.error for state in found)
        occupation = OccupationTimes(chain, [(regime, weights)], 1.0, error, balanced=True)
        solving = (before - budget.left) / (len(weights) + 2_000)
        cost = _EXPLORING_SECONDS + min(max(solving, 5e-6), 5e-5)
        boundary_masses = boundary_probabilities(chain, regime, weights)
        beyond = overshoots(chain, regime, weights)
        return TruncatedSolution(
            found, occupation, weights, boundary_masses, cost, covers_tail=False, overshoots=beyond
        )

    trial, loss = AdaptiveTruncation(model, budget, solve, long_run=True, in_any_order=True).solve()
    chain = trial.occupation.states
    assert isinstance(chain, TruncatedChain)
    # Heuristic: probabilities need less accuracy than means, so a large tagged chain is truncated
    # more tightly.
    error = trial.occupation.error + loss.probability
    is_large = len(trial.weights) > 20_000 and len(trial.boundary_masses) > 1 and error < 1e-9

    @cache_with_refusals
    def tagged(task_class: int) -> TaggedChain:
        class_budget = tagged_budget.for_one_of(len(model.classes))
        return TaggedChain(chain, task_class, class_budget, 0.82 if is_large else 1.0)

    occupations = (
        replace(
            trial.occupation,
            stays=[(regime, state.weights)],
            error=state.error + loss.probability,
            omitted=loss.omitted,
        )
        for state in trial.result
    )
    return SteadyStateMeasures([_measures(model, each, tagged) for each in occupations])


def _measures(
    model: Model, occupation: OccupationTimes, tagged: Callable[[int], TaggedChain]
) -> ChainMeasures:
    """The measures of one closed class. `tagged` gives the tagged chain of a class of tasks."""

    @cache_with_refusals
    def outcomes(task_class: int) -> SteadyStateOutcomes:
        return SteadyStateOutcomes(tagged(task_class), occupation)

    return ChainMeasures(
        model, occupation, lambda task_class, _: outcomes(task_class), shortest_service(model)
    )


def stationary_distributions(
    chain: TruncatedChain, regime: Regime, factorizer: LUFactorizer
) -> list[StationaryDistribution]:
    """The stationary distribution of each closed communicating class, under a constant regime."""
    generator = chain.generator(regime)
    closed = closed_classes(generator)
    for states in closed:
        check_deadlock(chain, regime, states)
    if len(closed) > MAX_CLOSED_CLASSES:
        raise NotApplicableError(DEPENDS_ON_START)
    chain.encoding.budget.require_memory(8 * len(closed) * generator.shape[0])
    slowest, found = longest_activity(chain.encoding.model), []
    for states in closed:
        within = generator[states][:, states] if len(states) < generator.shape[0] else generator
        weights = np.zeros(chain.size(regime))
        guess = 0.7 ** np.minimum(chain.rows[chain.slice_of(regime)][states].sum(axis=1), 500)
        weights[states], error = solve_stationary(within, guess, factorizer, slowest)
        found.append(StationaryDistribution(weights, error))
    return found


def boundary_probabilities(chain: TruncatedChain, regime: Regime, weights: Floats) -> list[float]:
    """For each dimension, the probability of the states in which its limit drops a transition."""
    dimensions = range(len(chain.space.dimensions))
    rates = (chain.vector(regime, Quantity("boundary", part=index)) for index in dimensions)
    return [float(weights[boundary > 0].sum()) for boundary in rates]


def overshoots(chain: TruncatedChain, regime: Regime, weights: Floats) -> list[OmittedMoments]:
    """For each dimension, how far it would grow during the services and repairs at its limit.

    This is a heuristic fluid estimate: the rate of the dropped transitions times the mean remaining
    time. Growth up to twice the limit is not counted, because the usual error estimate covers it.
    """
    encoding, rows = chain.encoding, chain.rows[chain.slice_of(regime)]
    batch = max((t.batch.mean for t in encoding.model.classes if t.batch), default=1.0)
    is_coupled = bool(features_of(encoding.model) & _COUPLING)
    found = []
    for index, dimension in enumerate(chain.space.dimensions):
        limit = chain.space.limits[index]
        dropped = chain.vector(regime, Quantity("boundary", part=index))
        boundary = dropped.nonzero()[0]
        station = dimension.level.key[0] if dimension.level and not is_coupled else None
        growth = batch * dropped[boundary] * holding_times(encoding, rows[boundary], station)
        growth = np.maximum(np.minimum(growth, dimension.max_length - limit) - limit, 0.0)
        p = weights[boundary]
        found.append(OmittedMoments(float(p @ growth), 2 * float(p @ growth**2)))
    return found


def check_deadlock(chain: TruncatedChain, regime: Regime, states: Ints) -> None:
    """Raise `NotApplicableError` if tasks stay blocked throughout this closed class of states."""
    rows = chain.rows[chain.slice_of(regime)][states]
    stuck = [
        node.station.name
        for node in chain.encoding.nodes
        if node.blocked.length(rows).min() > 0
        and not chain.vector(regime, Quantity("released", node.index))[states].any()
    ]
    if stuck:
        raise NotApplicableError(
            f"it can deadlock, with tasks blocked permanently by {', '.join(stuck)}"
        )
