"""What to serve next under `smart_fcfs`, `myopic` and `optimal`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcli.model.core import Model
from qcli.numerics.arrays import Ints
from qcli.policy.desk import Desk, Plan
from qcli.policy.index import Index


class Action(NamedTuple):
    task_class: int
    option: int
    allot: float  # inf: the service is not cut off


class SchedulingRule:
    """Pure: the same question always gets the same answer."""

    def choose(self, waiting: tuple[int, ...], oldest: int) -> Action:
        """`waiting` counts by class, the task that starts included. `oldest` is a class."""
        plan = self.plan(np.array([waiting]), np.array([oldest]))
        return Action(int(plan.task_class[0]), int(plan.option[0]), float(plan.allot[0]))

    def plan(self, waiting: Ints, oldest: Ints) -> Plan:
        """`choose` for many rows of counts at once, which is far quicker than one by one."""
        raise NotImplementedError


class _Indexed(SchedulingRule):
    def __init__(self, desk: Desk, *, oldest_first: bool) -> None:
        self._index, self._oldest_first = Index(desk), oldest_first

    def plan(self, waiting: Ints, oldest: Ints) -> Plan:
        return self._index.plan(waiting, oldest if self._oldest_first else None)


class _Optimal(SchedulingRule):
    def __init__(self, desk: Desk) -> None:
        from qcli.policy.optimal import optimum

        self._steady = optimum(desk)

    def plan(self, waiting: Ints, oldest: Ints) -> Plan:
        return self._steady.plan_for(waiting)


def rule_for(model: Model) -> SchedulingRule:
    """Raises InputError if the policy is `optimal` and out of reach."""
    return _rule(Desk.of(model), model.stations[0].discipline)


@lru_cache(maxsize=16)
def _rule(desk: Desk, discipline: str) -> SchedulingRule:
    if discipline == "optimal":
        return _Optimal(desk)
    return _Indexed(desk, oldest_first=discipline == "smart_fcfs")
