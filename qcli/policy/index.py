"""The myopic index of Gaver, Jacobs and Samorodnitsky (2003)."""

from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.policy.problem import ActionTable, ClassOption, SchedulingProblem

_TIE = 1e-12
_STATES_AT_ONCE = 2_000
_REFINEMENTS = (1e-2, 2e-4)  # the half-widths of the parabolas, in the logarithm of the cut-off


class MyopicIndex:
    """Ranks actions by the reward gained, divided by the reward that abandons in the meantime."""

    def __init__(self, problem: SchedulingProblem) -> None:
        self.problem = problem

    def actions(self, counts: Ints, among: Ints | None = None) -> ActionTable:
        """The best action for each row of counts. `among` fixes the class to serve in each row."""
        actions, highest = ActionTable.blank(len(counts)), np.full(len(counts), -1.0)
        for choice_index, choice in enumerate(self.problem.choices):
            eligible = (
                counts[:, choice.task_class] > 0 if among is None else among == choice.task_class
            )
            states = np.flatnonzero(eligible)
            for first in range(0, len(states), _STATES_AT_ONCE):
                rows = states[first : first + _STATES_AT_ONCE]
                others = counts[rows].astype(float)
                others[:, choice.task_class] -= 1
                allots, index = self._best(choice_index, others)
                better = index > highest[rows] * (1 + _TIE)
                actions.assign(rows[better], choice, allots[better])
                highest[rows[better]] = index[better]
        return actions

    def _best(self, choice_index: int, others: Floats) -> tuple[Floats, Floats]:
        """The best allotted time and its index, for each row of counts left waiting."""
        gain, loss, loss_each = self._tables[choice_index]
        indices = gain / (loss + others @ loss_each.T)
        longest = np.argmax(indices >= indices.max(axis=1, keepdims=True) * (1 - _TIE), axis=1)
        allots = self.problem.cut_offs[choice_index][longest]
        index = indices[np.arange(len(others)), longest]
        rows = np.flatnonzero(np.isfinite(allots))
        if len(gain) > 1 and len(rows):
            refined, value = self._refined(
                self.problem.choices[choice_index], others[rows], allots[rows]
            )
            better = value > index[rows] * (1 + _TIE)
            allots[rows[better]], index[rows[better]] = refined[better], value[better]
        return allots, index

    def _refined(
        self, choice: ClassOption, others: Floats, allots: Floats
    ) -> tuple[Floats, Floats]:
        """Improve allotted times from the grid by parabolic interpolation."""
        for width in _REFINEMENTS:
            around = np.outer(np.exp([-width, 0.0, width]), allots).ravel()
            below, at, above = self._index_at(choice, np.tile(others, (3, 1)), around).reshape(
                3, -1
            )
            curvature = np.maximum(2 * at - below - above, 1e-300)
            allots = allots * np.exp(width * np.clip((above - below) / (2 * curvature), -2, 2))
        return allots, self._index_at(choice, others, allots)

    def _index_at(self, choice: ClassOption, others: Floats, allots: Floats) -> Floats:
        gain, loss, loss_each = self._terms(choice, allots)
        return np.asarray(gain / (loss + (others * loss_each).sum(axis=1)))

    @cached_property
    def _tables(self) -> list[tuple[Floats, Floats, Floats]]:
        return list(map(self._terms, self.problem.choices, self.problem.cut_offs))

    def _terms(self, choice: ClassOption, allots: Floats) -> tuple[Floats, Floats, Floats]:
        """The gain, the loss from this task and new arrivals, and the loss per waiting task."""
        problem = self.problem
        rewards, patience_rates = np.array(problem.rewards), np.array(problem.patience_rates)
        holding_times = np.minimum(
            choice.option.holding_transform(np.append(0.0, patience_rates), allots), 1e200
        )
        newcomers = (holding_times[:, :1] - holding_times[:, 1:]) @ (rewards * problem.rates)
        loss = np.maximum(rewards[choice.task_class] + newcomers, 1e-300)
        return problem.gain(choice, allots), loss, holding_times[:, 1:] * (rewards * patience_rates)
