"""The chain as a solver. Nothing heavy is imported until it is asked for a figure."""

from collections.abc import Callable
from functools import partial

from qcli.analytic.ctmc import scope
from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError, cache_with_errors
from qcli.analytic.ctmc.build.task_kinds import RouteAutomaton
from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solver
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of

NAME = "markov-chain"
# Nominal seconds to solve the chain. Following tagged tasks has allowances of the same size.
FOR_MEANS, WHEN_ASKED_FOR = 3.0, 90.0
# In a network the chain of a tagged task is many times larger than the plain one, so a plain
# chain that takes longer than this is of no use for percentiles or standard deviations.
FOR_DISTRIBUTIONS = 0.7
# G/G/c comes here only when the matrix-analytic method found it too large, and is fitted well.
FOR_PLAIN_QUEUES = 0.2
_PLAIN_QUEUE = NON_QUEUEING_FEATURES | {"servers", "classes", "general_arrivals", "general_service"}

Values = Callable[[Query], float | None]


class CTMCSolution:
    """A figure's allowance depends on the model and the figure, never on what else is asked for."""

    def __init__(self, model: Model, patience: float | None = None) -> None:
        scope.check(model)
        RouteAutomaton(model)  # refuses times that are not phase-type
        self._model, self._one_visit = model, scope.is_one_visit(model)
        is_plain = features_of(model) <= _PLAIN_QUEUE
        self._seconds = patience or (FOR_PLAIN_QUEUES if is_plain else FOR_MEANS)
        self._for_distributions = (
            self._seconds if patience or self._one_visit else FOR_DISTRIBUTIONS
        )
        self._solution = cache_with_errors(partial(_solve, model, self._seconds))

    def value(self, query: Query) -> float | None:
        if not scope.may_give(self._model, query, one_visit=self._one_visit):
            return None
        is_distribution = query.measure.kind.endswith(("_percentile", "_sd"))
        return self._solution(self._for_distributions if is_distribution else self._seconds)(query)


def _solve(model: Model, for_following: float, seconds: float) -> Values:
    try:
        return _solved(model, ChainBudget(seconds), ChainBudget(for_following))
    except NotApplicableError as cause:
        may_wait = isinstance(cause, TooLargeError) and cause.is_within_reach
        hint = f" (--method {NAME} allows it more time)" * (may_wait and seconds == FOR_MEANS)
        raise type(cause)(f"{NAME} does not apply: {cause}{hint}") from None


def _solved(model: Model, effort: ChainBudget, following: ChainBudget) -> Values:
    if model.profiles or model.horizon is not None:
        from qcli.analytic.ctmc.time_dependent import TimeDependentSolution

        return TimeDependentSolution.of_model(model, effort).value
    from qcli.analytic.ctmc.build.truncated_dimensions import check_size

    check_size(model, effort)
    from qcli.analytic.ctmc.steady_state import solve_steady_state

    return solve_steady_state(model, effort, following).value


_QUICK = Solver(
    NAME,
    "exact",
    "Stewart (1994), Introduction to the Numerical Solution of Markov Chains",
    frozenset(scope.FEATURES),
    CTMCSolution,
)
# Under --method, what the quick one gave up on is tried again at length.
_PATIENT = _QUICK._replace(solve=partial(CTMCSolution, patience=WHEN_ASKED_FOR), by_default=False)
SOLVERS = (_QUICK, _PATIENT)
