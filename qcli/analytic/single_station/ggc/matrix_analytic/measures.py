"""The waits and the number present, read off the levels of a quasi-birth-death process."""

from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.absorption import AbsorptionTime
from qcli.analytic.single_station.ggc.matrix_analytic.qbd import QBD
from qcli.analytic.single_station.ggc.queue import GGcQueue, TabulatedNumber
from qcli.numerics.arrays import Floats


class QBDMeasures:
    def __init__(self, levels: QBD) -> None:
        self._levels, crew = levels, levels.crew
        first = levels.servers - levels.lowest
        self._mass = crew.mass(crew.servers)
        found = [
            float(flow @ crew.mass(min(level, crew.servers)))
            for level, flow in enumerate(levels.flows, levels.lowest)
        ]
        if levels.capacity is None:
            self._joining, lost = (levels.flows[-1] @ levels.summed)[None], 0.0
            queued = float(self._joining[0] @ levels.summed @ levels.stay)
            self.occupancy: TabulatedNumber = _MatrixGeometricNumber(levels)
        else:
            self._joining = np.reshape(levels.flows[first:-1], (-1, len(self._mass)))
            lost = found[-1]
            queued = float(levels.shares[first:] @ np.arange(len(found) - first))
            self.occupancy = TabulatedNumber(levels.shares, levels.lowest)
        waiting = float((self._joining @ self._mass).sum())
        self.admitted_rate = sum(found[:first]) + waiting
        self.blocking = lost / (self.admitted_rate + lost)
        self.probability = waiting / self.admitted_rate
        self.mean = queued / self.admitted_rate
        self.idle_servers = float(levels.shares[:first] @ np.arange(first, 0, -1))

    def inconsistency(self, queue: GGcQueue) -> float:
        """By how much the solution misses what it must satisfy, but was not built to."""
        carried = self.admitted_rate * queue.service.mean
        misses = [
            self.admitted_rate / (1 - self.blocking) / queue.rate - 1,
            (carried + self.idle_servers) / queue.servers - 1,
        ]
        if queue.capacity is None:
            misses.append(self.idle_servers / (queue.servers - queue.offered) - 1)
            misses.append(1e-16 / (1 - queue.load))
        if self.wait and self.mean > 1e-200:
            misses.append(self.wait.moment(1) / self.mean - 1)
        return sum(map(abs, misses))

    @cached_property
    def wait(self) -> AbsorptionTime | None:
        """None if nobody waits."""
        crew, joining = self._levels.crew, self._joining / self.admitted_rate
        sizes = np.abs(joining).max(axis=1, initial=0.0)
        if not sizes.any():
            return None
        joining = joining[: np.flatnonzero(sizes > 1e-17 * sizes.max())[-1] + 1]
        rates = np.array([crew.moves(crew.servers), crew.handovers()])
        if self._levels.capacity is None:  # the queue's length folds into the rates (Sengupta 1989)
            rates[0] += self._levels.ratio @ rates[1]
        return AbsorptionTime(joining, rates, np.tile(self._mass, (len(joining), 1)))


class _MatrixGeometricNumber(TabulatedNumber):
    """Matrix-geometric above the number of servers."""

    def __init__(self, levels: QBD) -> None:
        super().__init__(levels.shares, levels.lowest)
        self._levels = levels

    def equals(self, n: int) -> float:
        if n <= self._levels.servers:
            return super().equals(n)
        return float(self._flow(n - 1) @ self._levels.stay)

    def over(self, n: int) -> float:
        return super().over(n) + float(self._flow(n) @ self._levels.summed @ self._levels.stay)

    def variance(self) -> float:
        levels = self._levels
        once = levels.flows[-1] @ levels.summed @ levels.summed
        queued, squares = once @ levels.stay, (2 * once @ levels.summed - once) @ levels.stay
        short = np.arange(1 - len(self.shares), 1)
        return float(squares + self.shares @ short**2 - (queued + self.shares @ short) ** 2)

    def _flow(self, n: int) -> Floats:
        beyond = max(n - self._levels.servers, 0)
        return np.asarray(
            self._levels.flows[-1] @ np.linalg.matrix_power(self._levels.ratio, beyond)
        )
