"""The generator matrix of a truncated CTMC, and functions of its states."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.lines import sum_columns
from qcli.analytic.ctmc.build.state_encoding import STAFFING_COLUMN, TaskCounter
from qcli.analytic.ctmc.build.state_space import StateSpace
from qcli.analytic.ctmc.build.transitions import StateRows
from qcli.analytic.ctmc.build.truncated_dimensions import distance_terms
from qcli.analytic.ctmc.occupation import Stays
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.scope import returns_at_once
from qcli.analytic.ctmc.segments import Regime
from qcli.errors import NotApplicableError
from qcli.model.core import TaskClass
from qcli.numerics.arrays import Floats, Ints

Matrix = Any  # scipy.sparse has no types
_NO_COMMON_PERIOD = "the stations' shifts have no common period"
_NEVER_VISITED = 1e-12  # a smaller fraction of the time may be only rounding error
_MAX_UNDRAWN = 25_000  # splitting a queue by class costs its length squared: about 1 s here


class TruncatedChain:
    """The explored states of a `StateSpace`, with one sparse rate matrix per channel.

    The states are sorted by staffing, and every method that takes a regime works on the states of
    its staffing only. A transition beyond the truncation is dropped, and its rate is recorded as
    the quantity `boundary`.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space, self.encoding = space, space.encoding
        explored = space.explored.nonzero()[0]
        self.states = explored[np.lexsort(space.rows[explored].T[::-1])]  # by staffing first
        self.rows = space.rows[self.states]
        self.place = np.full(len(space.explored), -1)  # state number in `space` -> index
        self.place[self.states] = np.arange(len(self.states))
        self._offsets = np.searchsorted(
            self.rows[:, STAFFING_COLUMN], range(len(self.encoding.staffings) + 1)
        )
        self._rates: dict[tuple[Quantity, int], Floats] = {
            key: self._by_state(*map(np.concatenate, zip(*parts, strict=True)))
            for key, parts in space.event_rates.rates.items()
        }
        self.matrices = {channel: self._matrix(channel) for channel in space.transitions}
        self._vectors: dict[tuple[Regime, Quantity], Floats] = {}
        self._jumps: dict[tuple[tuple[int, ...], tuple[int, ...]], Matrix] = {}
        self.encoding.budget.spend(1e-3 + 1e-7 * sum(m.nnz for m in self.matrices.values()))

    @property
    def has_boundary(self) -> bool:
        """Whether the truncation drops any transition."""
        return any(quantity.name == "boundary" for quantity, _ in self._rates)

    def slice_of(self, regime: Regime) -> slice:
        """The range of the states that have the regime's staffing."""
        index = self._staffing(regime)
        return slice(self._offsets[index], self._offsets[index + 1])

    def size(self, regime: Regime) -> int:
        part = self.slice_of(regime)
        return int(part.stop - part.start)

    def generator(self, regime: Regime, budget: ChainBudget | None = None) -> Matrix:
        """The generator matrix in a regime. The work is charged to `budget`, or the chain's own."""
        part, size = self.slice_of(regime), self.size(regime)
        transitions = sparse.csr_array((size, size))
        for channel, factor in enumerate(regime.factors):
            if factor and channel in self.matrices:
                transitions = transitions + factor * self.matrices[channel][part][:, part]
        (budget or self.encoding.budget).spend(1e-3 + 5e-8 * transitions.nnz)
        return (transitions - sparse.diags_array(transitions.sum(axis=1))).tocsr()

    def jump(self, before: Regime, after: Regime) -> Matrix:
        """The transition probability matrix of a shift change."""
        key = (before.staff, after.staff)
        if key not in self._jumps:
            if key not in self.encoding.changes:
                raise NotApplicableError(_NO_COMMON_PERIOD)
            matrix = self.matrices.get(self._shift_channel(after))
            if matrix is None:
                self._jumps[key] = sparse.csr_array((self.size(before), self.size(after)))
            else:
                self._jumps[key] = matrix[self.slice_of(before)][:, self.slice_of(after)]
        return self._jumps[key]

    def vector(self, regime: Regime, quantity: Quantity) -> Floats:
        """The value of a quantity in each state."""
        if (regime, quantity) not in self._vectors:
            if len(self._vectors) * self.size(regime) > 2e7:
                self._vectors.clear()
            if quantity.name == "speed":
                found = np.full(self.size(regime), regime.speeds[quantity.station or 0])
            elif quantity.name in ("number", "queue", "busy", "duty"):
                found = self._count(regime, quantity)
            else:
                found = self._rate(regime, quantity, dict(enumerate(regime.factors)))
            self._vectors[regime, quantity] = found
        return self._vectors[regime, quantity]

    def at_jump(self, before: Regime, after: Regime, quantity: Quantity) -> Floats:
        """In each state, the expected number of events at the instant of a shift change."""
        return self._rate(before, quantity, {self._shift_channel(after): 1.0})

    def service_share(self, counter: TaskCounter, rows: StateRows) -> Floats | float:
        """The fraction of a server that each task of the counter receives."""
        station = self.encoding.nodes[counter.kind.station].station
        if counter.server is not None and station.discipline == "ps":
            return np.minimum(1.0, station.servers / np.maximum(counter.line.length(rows), 1))
        return float(counter.server is not None)

    def is_saturated(self, station: int | None, task_class: int | None) -> bool:
        """As `ChainStates.is_saturated`."""
        return any(
            counter.line.saturated for counter in self.encoding.counters_of(station, task_class)
        )

    def starves(self, stays: Stays, station: int | None, task_class: int | None) -> bool:
        """As `ChainStates.starves`.

        That needs a queue that is refilled at the instant of each departure, by a class with no
        think time or by blocked tasks. The server takes its next task before the refill, so without
        preemption a task that waits alone is still served.
        """
        encoding, classes = self.encoding, self.encoding.model.classes
        has_closed_loop = any(map(returns_at_once, classes))

        def fewest(counters: Iterable[TaskCounter]) -> int:
            columns = {counter.column for counter in counters}
            visited = (self.rows[self.slice_of(r)][t > _NEVER_VISITED * t.sum()] for r, t in stays)
            return min(int(sum_columns(rows, columns).min()) for rows in visited)

        for node in encoding.nodes if station is None else [encoding.nodes[station]]:
            if node.station.discipline != "lcfs" or not (has_closed_loop or node.blocked.tokens):
                continue
            preempts = node.station.preemption != "none"
            for level in node.levels.values():
                waiting = [c for c in encoding.counters if c.line in level.queues]
                patient = [
                    counter
                    for counter in waiting
                    if task_class in (None, counter.kind.task_class)
                    and not _can_abandon(classes[counter.kind.task_class], started=preempts)
                ]
                if fewest(patient) > 0 and (preempts or fewest(waiting) > 1):
                    return True
        return False

    def number_distribution(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """As `ChainStates.number_distribution`."""
        rows, shares = self.rows[self.slice_of(regime)], self._shares(station, task_class)
        certain = sum_columns(
            rows, [column for column, share in shares.items() if share > 1 - 1e-12]
        )
        uncertain = [(column, share) for column, share in shares.items() if share <= 1 - 1e-12]
        if not uncertain:
            return np.bincount(certain, weights).astype(float), 0.0
        ((column, share),) = uncertain
        undrawn = rows[:, column]
        if undrawn.max() > _MAX_UNDRAWN:
            raise TooLargeError("the queue is too long for the distribution of one class's number")
        joint = sparse.csr_array((weights, (undrawn, certain))).toarray()
        distribution = np.zeros(sum(joint.shape))
        for row in joint[::-1]:  # Horner's rule: one Bernoulli factor per undrawn task
            distribution = np.convolve(distribution, (1 - share, share))[:-1]
            distribution[: len(row)] += row
        return distribution, 0.0

    def _shares(self, station: int | None, task_class: int | None) -> dict[int, float]:
        """For each column, the probability that a task counted in it belongs to the selection."""
        shares: dict[int, float] = {}
        for counter in self.encoding.counters_of(station, task_class):
            shares[counter.column] = shares.get(counter.column, 0.0) + counter.share
        return shares

    def _shift_channel(self, after: Regime) -> int:
        return self.space.events.first_shift + self._staffing(after)

    def _staffing(self, regime: Regime) -> int:
        if regime.staff not in self.encoding.staffings:
            raise NotApplicableError(_NO_COMMON_PERIOD)
        return self.encoding.staffings.index(regime.staff)

    def _by_state(self, states: Ints, rates: Floats) -> Floats:
        return np.bincount(self.place[states], rates, len(self.states)).astype(float)

    def _matrix(self, channel: int) -> Matrix:
        """The rate matrix of a channel. It also records the rates of the dropped transitions."""
        source, target, rate = map(
            np.concatenate, zip(*self.space.transitions[channel], strict=True)
        )
        kept = self.place[target] >= 0
        if not kept.all():
            beyond = distance_terms(
                self.space.rows[target[~kept]], self.space.dimensions, self.space.limits
            )
            responsible = beyond.argmax(0)
            for dimension in np.unique(responsible).tolist():
                dropped = self._by_state(source[~kept], rate[~kept] * (responsible == dimension))
                self._rates[Quantity("boundary", part=dimension), channel] = dropped
        kept &= source != target
        ends = self.place[source[kept]], self.place[target[kept]]
        return sparse.csr_array((rate[kept], ends), shape=(len(self.states),) * 2)

    def _rate(self, regime: Regime, quantity: Quantity, factors: dict[int, float]) -> Floats:
        found = np.zeros(self.size(regime))
        for (counted, channel), rates in self._rates.items():
            if channel in factors and quantity.covers(counted):
                found += factors[channel] * rates[self.slice_of(regime)]
        return found

    def _count(self, regime: Regime, quantity: Quantity) -> Floats:
        rows = self.rows[self.slice_of(regime)]
        if quantity.name == "duty":
            node = self.encoding.nodes[quantity.station or 0]
            staff = (
                regime.staff[node.index]
                if quantity.part is None
                else node.groups[quantity.part].count
            )
            return (staff + node.overtime.length(rows)).astype(float)
        found = np.zeros(len(rows))
        for counter in self.encoding.counters_of(quantity.station, quantity.task_class):
            present = counter.share * rows[:, counter.column]
            served = self.service_share(counter, rows)
            if quantity.name == "number":
                found += present
            elif quantity.name == "queue":
                found += present * (1 - served)
            elif quantity.part in (None, counter.server):
                found += present * served
        return found


def _can_abandon(tasks: TaskClass, *, started: bool) -> bool:
    return bool(tasks.patience) and not (started and tasks.expires == "in_queue")
