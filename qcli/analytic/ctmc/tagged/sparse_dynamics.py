"""The tagged task's chain over time, in the general case."""

from collections.abc import Hashable
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.generator import Matrix
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime, TimeSegment
from qcli.analytic.ctmc.solve.transient import ForwardSolution, SegmentSolution
from qcli.analytic.ctmc.solve.uniformization import SparseUniformization, Uniformization
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats

_CACHE_SIZE = 60


class SparseTaggedDynamics:
    """The `TaggedDynamics` of a `TaggedChain`."""

    abandonment_rate = None

    def __init__(self, tagged: TaggedChain, budget: ChainBudget) -> None:
        self._tagged, self._budget = tagged, budget
        self.vector = lru_cache(8 * _CACHE_SIZE)(self._tagged.vector)
        self._entry = lru_cache(_CACHE_SIZE)(self._build_entry)
        self._generator = lru_cache(_CACHE_SIZE)(partial(tagged.chain.generator, budget=budget))
        self._propagators = lru_cache(2 * _CACHE_SIZE)(self._new_propagator)
        self._joint = lru_cache(2)(self._joint_propagator)
        self._cohorts: dict[TimeSegment, tuple[Floats, Floats, Floats]] = {}
        matrices = self._tagged.chain.matrices
        self._active_channels = {channel for channel, matrix in matrices.items() if matrix.nnz}

    def with_budget(self, budget: ChainBudget) -> "SparseTaggedDynamics":
        """As `TaggedDynamics.with_budget`."""
        other = SparseTaggedDynamics(self._tagged, budget)
        other._cohorts = self._cohorts  # only `follow` writes it
        return other

    @cached_property
    def has_boundary(self) -> bool:
        return self._tagged.chain.has_boundary

    def check_wait_clock(self) -> None:
        if self._tagged.is_interrupted or self._tagged.is_sharing:
            raise NotApplicableError(
                "over time, the chain gives only the mean of an interrupted wait"
            )

    def can_be_dropped(self, regime: Regime) -> bool:
        return bool(self._tagged.vector("dropped", regime).any())

    def key(self, regime: Regime) -> Hashable:
        rates = (
            rate if 1 + index in self._active_channels else 1.0
            for index, rate in enumerate(regime.rates)
        )
        return regime._replace(rates=tuple(rates))

    def backward_propagator(self, regime: Regime, *, stopped: bool) -> Uniformization:
        return self._propagators(self.key(regime), stopped=stopped)

    def pull_back(self, values: Floats, before: Regime, after: Regime) -> Floats:
        if before.staff == after.staff:
            return values
        return np.asarray(self._tagged.chain.jump(before, after) @ values.T).T

    def enter(self, p: Floats, regime: Regime) -> Floats:
        return np.asarray(self._entry(regime).T @ p.T).T

    def follow(self, forward: ForwardSolution) -> tuple[Floats, float]:
        regimes = [*(record.segment.regime for record in forward.records), forward.after]
        tasks, boundary_mass = np.zeros(self._tagged.chain.size(regimes[0])), 0.0
        for record, (regime, after) in zip(forward.records, pairwise(regimes), strict=True):
            _, integral, tasks = self._cohorts[record.segment] = self._with_arrivals(record, tasks)
            boundary_mass += float(integral @ self.vector("boundary", regime))
            if regime.staff != after.staff:
                boundary_mass += float(
                    tasks @ self._tagged.chain.at_jump(regime, after, Quantity("boundary"))
                )
                tasks = self._tagged.chain.jump(regime, after).T @ tasks
        return tasks, boundary_mass

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        no_tasks = np.zeros(self._tagged.chain.size(record.segment.regime))
        return self._cohorts.get(record.segment) or self._with_arrivals(record, no_tasks)

    def _with_arrivals(
        self, record: SegmentSolution, tasks: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Solve the untagged and tagged chains together, with arrivals feeding the tagged one."""
        untagged, both = len(record.start), np.concatenate([record.start, tasks])
        end, integral = self._joint(record.segment.regime).advance(both, record.segment.length)
        return tasks, integral[untagged:], end[untagged:]

    def _build_entry(self, regime: Regime) -> Matrix:
        entry = self._tagged.entry(regime)
        self._budget.spend(5e-4 + 5e-8 * entry.nnz)
        return entry

    def _joint_propagator(self, regime: Regime) -> Uniformization:
        untagged = self._tagged.base.generator(regime, self._budget)
        blocks = [[untagged, self._entry(regime)], [None, self._generator(regime)]]
        return SparseUniformization(sparse.block_array(blocks, format="csr"), self._budget)

    def _new_propagator(self, regime: Regime, *, stopped: bool) -> Uniformization:
        generator = self._generator(regime)
        if stopped:
            generator = sparse.diags_array(self.vector("waiting", regime)) @ generator
        return SparseUniformization(generator.T, self._budget)
