"""The rule with the highest reward in the long run, by policy iteration from the myopic one."""

from functools import lru_cache

import numpy as np

from qcli.errors import InputError, Problem
from qcli.numerics.arrays import Floats
from qcli.policy.chain import Chain
from qcli.policy.desk import Desk, Plan
from qcli.policy.index import Index
from qcli.policy.steady import OutOfReachError, Steady, settled

_MOST_ROUNDS = 40
_STATES_AT_ONCE = 2_000
_WORTHWHILE = 1e-9  # of the greatest gain of a service: a smaller improvement changes no action


def optimum(desk: Desk) -> Steady:
    """Raises InputError, with the reason, if the model is out of reach."""
    found = _optimum(desk)
    if isinstance(found, str):
        message = f"the optimal policy cannot be found, as {found}. Use discipline: myopic"
        raise InputError(Problem(message, "discipline"))
    return found


@lru_cache(maxsize=2)
def _optimum(desk: Desk) -> Steady | str:
    try:
        return settled(desk, _iterate)
    except OutOfReachError as reason:
        return str(reason)


def _iterate(chain: Chain, smaller: Steady | None) -> Steady:
    first_plan = smaller.plan_for if smaller else Index(chain.desk).plan
    steady = Steady(chain, first_plan(chain.counts))
    values, menu = np.zeros(chain.size), _Menu(chain)
    for _ in range(_MOST_ROUNDS):
        values, rate = steady.relative_values(values)
        plan = menu.improved(steady, values, rate)
        if all(map(np.array_equal, plan, steady.plan)):
            return steady
        steady = Steady(chain, plan)
    raise OutOfReachError("the search for the best actions does not settle")


class _Menu:
    """Every action that is tried, with its gain, its mean time and its weights."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._entries = chain, []
        for way, allots in zip(chain.desk.ways, chain.desk.cut_offs, strict=True):
            held = way.effort.mean_held(allots)
            if len(allots := allots[np.isfinite(held)]):
                at_end, _ = chain.weights(way.effort, allots)
                gain = chain.desk.gain(way, allots)
                self._entries.append((way, allots, gain, held[np.isfinite(held)], at_end))

    def improved(self, steady: Steady, values: Floats, rate: float) -> Plan:
        chain, now = self._chain, steady.plan
        plan = Plan(now.task_class.copy(), now.option.copy(), now.allot.copy())
        margin = _WORTHWHILE * steady.gain.max() + 1e-12 * np.ptp(values)
        best = steady.gain - rate * steady.held + steady.expected(values)
        ahead = chain.ahead(values)
        for way, allots, gain, held, at_end in self._entries:
            states = np.flatnonzero(chain.counts[:, way.task_class])
            for first in range(0, len(states), _STATES_AT_ONCE):
                rows = states[first : first + _STATES_AT_ONCE]
                worth = ahead[:, rows - chain.strides[way.task_class]].T @ at_end.T
                worth += gain - rate * held
                top = worth.max(axis=1)
                longest = np.argmax(worth >= top[:, None] - margin / 2, axis=1)
                better = top > best[rows] + margin
                plan.assign(rows[better], way, allots[longest[better]])
                best[rows[better]] = top[better]
        return plan
