"""The policy with the highest long-run reward rate, by policy iteration (Howard 1960)."""

from functools import lru_cache

import numpy as np

from qcli.errors import InputError, Problem
from qcli.numerics.arrays import Floats
from qcli.policy.chain import WaitingCountChain
from qcli.policy.evaluation import PolicyEvaluation, UnsolvableChainError, solve_adaptively
from qcli.policy.index import MyopicIndex
from qcli.policy.problem import ActionTable, SchedulingProblem

_MAX_ITERATIONS = 40
_STATES_AT_ONCE = 2_000
_MIN_IMPROVEMENT = 1e-9  # relative to the largest gain; a smaller one changes no action


def optimal_policy(problem: SchedulingProblem) -> PolicyEvaluation:
    """The optimal policy and its steady state. Raises `InputError` if the model is too large."""
    found = _optimum(problem)
    if isinstance(found, str):
        message = f"the optimal policy cannot be found, as {found}. Use discipline: myopic"
        raise InputError(Problem(message, "discipline"))
    return found


@lru_cache(maxsize=2)
def _optimum(problem: SchedulingProblem) -> PolicyEvaluation | str:
    """The optimum, or the reason why there is none, so that a failure is cached too."""
    try:
        return solve_adaptively(problem, _policy_iteration)
    except UnsolvableChainError as reason:
        return str(reason)


def _policy_iteration(
    chain: WaitingCountChain, smaller: PolicyEvaluation | None
) -> PolicyEvaluation:
    """Start from the optimum of the smaller chain if there is one, else from the myopic rule."""
    first_actions = smaller.actions_for if smaller else MyopicIndex(chain.problem).actions
    evaluation = PolicyEvaluation(chain, first_actions(chain.counts))
    values, improvement = np.zeros(chain.size), _PolicyImprovement(chain)
    for _ in range(_MAX_ITERATIONS):
        values, rate = evaluation.relative_values(values)
        actions = improvement.improved(evaluation, values, rate)
        if all(map(np.array_equal, actions, evaluation.actions)):
            return evaluation
        evaluation = PolicyEvaluation(chain, actions)
    raise UnsolvableChainError("policy iteration does not converge")


class _PolicyImprovement:
    """The improvement step. It holds each candidate action's gain, mean time and weights."""

    def __init__(self, chain: WaitingCountChain) -> None:
        self._chain, self._entries = chain, []
        for choice, allots in zip(chain.problem.choices, chain.problem.cut_offs, strict=True):
            holding_times = choice.option.mean_holding_time(allots)
            if len(allots := allots[np.isfinite(holding_times)]):
                end_weights, _ = chain.weights(choice.option, allots)
                gain = chain.problem.gain(choice, allots)
                self._entries.append(
                    (choice, allots, gain, holding_times[np.isfinite(holding_times)], end_weights)
                )

    def improved(self, evaluation: PolicyEvaluation, values: Floats, rate: float) -> ActionTable:
        """The best action in each state, given the relative values and the reward rate."""
        chain, current = self._chain, evaluation.actions
        actions = ActionTable(
            current.task_class.copy(), current.option.copy(), current.allot.copy()
        )
        margin = _MIN_IMPROVEMENT * evaluation.gain.max() + 1e-12 * np.ptp(values)
        best = evaluation.gain - rate * evaluation.holding_times + evaluation.expected(values)
        expected_at_times = chain.expected_at_times(values)
        for choice, allots, gain, holding_times, end_weights in self._entries:
            states = np.flatnonzero(chain.counts[:, choice.task_class])
            for first in range(0, len(states), _STATES_AT_ONCE):
                rows = states[first : first + _STATES_AT_ONCE]
                action_values = (
                    expected_at_times[:, rows - chain.strides[choice.task_class]].T @ end_weights.T
                )
                action_values += gain - rate * holding_times
                top = action_values.max(axis=1)
                longest = np.argmax(action_values >= top[:, None] - margin / 2, axis=1)
                better = top > best[rows] + margin
                actions.assign(rows[better], choice, allots[longest[better]])
                best[rows[better]] = top[better]
        return actions
