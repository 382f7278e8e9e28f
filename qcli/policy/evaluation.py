"""Policy evaluation: the steady state of the semi-Markov chain of waiting counts.

The chain is embedded at decisions, when the server becomes free. It is truncated, and enlarged
until the truncation is negligible.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.policy.chain import WaitingCountChain
from qcli.policy.problem import ActionTable, SchedulingProblem

MAX_STATES = 100_000
MAX_WAITING = 500  # of one class
_MAX_WORK = 6e8  # multiplications in one step of the chain
_MAX_POINTS = 170
_MAX_GMRES_STEPS = 600
_NEGLIGIBLE = 1e-10
_TOLERABLE = 1e-4  # an error up to this still gives an approximate answer
_TOO_LARGE = "the chain of waiting counts is too large"
_TOO_LONG = f"{_TOO_LARGE}: over {MAX_WAITING} tasks of a class can be waiting"


class UnsolvableChainError(Exception):
    """The chain cannot be solved. The message tells the user why."""


class PolicyEvaluation:
    """The steady state of a chain under a fixed action in each state."""

    def __init__(self, chain: WaitingCountChain, actions: ActionTable) -> None:
        self.chain, self.actions = chain, actions
        problem, states = chain.problem, np.arange(chain.size)
        # The state that is left waiting when the chosen task starts.
        remaining = np.where(states > 0, states - chain.strides[actions.task_class], 0)
        self.holding_times = np.full(chain.size, 1 / sum(problem.rates))  # state 0: an idle period
        self.gain = np.zeros(chain.size)
        self.end_weights, self._time_weights = np.zeros((2, chain.points, chain.size))
        for choice in problem.choices:
            if len(rows := actions.rows(choice)):
                self.holding_times[rows] = choice.option.mean_holding_time(actions.allot[rows])
                if np.isinf(self.holding_times[rows]).any():
                    raise UnsolvableChainError("a service with no time limit has an infinite mean")
                self.gain[rows] = problem.gain(choice, actions.allot[rows])
                end_weights, time_weights = chain.weights(choice.option, actions.allot[rows])
                self.end_weights[:, rows] = end_weights.T
                self._time_weights[:, rows] = time_weights.T
        self._first_arrival = np.array(problem.rates) / sum(problem.rates)  # ends an idle period
        self._cells = (np.arange(chain.points)[:, None] * chain.size + remaining).ravel()

    def actions_for(self, counts: Ints) -> ActionTable:
        """The action for each row of counts. Counts beyond the limits are treated as at them."""
        states = np.ravel_multi_index(tuple(counts.T), self.chain.shape, mode="clip")
        return ActionTable(
            self.actions.task_class[states], self.actions.option[states], self.actions.allot[states]
        )

    def expected(self, values: Floats) -> Floats:
        """For each state, the mean of `values` at the next decision."""
        at_times = self.chain.expected_at_times(values).ravel()[self._cells]
        found: Floats = np.einsum("ts,ts->s", at_times.reshape(-1, len(values)), self.end_weights)
        found[0] = self._first_arrival @ values[self.chain.strides]
        return found

    def relative_values(self, guess: Floats) -> tuple[Floats, float]:
        """The relative value (bias) of each state, and the reward per unit of time."""
        unit = self.holding_times.mean()
        values, _ = _solve_linear(
            lambda h: h - self.expected(h) + h[0] * self.holding_times / unit, self.gain, guess
        )
        return values, values[0] / unit

    def _propagate(self, probabilities: Floats, weights: Floats) -> Floats:
        masses = np.bincount(self._cells, (weights * probabilities).ravel(), weights.size)
        return self.chain.propagated(np.asarray(masses, dtype=float).reshape(weights.shape))

    @cached_property
    def _stationary(self) -> tuple[Floats, float]:
        uniform = np.full(self.chain.size, 1 / self.chain.size)

        def imbalance(probabilities: Floats) -> Floats:
            after = self._propagate(probabilities, self.end_weights)
            after[self.chain.strides] += probabilities[0] * self._first_arrival
            return np.asarray(probabilities - after + probabilities.sum() * uniform)

        return _solve_linear(imbalance, uniform, uniform)

    @property
    def probabilities(self) -> Floats:
        """The share of decisions that are made in each state."""
        return self._stationary[0]

    @cached_property
    def frequencies(self) -> Floats:
        """Decisions in each state per unit of time."""
        return np.asarray(self.probabilities / (self.probabilities @ self.holding_times))

    @cached_property
    def time_shares(self) -> Floats:
        """The share of time with each class in service (rows) and each count waiting (columns)."""
        return np.array(
            [
                self._propagate(
                    self.frequencies * (self.actions.task_class == index), self._time_weights
                )
                for index in range(len(self.chain.limits))
            ]
        )

    @cached_property
    def queues(self) -> Floats:
        """The mean number waiting of each class."""
        return np.asarray(self.time_shares.sum(axis=0) @ self.chain.counts)

    @cached_property
    def overflows(self) -> Floats:
        """For each class, the share of decisions that find it at its limit."""
        return np.asarray(np.abs(self.probabilities @ (self.chain.counts == self.chain.limits)))

    @cached_property
    def time_error(self) -> float:
        """An estimate of the error of interpolating in time: the effect of its highest terms."""
        convert = self.chain.to_coefficients
        highest = convert[-3:].T @ (np.linalg.inv(convert).T[-3:] @ self.end_weights)
        return float(np.abs(self._propagate(self.probabilities, highest)).sum())

    @cached_property
    def unstarted(self) -> Floats:
        """For each class, the tasks per unit of time that arrive and never start."""
        rates = self.chain.problem.rates
        started = np.bincount(self.actions.task_class[1:], self.frequencies[1:], len(rates))
        return np.asarray(rates - started, dtype=float)

    @cached_property
    def error(self) -> float:
        """The largest error estimate, including a check that each arrival starts or abandons."""
        problem = self.chain.problem
        unexplained = np.abs(
            (self.unstarted - self.queues * problem.patience_rates) / problem.rates
        ).max()
        return float(max(unexplained, self.overflows.max(), self.time_error, self._stationary[1]))


def solve_adaptively(
    problem: SchedulingProblem,
    solve: Callable[[WaitingCountChain, PolicyEvaluation | None], PolicyEvaluation],
) -> PolicyEvaluation:
    """Call `solve` on larger and finer chains until the error is negligible.

    `solve` also gets the previous solution. Raises `UnsolvableChainError` if no chain within the
    size limits is accurate enough.
    """
    ceilings = [_ceiling(*pair) for pair in zip(problem.rates, problem.patience_rates, strict=True)]
    # The first limits are a heuristic that keeps the first chain small.
    start = {1: 60, 2: 24, 3: 10}.get(len(ceilings), 6)
    limits, points = tuple(min(ceiling, start) for ceiling in ceilings), 32
    evaluation = None
    while _fits(limits, points):
        evaluation = solve(WaitingCountChain(problem, limits, points), evaluation)
        # So many tasks abandon that the mean queue must be far beyond any limit.
        far_too_long = evaluation.unstarted > 2 * MAX_WAITING * np.array(problem.patience_rates)
        if (far_too_long & (evaluation.overflows > 0.2)).any():
            raise UnsolvableChainError(_TOO_LONG)
        wider = tuple(map(_widened, limits, ceilings, evaluation.overflows))
        finer = points * 3 // 2 if evaluation.time_error > 10 * _NEGLIGIBLE else points
        if (wider, finer) == (limits, points):
            break
        limits, points = wider, finer
    if evaluation is not None and evaluation.error <= _TOLERABLE:
        return evaluation
    if max(limits) > MAX_WAITING:
        raise UnsolvableChainError(_TOO_LONG)
    states = min(math.prod(limit + 1 for limit in limits), 10**12)
    raise UnsolvableChainError(f"{_TOO_LARGE}: it would need {states:,} states or more")


def _solve_linear(
    apply: Callable[[Floats], Floats], target: Floats, guess: Floats
) -> tuple[Floats, float]:
    """The x with apply(x) = target, by GMRES, and its relative residual."""
    from scipy.sparse.linalg import LinearOperator, gmres

    operator = LinearOperator((len(target), len(target)), apply, dtype=float)
    x, _ = gmres(operator, target, guess, rtol=1e-13, restart=_MAX_GMRES_STEPS, maxiter=1)
    return x, float(np.linalg.norm(target - apply(x)) / (np.linalg.norm(target) or 1.0))


def _ceiling(rate: float, patience_rate: float) -> int:
    """A count that is hardly ever exceeded even with no service, when the count is Poisson."""
    if not patience_rate or rate / patience_rate > 2 * MAX_WAITING:
        return 2 * MAX_WAITING
    mean = rate / patience_rate
    count = int(mean) + 2
    while count * math.log(mean) - mean - math.lgamma(count + 1) > math.log(_NEGLIGIBLE / 10):
        count += 1
    return count


def _widened(limit: int, ceiling: int, overflow: float) -> int:
    """The next limit of a class, given the probability `overflow` of being at this one."""
    if overflow <= _NEGLIGIBLE:
        return limit
    # This factor would be just enough if the tail were geometric.
    factor = math.log(_NEGLIGIBLE / 10) / math.log(min(overflow, 0.5))
    wider = min(math.ceil(limit * min(factor, 2.5)), ceiling)
    return min(wider, MAX_WAITING) if limit < MAX_WAITING else wider


def _fits(limits: tuple[int, ...], points: int) -> bool:
    states = math.prod(limit + 1 for limit in limits)
    return (
        states <= MAX_STATES
        and max(limits) <= MAX_WAITING
        and points <= _MAX_POINTS
        and points * states * sum(limits) <= _MAX_WORK
    )
