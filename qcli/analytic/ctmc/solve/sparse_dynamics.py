"""The forward equations of a general truncated chain, on its sparse generator."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.generator import TruncatedChain
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime, TimeSegment
from qcli.analytic.ctmc.solve.transient import ForwardSolution
from qcli.analytic.ctmc.solve.truncation import TruncatedSolution
from qcli.analytic.ctmc.solve.uniformization import SparseUniformization, Uniformization
from qcli.numerics.arrays import Floats

_CACHE_SIZE = 60


class SparseDynamics:
    """The `ChainDynamics` of a general truncated chain."""

    def __init__(self, chain: TruncatedChain, budget: ChainBudget) -> None:
        self.states, self.budget = chain, budget
        self._boundaries = [
            Quantity("boundary", part=index) for index in range(len(chain.space.dimensions))
        ]
        self.propagator = lru_cache(_CACHE_SIZE)(self._propagator)

    def with_budget(self, budget: ChainBudget) -> "SparseDynamics":
        """As `ChainDynamics.with_budget`."""
        return SparseDynamics(self.states, budget)

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        end, integral = self.propagator(regime).advance(p, time)
        boundary_mass = [
            integral @ self.states.vector(regime, boundary) for boundary in self._boundaries
        ]
        return end, integral, np.array(boundary_mass)

    def change_regime(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        if before.staff == after.staff:
            return p, np.zeros(len(self._boundaries))
        boundary_mass = [
            p @ self.states.at_jump(before, after, boundary) for boundary in self._boundaries
        ]
        return self.states.jump(before, after).T @ p, np.array(boundary_mass)

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats:
        return self.propagator(regime).at(p, times)[0]

    def max_rate(self, regime: Regime) -> float:
        return self.propagator(regime).rate

    def mass(self, p: Floats) -> float:
        return float(p.sum())

    def solve_truncated(
        self, segments: Sequence[TimeSegment], cycles: int, solve: Callable[[], ForwardSolution]
    ) -> TruncatedSolution[ForwardSolution]:
        """Run `solve` and record its cost, unless `cycles` passes clearly exceed the budget."""
        chain, budget = self.states, self.budget
        sample = segments[:: 1 + len(segments) // 8]
        cost = sum(self.propagator(segment.regime).cost(segment.length) for segment in sample)
        budget.require(cycles * cost * len(segments) / len(sample) / 2)
        before = budget.left
        forward = solve()
        weights = np.zeros(len(chain.states))
        for record in forward.records:
            weights[chain.slice_of(record.segment.regime)] += record.integral
        occupation = forward.occupation(0.0, forward.times[-1])
        # A small chain's cost is mostly overhead, which does not grow with it.
        cost = 5e-6 + (before - budget.left) / (
            len(weights) + 1_500 * len(chain.encoding.staffings)
        )
        return TruncatedSolution(
            forward, occupation, weights, forward.boundary_mass.tolist(), cost, covers_tail=True
        )

    def _propagator(self, regime: Regime) -> Uniformization:
        return SparseUniformization(self.states.generator(regime, self.budget), self.budget)
