"""The tagged task in a birth-death process, where only its position in the queue matters."""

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
    """`TaggedDynamics` in which state 0 is service, and state j is position j in the queue.

    If a task can be handed back, the state is instead the number of earlier tasks still present.
    """

    has_boundary = False

    def __init__(self, chain: BirthDeathDynamics, *, hands_back: bool) -> None:
        self._chain = chain
        self._hands_back = hands_back
        self.abandonment_rate = chain.abandonment_rate
        self._positions = np.arange((chain.max_number if hands_back else chain.longest_queue) + 2)
        self._propagators = lru_cache(200)(self._new_propagator)

    def with_budget(self, budget: ChainBudget) -> "QueuePositionDynamics":
        """As `TaggedDynamics.with_budget`."""
        return QueuePositionDynamics(self._chain.with_budget(budget), hands_back=self._hands_back)

    def check_wait_clock(self) -> None:
        if self._hands_back:
            raise NotApplicableError(
                "over time, the chain gives only the mean of an interrupted wait"
            )

    def can_be_dropped(self, regime: Regime) -> bool:
        return False

    def follow(self, forward: ForwardSolution) -> tuple[Floats, float]:
        return self._present(forward.final, forward.after), 0.0

    def key(self, regime: Regime) -> Hashable:
        return regime._replace(rates=(1.0,))

    def vector(self, name: str, regime: Regime) -> Floats:
        serving = 1.0 * (self._positions < (regime.staff[0] if self._hands_back else 1))
        if name in ("serving", "finished"):
            return serving * (self._chain.service_rate(regime) if name == "finished" else 1.0)
        if name in ("waiting", "abandoned"):
            return (1 - serving) * (self._chain.abandonment_rate if name == "abandoned" else 1.0)
        return np.full(len(serving), float(name == "present"))

    def backward_propagator(self, regime: Regime, *, stopped: bool) -> Uniformization:
        return self._propagators(self.key(regime), stopped=stopped)

    def pull_back(self, values: Floats, before: Regime, after: Regime) -> Floats:
        joining = 0 if self._hands_back else max(after.staff[0] - before.staff[0], 0)
        return values[..., np.maximum(self._positions - joining, 0)]

    def enter(self, p: Floats, regime: Regime) -> Floats:
        rates = p[..., 1:] * (self._chain.admitted * self._chain.arrival_rate(regime))
        if self._hands_back:
            return self._resized(rates)
        starts = rates[..., : regime.staff[0]].sum(axis=-1, keepdims=True)
        return self._resized(np.concatenate([starts, rates[..., regime.staff[0] :]], axis=-1))

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        """As `TaggedDynamics.cohort`, counting all tasks present."""
        start, integral, end = (self._present(p, record.segment.regime) for p in record[1:])
        return start, integral, end

    def _present(self, p: Floats, regime: Regime) -> Floats:
        """The expected tasks in each state: a position is occupied if the queue reaches it."""
        more_than = np.cumsum(p[:1:-1])[::-1]
        if self._hands_back:
            return self._resized(more_than)
        served = p[0] + more_than[: regime.staff[0]].sum()
        return self._resized(np.concatenate([[served], more_than[regime.staff[0] :]]))

    def _resized(self, rows: Floats) -> Floats:
        found = np.zeros((*rows.shape[:-1], len(self._positions)))
        found[..., : rows.shape[-1]] = rows[..., : len(self._positions)]
        return found

    def _new_propagator(self, regime: Regime, *, stopped: bool) -> Uniformization:
        staff, service = regime.staff[0], self._chain.service_rate(regime)
        if self._hands_back:
            advancing = np.minimum(self._positions[1:], staff) * service
        else:
            advancing = staff * service + self._positions[:-1] * self._chain.abandonment_rate
        if len(self._positions) == 2 and staff > self._chain.max_number:  # nobody ever waits
            advancing = advancing * 0 + service
        leaving = self.vector("abandoned", regime)
        if not stopped:
            leaving = leaving + self.vector("finished", regime)
        return TridiagonalUniformization(
            advancing, 0 * advancing, np.append(0.0, advancing) + leaving, self._chain.budget
        )
