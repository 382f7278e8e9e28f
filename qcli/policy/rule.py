"""The rules that choose the next service under `smart_fcfs`, `myopic` and `optimal`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcli.model.core import Model
from qcli.numerics.arrays import Ints
from qcli.policy.index import MyopicIndex
from qcli.policy.problem import ActionTable, SchedulingProblem


class Action(NamedTuple):
    """A decision: the class to serve, the index of its option, and the allotted time."""

    task_class: int
    option: int
    allot: float  # inf: the service is not cut off


class SchedulingRule:
    """A policy. It has no state, so the same counts always give the same action."""

    def __init__(self, problem: SchedulingProblem, discipline: str) -> None:
        self._index, self._oldest_first = MyopicIndex(problem), discipline == "smart_fcfs"
        self._optimum = None
        if discipline == "optimal":
            from qcli.policy.optimal import optimal_policy

            self._optimum = optimal_policy(problem)

    def choose(self, waiting: tuple[int, ...], oldest: int) -> Action:
        """The action, given the counts by class and the class of the oldest task.

        `waiting` includes the task that is about to start.
        """
        actions = self.actions(np.array([waiting]), np.array([oldest]))
        return Action(int(actions.task_class[0]), int(actions.option[0]), float(actions.allot[0]))

    def actions(self, waiting: Ints, oldest: Ints) -> ActionTable:
        """`choose` for many rows of counts at once, which is much faster than one at a time."""
        if self._optimum:
            return self._optimum.actions_for(waiting)
        return self._index.actions(waiting, oldest if self._oldest_first else None)


def rule_for(model: Model) -> SchedulingRule:
    """The model's policy. Raises `InputError` if it is `optimal` and the model is too large."""
    return _rule(SchedulingProblem.of(model), model.stations[0].discipline)


_rule = lru_cache(maxsize=16)(SchedulingRule)
