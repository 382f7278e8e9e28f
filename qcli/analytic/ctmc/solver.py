"""The CTMC as an analytic solver. Heavy imports are deferred until a query needs them."""

from collections.abc import Callable
from functools import partial

from qcli.analytic.ctmc import scope
from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.task_kinds import RouteAutomaton
from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solver
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.budget import cache_with_refusals

NAME = "markov-chain"
# Work budgets for solving the chain, in nominal seconds: by default, and with --method. The tagged
# customer's chains have separate budgets of the same size. All four values are heuristics.
FOR_MEANS, WHEN_ASKED_FOR = 3.0, 90.0
# In a network the tagged customer's chain is many times larger than the untagged one, so a chain
# that takes longer than this is of no use for percentiles or standard deviations.
FOR_DISTRIBUTIONS = 0.7
# G/G/c gets here only if it was too large for the matrix-analytic method, and a good approximation
# is tried next.
FOR_PLAIN_QUEUES = 0.2
_PLAIN_QUEUE = NON_QUEUEING_FEATURES | {"servers", "classes", "general_arrivals", "general_service"}

Values = Callable[[Query], float | None]


class CTMCSolution:
    """Answers queries about one model, solving its chain when first needed.

    The budget for a query depends only on the model and the query, never on the other queries.
    `seconds` overrides the default budgets.
    """

    def __init__(self, model: Model, seconds: float | None = None) -> None:
        scope.check(model)
        RouteAutomaton(model)  # raises for times that are not phase-type
        self._model, one_visit = model, scope.is_one_visit(model)
        is_plain = features_of(model) <= _PLAIN_QUEUE
        self._seconds = seconds or (FOR_PLAIN_QUEUES if is_plain else FOR_MEANS)
        self._for_distributions = self._seconds if seconds or one_visit else FOR_DISTRIBUTIONS
        self._solution = cache_with_refusals(partial(_solve, model, self._seconds))

    def value(self, query: Query) -> float | None:
        """The query's value, or None if the chain does not give it."""
        if not scope.supports_query(self._model, query):
            return None
        is_distribution = query.measure.kind.endswith(("_percentile", "_sd"))
        return self._solution(self._for_distributions if is_distribution else self._seconds)(query)


def _solve(model: Model, tagged_seconds: float, seconds: float) -> Values:
    try:
        return _measures_of(model, ChainBudget(seconds), ChainBudget(tagged_seconds))
    except NotApplicableError as cause:
        would_fit = isinstance(cause, TooLargeError) and cause.states_would_fit
        hint = (
            f" (--method {NAME} allows it more time)" if would_fit and seconds == FOR_MEANS else ""
        )
        raise type(cause)(f"{NAME} does not apply: {cause}{hint}") from None


def _measures_of(model: Model, budget: ChainBudget, tagged_budget: ChainBudget) -> Values:
    if model.profiles or model.horizon is not None:
        from qcli.analytic.ctmc.time_dependent import TimeDependentSolution

        return TimeDependentSolution.of_model(model, budget).value
    from qcli.analytic.ctmc.build.truncated_dimensions import check_size

    check_size(model, budget)
    from qcli.analytic.ctmc.steady_state import solve_steady_state

    return solve_steady_state(model, budget, tagged_budget).value


_DEFAULT = Solver(
    NAME,
    "exact",
    "Stewart (1994), Introduction to the Numerical Solution of Markov Chains",
    frozenset(scope.FEATURES),
    CTMCSolution,
    covers="any model with phase-type times whose CTMC is small enough, also over time",
    page="markov-chains.md",
)
# With --method, queries that exceeded the default budget are tried again with a large one.
_ON_REQUEST = _DEFAULT._replace(
    solve=partial(CTMCSolution, seconds=WHEN_ASKED_FOR), by_default=False
)
SOLVERS = (_DEFAULT, _ON_REQUEST)
