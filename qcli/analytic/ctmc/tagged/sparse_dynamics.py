"""The general chain over time."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.generator import Matrix, TruncatedChain
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime, TimeSegment
from qcli.analytic.ctmc.solve.transient import ForwardSolution, SegmentSolution
from qcli.analytic.ctmc.solve.truncation import TruncatedSolution
from qcli.analytic.ctmc.solve.uniformization import SparseUniformization, Uniformization
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats

_KEPT_FLOWS = 60


class SparseDynamics:
    def __init__(self, chain: TruncatedChain, effort: ChainBudget) -> None:
        self.states, self.effort = chain, effort
        self._edges = [Quantity("edge", part=index) for index in range(len(chain.space.gauges))]
        self.flow = lru_cache(_KEPT_FLOWS)(self._flow)

    def with_effort(self, effort: ChainBudget) -> "SparseDynamics":
        """As `Dynamics.with_effort`."""
        return SparseDynamics(self.states, effort)

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        end, integral = self.flow(regime).advance(p, time)
        spill = [integral @ self.states.vector(regime, edge) for edge in self._edges]
        return end, integral, np.array(spill)

    def cross(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        if before.staff == after.staff:
            return p, np.zeros(len(self._edges))
        spill = [p @ self.states.at_jump(before, after, edge) for edge in self._edges]
        return self.states.jump(before, after).T @ p, np.array(spill)

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats:
        return self.flow(regime).at(p, times)[0]

    def pace(self, regime: Regime) -> float:
        return self.flow(regime).rate

    def mass(self, p: Floats) -> float:
        return float(p.sum())

    def trial(
        self, pieces: Sequence[TimeSegment], cycles: int, solve: Callable[[], ForwardSolution]
    ) -> TruncatedSolution[ForwardSolution]:
        """Solve, unless about so many cycles are plainly more than can be afforded."""
        chain, effort = self.states, self.effort
        sample = pieces[:: 1 + len(pieces) // 8]
        cost = sum(self.flow(piece.regime).cost(piece.length) for piece in sample)
        effort.require(cycles * cost * len(pieces) / len(sample) / 2)
        before = effort.left
        course = solve()
        weights = np.zeros(len(chain.states))
        for record in course.records:
            weights[chain.part(record.piece.regime)] += record.integral
        span = course.span(0.0, course.times[-1])
        # A small chain's cost is mostly overhead, which does not grow with it.
        cost = 5e-6 + (before - effort.left) / (len(weights) + 1_500 * len(chain.layout.staffings))
        return TruncatedSolution(
            course, span, weights, course.spill.tolist(), cost, covers_tail=True
        )

    def _flow(self, regime: Regime) -> Uniformization:
        return SparseUniformization(self.states.generator(regime, self.effort), self.effort)


class SparseTaggedDynamics:
    impatience = None

    def __init__(self, tagged: TaggedChain, effort: ChainBudget) -> None:
        self._tagged, self._effort = tagged, effort
        self.vector = lru_cache(8 * _KEPT_FLOWS)(self._tagged.vector)
        self._entry = lru_cache(_KEPT_FLOWS)(self._build_entry)
        self._generator = lru_cache(_KEPT_FLOWS)(partial(tagged.chain.generator, effort=effort))
        self._flows = lru_cache(2 * _KEPT_FLOWS)(self._backward)
        self._joint = lru_cache(2)(self._joint_flow)
        self._cohorts: dict[TimeSegment, tuple[Floats, Floats, Floats]] = {}
        matrices = self._tagged.chain.matrices
        self._heeded = {channel for channel, matrix in matrices.items() if matrix.nnz}

    def with_effort(self, effort: ChainBudget) -> "SparseTaggedDynamics":
        """As `Follower.with_effort`."""
        other = SparseTaggedDynamics(self._tagged, effort)
        other._cohorts = self._cohorts  # only `follow` writes it
        return other

    @cached_property
    def has_edge(self) -> bool:
        return self._tagged.chain.has_edge

    def check_wait_clock(self) -> None:
        if self._tagged.is_interrupted or self._tagged.is_sharing:
            raise NotApplicableError(
                "over time, the chain gives only the mean of an interrupted wait"
            )

    def can_be_dropped(self, regime: Regime) -> bool:
        return bool(self._tagged.vector("dropped", regime).any())

    def key(self, regime: Regime) -> Hashable:
        rates = (
            rate if 1 + index in self._heeded else 1.0 for index, rate in enumerate(regime.rates)
        )
        return regime._replace(rates=tuple(rates))

    def backward(self, regime: Regime, *, stopped: bool) -> Uniformization:
        return self._flows(self.key(regime), stopped)

    def pull(self, values: Floats, before: Regime, after: Regime) -> Floats:
        if before.staff == after.staff:
            return values
        return np.asarray(self._tagged.chain.jump(before, after) @ values.T).T

    def enter(self, p: Floats, regime: Regime) -> Floats:
        return np.asarray(self._entry(regime).T @ p.T).T

    def follow(self, course: ForwardSolution) -> tuple[Floats, float]:
        regimes = [*(record.piece.regime for record in course.records), course.after]
        tasks, spill = np.zeros(self._tagged.chain.size(regimes[0])), 0.0
        for record, (regime, after) in zip(course.records, pairwise(regimes), strict=True):
            _, integral, tasks = self._cohorts[record.piece] = self._fed(record, tasks)
            spill += float(integral @ self.vector("edge", regime))
            if regime.staff != after.staff:
                spill += float(tasks @ self._tagged.chain.at_jump(regime, after, Quantity("edge")))
                tasks = self._tagged.chain.jump(regime, after).T @ tasks
        return tasks, spill

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        nobody = np.zeros(self._tagged.chain.size(record.piece.regime))
        return self._cohorts.get(record.piece) or self._fed(record, nobody)

    def _fed(self, record: SegmentSolution, tasks: Floats) -> tuple[Floats, Floats, Floats]:
        """The plain chain is run again, feeding the tagged one."""
        plain, both = len(record.start), np.concatenate([record.start, tasks])
        end, integral = self._joint(record.piece.regime).advance(both, record.piece.length)
        return tasks, integral[plain:], end[plain:]

    def _build_entry(self, regime: Regime) -> Matrix:
        entry = self._tagged.entry(regime)
        self._effort.spend(5e-4 + 5e-8 * entry.nnz)
        return entry

    def _joint_flow(self, regime: Regime) -> Uniformization:
        plain = self._tagged.base.generator(regime, self._effort)
        blocks = [[plain, self._entry(regime)], [None, self._generator(regime)]]
        return SparseUniformization(sparse.block_array(blocks, format="csr"), self._effort)

    def _backward(self, regime: Regime, stopped: bool) -> Uniformization:
        generator = self._generator(regime)
        if stopped:
            generator = sparse.diags_array(self.vector("waiting", regime)) @ generator
        return SparseUniformization(generator.T, self._effort)
