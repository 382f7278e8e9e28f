"""The waits, blocking and number in system of a solved quasi-birth-death process (QBD)."""

from functools import cached_property

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.single_station.ggc.matrix_analytic.absorption import AbsorptionTime
from qcli.analytic.single_station.ggc.matrix_analytic.qbd import QBD
from qcli.analytic.single_station.ggc.queue import GGcQueue
from qcli.numerics.arrays import Floats


class QBDMeasures:
    """The measures of a QBD. `mean` is the mean wait and `probability` the delay probability."""

    def __init__(self, qbd: QBD) -> None:
        self._qbd, joint_phases = qbd, qbd.joint_phases
        first = qbd.servers - qbd.lowest
        self._mass = joint_phases.mass(joint_phases.servers)
        found = [
            float(flow @ joint_phases.mass(min(level, joint_phases.servers)))
            for level, flow in enumerate(qbd.flows, qbd.lowest)
        ]
        if qbd.capacity is None:
            self._joining, lost = (qbd.flows[-1] @ qbd.summed)[None], 0.0
            queued = float(self._joining[0] @ qbd.summed @ qbd.stay)
            self.occupancy: TabulatedOccupancy = _MatrixGeometricNumber(qbd)
        else:
            self._joining = np.reshape(qbd.flows[first:-1], (-1, len(self._mass)))
            lost = found[-1]
            queued = float(qbd.shares[first:] @ np.arange(len(found) - first))
            self.occupancy = TabulatedOccupancy(qbd.shares, qbd.lowest)
        waiting = float((self._joining @ self._mass).sum())
        self.admitted_rate = sum(found[:first]) + waiting
        self.blocking = lost / (self.admitted_rate + lost)
        self.probability = waiting / self.admitted_rate
        self.mean = queued / self.admitted_rate
        self.idle_servers = float(qbd.shares[:first] @ np.arange(first, 0, -1))

    def inconsistency(self, queue: GGcQueue) -> float:
        """Return the total residual of conservation laws that the solver does not enforce."""
        carried = self.admitted_rate * queue.service.mean
        residuals = [
            self.admitted_rate / (1 - self.blocking) / queue.rate - 1,
            (carried + self.idle_servers) / queue.servers - 1,
        ]
        if queue.capacity is None:
            residuals.append(self.idle_servers / (queue.servers - queue.offered) - 1)
            residuals.append(1e-16 / (1 - queue.load))
        if self.wait and self.mean > 1e-200:
            residuals.append(self.wait.moment(1) / self.mean - 1)
        return sum(map(abs, residuals))

    @cached_property
    def wait(self) -> AbsorptionTime | None:
        """The distribution of the wait, or None if no task waits."""
        joint_phases, joining = self._qbd.joint_phases, self._joining / self.admitted_rate
        sizes = np.abs(joining).max(axis=1, initial=0.0)
        if not sizes.any():
            return None
        joining = joining[: np.flatnonzero(sizes > 1e-17 * sizes.max())[-1] + 1]
        rates = np.array([joint_phases.moves(joint_phases.servers), joint_phases.handovers()])
        if self._qbd.capacity is None:  # the queue's length folds into the rates (Sengupta 1989)
            rates[0] += self._qbd.ratio @ rates[1]
        return AbsorptionTime(joining, rates, np.tile(self._mass, (len(joining), 1)))


class _MatrixGeometricNumber(TabulatedOccupancy):
    """The number in system with unlimited capacity, which is matrix-geometric above the servers."""

    def __init__(self, qbd: QBD) -> None:
        super().__init__(qbd.shares, qbd.lowest)
        self._qbd = qbd

    def equals(self, n: int) -> float:
        if n <= self._qbd.servers:
            return super().equals(n)
        return float(self._flow(n - 1) @ self._qbd.stay)

    def over(self, n: int) -> float:
        return super().over(n) + float(self._flow(n) @ self._qbd.summed @ self._qbd.stay)

    def variance(self) -> float:
        qbd = self._qbd
        once = qbd.flows[-1] @ qbd.summed @ qbd.summed
        queued, squares = once @ qbd.stay, (2 * once @ qbd.summed - once) @ qbd.stay
        short = np.arange(1 - len(self.probabilities), 1)
        return float(
            squares + self.probabilities @ short**2 - (queued + self.probabilities @ short) ** 2
        )

    def _flow(self, n: int) -> Floats:
        """Return the arrival flow at level n, or at level `servers` if n is lower."""
        beyond = max(n - self._qbd.servers, 0)
        return np.asarray(self._qbd.flows[-1] @ np.linalg.matrix_power(self._qbd.ratio, beyond))
