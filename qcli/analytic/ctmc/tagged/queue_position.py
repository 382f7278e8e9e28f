"""A tagged task in a birth-death chain, where its place in the line is all that matters."""

from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.segments import Regime
from qcli.analytic.ctmc.solve.birth_death import BirthDeathDynamics
from qcli.analytic.ctmc.solve.transient import ForwardSolution, SegmentSolution
from qcli.analytic.ctmc.solve.uniformization import TridiagonalUniformization, Uniformization
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats


class QueuePositionDynamics:
    """State 0 is in service for good, and state j is the j-th place of the queue.

    Where a task can be handed back, the state is instead the number of tasks that came before it.
    """

    has_edge = False

    def __init__(self, chain: BirthDeathDynamics, *, hands_back: bool) -> None:
        self._chain, self._hands_back, self.impatience = chain, hands_back, chain.impatience
        self._places = np.arange((chain.most if hands_back else chain.longest_queue) + 2)
        self._flows = lru_cache(200)(self._backward)

    def with_effort(self, effort: ChainBudget) -> "QueuePositionDynamics":
        """As `Follower.with_effort`."""
        return QueuePositionDynamics(self._chain.with_effort(effort), hands_back=self._hands_back)

    def check_wait_clock(self) -> None:
        if self._hands_back:
            raise NotApplicableError(
                "over time, the chain gives only the mean of an interrupted wait"
            )

    def can_be_dropped(self, regime: Regime) -> bool:
        return False

    def follow(self, course: ForwardSolution) -> tuple[Floats, float]:
        return self._present(course.final, course.after), 0.0

    def key(self, regime: Regime) -> Hashable:
        return regime._replace(rates=(1.0,))

    def vector(self, name: str, regime: Regime) -> Floats:
        serving = 1.0 * (self._places < (regime.staff[0] if self._hands_back else 1))
        if name in ("serving", "finished"):
            return serving * (self._chain.service_rate(regime) if name == "finished" else 1.0)
        if name in ("waiting", "abandoned"):
            return (1 - serving) * (self._chain.impatience if name == "abandoned" else 1.0)
        return np.full(len(serving), float(name == "present"))

    def backward(self, regime: Regime, *, stopped: bool) -> Uniformization:
        return self._flows(self.key(regime), stopped)

    def pull(self, values: Floats, before: Regime, after: Regime) -> Floats:
        joining = 0 if self._hands_back else max(after.staff[0] - before.staff[0], 0)
        return values[..., np.maximum(self._places - joining, 0)]

    def enter(self, p: Floats, regime: Regime) -> Floats:
        rates = p[..., 1:] * (self._chain.admitted * self._chain.arrival_rate(regime))
        if self._hands_back:
            return self._fitted(rates)
        starts = rates[..., : regime.staff[0]].sum(axis=-1, keepdims=True)
        return self._fitted(np.concatenate([starts, rates[..., regime.staff[0] :]], axis=-1))

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        """All the tasks present: a place is taken whenever the line reaches it."""
        start, integral, end = (self._present(p, record.piece.regime) for p in record[1:])
        return start, integral, end

    def _present(self, p: Floats, regime: Regime) -> Floats:
        more_than = np.cumsum(p[:1:-1])[::-1]
        if self._hands_back:
            return self._fitted(more_than)
        served = p[0] + more_than[: regime.staff[0]].sum()
        return self._fitted(np.concatenate([[served], more_than[regime.staff[0] :]]))

    def _fitted(self, rows: Floats) -> Floats:
        found = np.zeros((*rows.shape[:-1], len(self._places)))
        found[..., : rows.shape[-1]] = rows[..., : len(self._places)]
        return found

    def _backward(self, regime: Regime, stopped: bool) -> Uniformization:
        staff, service = regime.staff[0], self._chain.service_rate(regime)
        if self._hands_back:
            forward = np.minimum(self._places[1:], staff) * service
        else:
            forward = staff * service + self._places[:-1] * self._chain.impatience
        if len(self._places) == 2 and staff > self._chain.most:  # nobody ever waits
            forward = forward * 0 + service
        leaving = self.vector("abandoned", regime) + (not stopped) * self.vector("finished", regime)
        return TridiagonalUniformization(
            forward, 0 * forward, np.append(0.0, forward) + leaving, self._chain.effort
        )
