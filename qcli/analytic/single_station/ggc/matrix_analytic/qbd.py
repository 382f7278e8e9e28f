"""The quasi-birth-death process (QBD) of a queue with matrix-exponential times (Neuts 1981).

The level is the number in system, and the phase is a pair of the arrival phase and the servers'
joint phase. Every arrival restarts the arrival phase, so the upward block has low rank. It is
stored as the factor `_up`, to be followed by `_restarted`.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.phases import JointPhases, MatrixExponential
from qcli.numerics.arrays import Floats

_MAX_REDUCTIONS = 60
_OVERHEAD = 2e6  # the operations that could be done in the time Python spends on a level


def qbd_work(arrival_order: int, sizes: Sequence[int], queue_levels: int | None) -> float:
    """Estimate the floating-point operations needed to solve a `QBD`.

    `sizes` has the number of server states for each number of busy servers. `queue_levels` is the
    number of waiting places, or None if it is unlimited.
    """
    each = [(arrival_order * size) ** 3 * (1.5 + 4 / arrival_order) + _OVERHEAD for size in sizes]
    return sum(each) + each[-1] * (25 if queue_levels is None else queue_levels)


class QBD:
    """The stationary distribution of the levels from `lowest` to `capacity` (None if unlimited).

    `shares[i]` is the probability of level `lowest + i`, and `flows[i]` is the rate of arrivals
    that find it, by server state. With unlimited capacity both stop at `servers`, and the solution
    above that is matrix-geometric: each level's flow is that of the level below times `ratio`.
    """

    def __init__(
        self,
        interarrival: MatrixExponential,
        joint_phases: JointPhases,
        capacity: int | None,
        lowest: int = 0,
    ) -> None:
        self.interarrival, self.joint_phases = interarrival, joint_phases
        self.capacity, self.lowest = capacity, lowest
        self.servers = joint_phases.servers
        top = self.servers if capacity is None else capacity
        *below, last = self._censored(top)
        if capacity is None:
            last = last + self._up(top) @ (self._sojourn @ self._down(top + 1))
        else:
            last = last + self._restarted(self._up(top))
        at_top = _stationary(last, self._mass(top), float(np.abs(self._local(top)).max()))
        vectors, logs = self._back_substitute(at_top, below)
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
        """Neuts's rate matrix R, acting on the arrival flows."""
        return self._sojourn @ self._up(self.servers)

    @cached_property
    def summed(self) -> Floats:
        """The sum of all powers of `ratio`, (I - R)^-1."""
        return np.asarray(np.linalg.inv(np.eye(len(self.ratio)) - self.ratio))

    @cached_property
    def stay(self) -> Floats:
        """The probability of a level above `servers`, per unit of arrival flow into it."""
        return self._sojourn @ self._mass(self.servers)

    def _censored(self, top: int) -> list[Floats]:
        """Return each level's rates, with lower levels censored (linear level reduction)."""
        local = self._local(self.lowest)
        if self.lowest:  # a task that leaves the lowest level is replaced at once
            swap = self.joint_phases.ends(self.lowest) @ self.joint_phases.starts(self.lowest - 1)
            local = local + _kron(np.eye(self.interarrival.order), swap)
        found = [local]
        for level in range(self.lowest + 1, top + 1):
            returns = self._down(level) @ np.linalg.solve(-found[-1], self._up(level - 1))
            local = self._local(level) + self._restarted(returns)
            # Against the drift, a rounding error in the row sums would grow with every level.
            mass = self._mass(level)
            leak = local @ mass + self._arrivals(level) @ self.joint_phases.mass(
                min(level, self.servers)
            )
            local -= np.outer(leak, mass / (mass @ mass))
            found.append(local)
        return found

    def _back_substitute(self, at_top: Floats, below: list[Floats]) -> tuple[list[Floats], Floats]:
        """Return each level's stationary vector, scaled to about 1, and its log scale."""
        vectors, logs = [at_top], [0.0]
        for level in range(self.lowest + len(below) - 1, self.lowest - 1, -1):
            vector = np.linalg.solve(-below.pop().T, vectors[-1] @ self._down(level + 1))
            size = float(np.abs(vector).max())
            vectors.append(vector / size)
            logs.append(logs[-1] + math.log(size))
        return vectors[::-1], np.array(logs[::-1])

    @cached_property
    def _sojourn(self) -> Floats:
        """The mean time in each state of a level above `servers`, from an arrival until it drops.

        It is computed by cyclic reduction (Bini and Meini 1996) with a shift (He, Meini and Rhee
        2001).
        """
        level = self.servers + 1
        up, local, down = self._up(level), self._local(level), self._down(level)
        mass, width = self._mass(level), up.shape[1]
        shift = mass / (mass @ mass)
        local = local + np.outer(self._restarted(up) @ mass, shift)
        down = down - np.outer(down @ mass, shift)
        folded = local
        for _ in range(_MAX_REDUCTIONS):
            passage = np.linalg.solve(-local, np.hstack([up, down]))
            fresh = np.tensordot(
                self.interarrival.start, passage.reshape(self.interarrival.order, width, -1), 1
            )
            up_and_back = up @ fresh[:, width:]
            folded = folded + up_and_back
            if np.abs(up_and_back).max() <= 1e-13 * np.abs(folded).max():
                restart = self._restarted(np.eye(width))
                return np.asarray(np.linalg.solve(-folded.T, restart.T).T)
            after_down = down @ passage
            local = local + up_and_back + self._restarted(after_down[:, :width])
            up, down = up @ fresh[:, :width], after_down[:, width:]
        raise np.linalg.LinAlgError("cyclic reduction does not converge")

    def _mass(self, level: int) -> Floats:
        return np.outer(
            self.interarrival.mass, self.joint_phases.mass(min(level, self.servers))
        ).ravel()

    def _arrivals(self, level: int) -> Floats:
        return _kron(
            self.interarrival.exits[:, None],
            np.eye(self.joint_phases.size(min(level, self.servers))),
        )

    def _up(self, level: int) -> Floats:
        if level >= self.servers:
            return self._arrivals(level)
        return _kron(self.interarrival.exits[:, None], self.joint_phases.starts(level))

    def _restarted(self, rates: Floats) -> Floats:
        """Follow the given transitions by a restart of the arrival phase."""
        return _kron(self.interarrival.start[None, :], rates)

    def _local(self, level: int) -> Floats:
        moves = self.joint_phases.moves(min(level, self.servers))
        return _kron(self.interarrival.generator, np.eye(len(moves))) + _kron(
            np.eye(self.interarrival.order), moves
        )

    def _down(self, level: int) -> Floats:
        if level > self.servers:
            return self._queue_down
        return _kron(np.eye(self.interarrival.order), self.joint_phases.ends(level))

    @cached_property
    def _queue_down(self) -> Floats:
        return _kron(np.eye(self.interarrival.order), self.joint_phases.handovers())


def _kron(outer: Floats, inner: Floats) -> Floats:
    """Return the Kronecker product, several times faster than NumPy's on small matrices."""
    product = outer[:, None, :, None] * inner[None, :, None, :]
    return product.reshape(len(outer) * len(inner), -1)


def _stationary(rates: Floats, mass: Floats, scale: float) -> Floats:
    """Solve x rates = 0 with x mass = 1. `scale` is a typical rate, for conditioning."""
    pull = mass * max(np.abs(rates).max(), scale) / (mass @ mass)
    return np.asarray(np.linalg.solve((rates - np.outer(mass, pull)).T, -pull))
