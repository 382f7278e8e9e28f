"""The steady state of a queue with matrix-exponential gaps and service times.

The number present is the level of a quasi-birth-death process, whose states are pairs of the
gap's phase and the servers' joint phase. Every arrival restarts the gap, so a step up has the rank
of the servers' states alone: it is kept as `rise`, to be followed by `_restarted`.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.phases import JointPhases, MatrixExponential
from qcli.numerics.arrays import Floats

_MOST_REDUCTIONS = 60
_OVERHEAD = 2e6  # the operations that could be done in the time Python spends on a level


def qbd_work(gap_order: int, sizes: Sequence[int], queue_levels: int | None) -> float:
    """About the floating-point operations that `QBD` takes. `sizes` are the numbers of the
    servers' states, up to that with all busy; `queue_levels` is None if the queue has no limit."""
    each = [(gap_order * size) ** 3 * (1.5 + 4 / gap_order) + _OVERHEAD for size in sizes]
    return sum(each) + each[-1] * (25 if queue_levels is None else queue_levels)


class QBD:
    """The levels from `lowest` to `capacity`, or without end if that is None.

    `shares[i]` is the share of time at level `lowest + i`, and `flows[i]` the rate of arrivals
    that find it, by the servers' state. Without a capacity they stop at `servers`, and each level
    above has the flow of the one below times `ratio`.
    """

    def __init__(
        self, gaps: MatrixExponential, crew: JointPhases, capacity: int | None, lowest: int = 0
    ) -> None:
        self.gaps, self.crew, self.capacity, self.lowest = gaps, crew, capacity, lowest
        self.servers = crew.servers
        top = self.servers if capacity is None else capacity
        *below, last = self._censored(top)
        if capacity is None:
            last = last + self._rise(top) @ (self._sojourn @ self._fall(top + 1))
        else:
            last = last + self._restarted(self._rise(top))
        at_top = _stationary(last, self._mass(top), float(np.abs(self._within(top)).max()))
        vectors, logs = self._descend(at_top, below)
        levels = range(lowest, top + 1)
        scales = np.exp(logs - logs.max())
        shares = scales * [v @ self._mass(n) for n, v in zip(levels, vectors, strict=True)]
        flows = [v @ self._arrivals(n) for n, v in zip(levels, vectors, strict=True)]
        total = shares.sum()
        if capacity is None:
            total += scales[-1] * flows[-1] @ self.summed @ self.stay
        self.shares = shares / total
        self.flows = [flow * scale / total for flow, scale in zip(flows, scales, strict=True)]

    @cached_property
    def ratio(self) -> Floats:
        return self._sojourn @ self._rise(self.servers)

    @cached_property
    def summed(self) -> Floats:
        """The sum of all the powers of `ratio`."""
        return np.asarray(np.linalg.inv(np.eye(len(self.ratio)) - self.ratio))

    @cached_property
    def stay(self) -> Floats:
        """The share of time at a level above `servers`, for each unit of the flow into it."""
        return self._sojourn @ self._mass(self.servers)

    def _censored(self, top: int) -> list[Floats]:
        """The rates within each level, with the excursions below it folded in."""
        within = self._within(self.lowest)
        if self.lowest:  # a task that leaves the lowest level is replaced at once
            swap = self.crew.ends(self.lowest) @ self.crew.starts(self.lowest - 1)
            within = within + _kron(np.eye(self.gaps.order), swap)
        found = [within]
        for level in range(self.lowest + 1, top + 1):
            returns = self._fall(level) @ np.linalg.solve(-found[-1], self._rise(level - 1))
            within = self._within(level) + self._restarted(returns)
            # Against the drift, a rounding error in the row sums would grow with every level.
            mass = self._mass(level)
            leak = within @ mass + self._arrivals(level) @ self.crew.mass(min(level, self.servers))
            within -= np.outer(leak, mass / (mass @ mass))
            found.append(within)
        return found

    def _descend(self, at_top: Floats, below: list[Floats]) -> tuple[list[Floats], Floats]:
        """Each level's vector, scaled to about 1, and the logarithm of its true scale."""
        vectors, logs = [at_top], [0.0]
        for level in range(self.lowest + len(below) - 1, self.lowest - 1, -1):
            vector = np.linalg.solve(-below.pop().T, vectors[-1] @ self._fall(level + 1))
            size = float(np.abs(vector).max())
            vectors.append(vector / size)
            logs.append(logs[-1] + math.log(size))
        return vectors[::-1], np.array(logs[::-1])

    @cached_property
    def _sojourn(self) -> Floats:
        """The time in each state of a level above `servers`, from an arrival until it is left
        downwards, by cyclic reduction (Bini and Meini 1996) with a shift (He, Meini and Rhee 2001).
        """
        level = self.servers + 1
        rise, within, fall = self._rise(level), self._within(level), self._fall(level)
        mass, width = self._mass(level), rise.shape[1]
        shift = mass / (mass @ mass)
        within = within + np.outer(self._restarted(rise) @ mass, shift)
        fall = fall - np.outer(fall @ mass, shift)
        folded = within
        for _ in range(_MOST_REDUCTIONS):
            passage = np.linalg.solve(-within, np.hstack([rise, fall]))
            fresh = np.tensordot(self.gaps.start, passage.reshape(self.gaps.order, width, -1), 1)
            up_and_back = rise @ fresh[:, width:]
            folded = folded + up_and_back
            if np.abs(up_and_back).max() <= 1e-13 * np.abs(folded).max():
                restart = self._restarted(np.eye(width))
                return np.asarray(np.linalg.solve(-folded.T, restart.T).T)
            fallen = fall @ passage
            within = within + up_and_back + self._restarted(fallen[:, :width])
            rise, fall = rise @ fresh[:, :width], fallen[:, width:]
        raise np.linalg.LinAlgError("cyclic reduction does not converge")

    def _mass(self, level: int) -> Floats:
        return np.outer(self.gaps.mass, self.crew.mass(min(level, self.servers))).ravel()

    def _arrivals(self, level: int) -> Floats:
        return _kron(self.gaps.exits[:, None], np.eye(self.crew.size(min(level, self.servers))))

    def _rise(self, level: int) -> Floats:
        if level >= self.servers:
            return self._arrivals(level)
        return _kron(self.gaps.exits[:, None], self.crew.starts(level))

    def _restarted(self, rates: Floats) -> Floats:
        return _kron(self.gaps.start[None, :], rates)

    def _within(self, level: int) -> Floats:
        moves = self.crew.moves(min(level, self.servers))
        return _kron(self.gaps.generator, np.eye(len(moves))) + _kron(
            np.eye(self.gaps.order), moves
        )

    def _fall(self, level: int) -> Floats:
        if level > self.servers:
            return self._queue_fall
        return _kron(np.eye(self.gaps.order), self.crew.ends(level))

    @cached_property
    def _queue_fall(self) -> Floats:
        return _kron(np.eye(self.gaps.order), self.crew.handovers())


def _kron(outer: Floats, inner: Floats) -> Floats:
    """Several times quicker than numpy's on small matrices."""
    product = outer[:, None, :, None] * inner[None, :, None, :]
    return product.reshape(len(outer) * len(inner), -1)


def _stationary(rates: Floats, mass: Floats, scale: float) -> Floats:
    """`scale` is a typical rate, so that the precision does not depend on the time unit."""
    pull = mass * max(np.abs(rates).max(), scale) / (mass @ mass)
    return np.asarray(np.linalg.solve((rates - np.outer(mass, pull)).T, -pull))
