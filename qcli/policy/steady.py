"""The long run of the chain of counts under a plan, on a chain that grows until it is enough."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.policy import gmres
from qcli.policy.chain import Chain
from qcli.policy.desk import Desk, Plan

MOST_STATES = 100_000
MOST_WAITING = 500  # of one class
_MOST_WORK = 6e8  # multiplications in one step of the chain
_MOST_POINTS = 170
_MOST_STEPS = 600
_NEGLIGIBLE = 1e-10
_TOLERABLE = 1e-4  # an error up to this still gives an approximate answer
_TOO_LARGE = "the chain of waiting counts is too large"
_TOO_LONG = f"{_TOO_LARGE}: over {MOST_WAITING} tasks of a class can be waiting"


class OutOfReachError(Exception):
    """The chain cannot be solved. The message tells the user why."""


class Steady:
    """A chain with an action for each state."""

    def __init__(self, chain: Chain, plan: Plan) -> None:
        self.chain, self.plan = chain, plan
        desk, states = chain.desk, np.arange(chain.size)
        self.left = np.where(states > 0, states - chain.strides[plan.task_class], 0)
        self.held, self.gain = np.full(chain.size, 1 / sum(desk.rates)), np.zeros(chain.size)
        self.at_end, self._during = np.zeros((2, chain.points, chain.size))
        for way in desk.ways:
            if len(rows := plan.rows(way)):
                self.held[rows] = way.effort.mean_held(plan.allot[rows])
                if np.isinf(self.held[rows]).any():
                    raise OutOfReachError("a service that nothing cuts off has no finite mean")
                self.gain[rows] = desk.gain(way, plan.allot[rows])
                at_end, during = chain.weights(way.effort, plan.allot[rows])
                self.at_end[:, rows], self._during[:, rows] = at_end.T, during.T
        self._first = np.array(desk.rates) / sum(desk.rates)  # the class that ends an idle time
        self._cells = (np.arange(chain.points)[:, None] * chain.size + self.left).ravel()

    def plan_for(self, counts: Ints) -> Plan:
        """Counts past the chain's limits are treated as those at them."""
        states = np.ravel_multi_index(tuple(counts.T), self.chain.shape, mode="clip")
        return Plan(self.plan.task_class[states], self.plan.option[states], self.plan.allot[states])

    def expected(self, values: Floats) -> Floats:
        """For each state, the mean of `values` at the next decision."""
        ahead = self.chain.ahead(values).ravel()[self._cells].reshape(self.at_end.shape)
        found: Floats = np.einsum("ts,ts->s", ahead, self.at_end)
        found[0] = self._first @ values[self.chain.strides]
        return found

    def relative_values(self, guess: Floats) -> tuple[Floats, float]:
        """What each state is worth beside the others, and the reward per unit of time."""
        unit = self.held.mean()
        values, _ = gmres.solve(
            lambda h: h - self.expected(h) + h[0] * self.held / unit, self.gain, guess, _MOST_STEPS
        )
        return values, values[0] / unit

    def _spread(self, chances: Floats, weights: Floats) -> Floats:
        masses = np.bincount(self._cells, (weights * chances).ravel(), weights.size)
        return self.chain.onward(np.asarray(masses, dtype=float).reshape(weights.shape))

    @cached_property
    def _stationary(self) -> tuple[Floats, float]:
        even = np.full(self.chain.size, 1 / self.chain.size)

        def imbalance(chances: Floats) -> Floats:
            after = self._spread(chances, self.at_end)
            after[self.chain.strides] += chances[0] * self._first
            return np.asarray(chances - after + chances.sum() * even)

        return gmres.solve(imbalance, even, even, _MOST_STEPS)

    @property
    def chances(self) -> Floats:
        """The share of decisions that fall in each state."""
        return self._stationary[0]

    @cached_property
    def frequencies(self) -> Floats:
        """Decisions in each state per unit of time."""
        return np.asarray(self.chances / (self.chances @ self.held))

    @cached_property
    def time_shares(self) -> Floats:
        """The share of time with each class in service (rows) and each count waiting (columns)."""
        return np.array(
            [
                self._spread(self.frequencies * (self.plan.task_class == index), self._during)
                for index in range(len(self.chain.limits))
            ]
        )

    @cached_property
    def queues(self) -> Floats:
        return np.asarray(self.time_shares.sum(axis=0) @ self.chain.counts)

    @cached_property
    def overflows(self) -> Floats:
        """For each class, the share of decisions that find it at its limit."""
        return np.asarray(np.abs(self.chances @ (self.chain.counts == self.chain.limits)))

    @cached_property
    def time_error(self) -> float:
        """What the highest terms of the interpolation in time add to one step of the chain."""
        convert = self.chain.to_coefficients
        highest = convert[-3:].T @ (np.linalg.inv(convert).T[-3:] @ self.at_end)
        return float(np.abs(self._spread(self.chances, highest)).sum())

    @cached_property
    def unstarted(self) -> Floats:
        """For each class, the tasks per unit of time that arrive and never start."""
        rates = self.chain.desk.rates
        started = np.bincount(self.plan.task_class[1:], self.frequencies[1:], len(rates))
        return np.asarray(rates - started, dtype=float)

    @cached_property
    def error(self) -> float:
        """The worst of the estimates, and of a check: each task that arrives starts or expires."""
        desk = self.chain.desk
        unexplained = np.abs((self.unstarted - self.queues * desk.decays) / desk.rates).max()
        return float(max(unexplained, self.overflows.max(), self.time_error, self._stationary[1]))


def settled(desk: Desk, solve: Callable[[Chain, Steady | None], Steady]) -> Steady:
    """`solve` is given the last, smaller solution too. Raises OutOfReachError if none is close."""
    ceilings = [_ceiling(*pair) for pair in zip(desk.rates, desk.decays, strict=True)]
    start = {1: 60, 2: 24, 3: 10}.get(len(ceilings), 6)
    limits, points = tuple(min(ceiling, start) for ceiling in ceilings), 32
    steady = None
    while _fits(limits, points):
        steady = solve(Chain(desk, limits, points), steady)
        # So many must expire that the queue would be far past any chain's limit.
        hopeless = steady.unstarted > 2 * MOST_WAITING * np.array(desk.decays)
        if (hopeless & (steady.overflows > 0.2)).any():
            raise OutOfReachError(_TOO_LONG)
        wider = tuple(map(_widened, limits, ceilings, steady.overflows))
        finer = points * 3 // 2 if steady.time_error > 10 * _NEGLIGIBLE else points
        if (wider, finer) == (limits, points):
            break
        limits, points = wider, finer
    if steady is not None and steady.error <= _TOLERABLE:
        return steady
    if max(limits) > MOST_WAITING:
        raise OutOfReachError(_TOO_LONG)
    states = min(math.prod(limit + 1 for limit in limits), 10**12)
    raise OutOfReachError(f"{_TOO_LARGE}: it would need {states:,} states or more")


def _ceiling(rate: float, decay: float) -> int:
    """A count that a class hardly ever passes even if it is never served, when it is Poisson."""
    if not decay or rate / decay > 2 * MOST_WAITING:
        return 2 * MOST_WAITING
    mean = rate / decay
    count = int(mean) + 2
    while count * math.log(mean) - mean - math.lgamma(count + 1) > math.log(_NEGLIGIBLE / 10):
        count += 1
    return count


def _widened(limit: int, ceiling: int, overflow: float) -> int:
    if overflow <= _NEGLIGIBLE:
        return limit
    # Were the tail geometric, this factor would just do.
    factor = math.log(_NEGLIGIBLE / 10) / math.log(min(overflow, 0.5))
    wider = min(math.ceil(limit * min(factor, 2.5)), ceiling)
    return min(wider, MOST_WAITING) if limit < MOST_WAITING else wider


def _fits(limits: tuple[int, ...], points: int) -> bool:
    states = math.prod(limit + 1 for limit in limits)
    return (
        states <= MOST_STATES
        and max(limits) <= MOST_WAITING
        and points <= _MOST_POINTS
        and points * states * sum(limits) <= _MOST_WORK
    )
