"""A truncated chain as sparse matrices. Each staffing has its own states, numbered from 0."""

from typing import Any

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.lines import sum_columns
from qcli.analytic.ctmc.build.state_encoding import STAFFING_COLUMN, TaskCounter
from qcli.analytic.ctmc.build.state_space import StateSpace
from qcli.analytic.ctmc.build.transitions import StateRows
from qcli.analytic.ctmc.build.truncated_dimensions import distance_terms
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

Matrix = Any  # scipy.sparse has no types
_UNFORESEEN = "the stations' shifts have no common period"
_LONGEST_UNDRAWN = 25_000  # splitting a queue by class takes its length squared: here about 1 s


class TruncatedChain:
    """A move beyond the truncation does not happen; its rate is the quantity `edge`."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.layout = space, space.layout
        explored = space.explored.nonzero()[0]
        self.states = explored[np.lexsort(space.rows[explored].T[::-1])]  # STAFF comes first
        self.rows = space.rows[self.states]
        self.place = np.full(len(space.explored), -1)  # from a state's number in `space`
        self.place[self.states] = np.arange(len(self.states))
        self._firsts = np.searchsorted(
            self.rows[:, STAFFING_COLUMN], range(len(self.layout.staffings) + 1)
        )
        self._rates: dict[tuple[Quantity, int], Floats] = {
            key: self._by_state(*map(np.concatenate, zip(*parts, strict=True)))
            for key, parts in space.tallies.rates.items()
        }
        self.matrices = {channel: self._matrix(channel) for channel in space.moves}
        self._vectors: dict[tuple[Regime, Quantity], Floats] = {}
        self._jumps: dict[tuple[tuple[int, ...], tuple[int, ...]], Matrix] = {}
        self.layout.effort.spend(1e-3 + 1e-7 * sum(m.nnz for m in self.matrices.values()))

    @property
    def has_edge(self) -> bool:
        return any(quantity.name == "edge" for quantity, _ in self._rates)

    def part(self, regime: Regime) -> slice:
        index = self._staffing(regime)
        return slice(self._firsts[index], self._firsts[index + 1])

    def size(self, regime: Regime) -> int:
        part = self.part(regime)
        return int(part.stop - part.start)

    def generator(self, regime: Regime, effort: ChainBudget | None = None) -> Matrix:
        """It is charged to `effort`, or else to the allowance that built the chain."""
        part, size = self.part(regime), self.size(regime)
        moves = sparse.csr_array((size, size))
        for channel, factor in enumerate(regime.factors):
            if factor and channel in self.matrices:
                moves = moves + factor * self.matrices[channel][part][:, part]
        (effort or self.layout.effort).spend(1e-3 + 5e-8 * moves.nnz)
        return (moves - sparse.diags_array(moves.sum(axis=1))).tocsr()

    def jump(self, before: Regime, after: Regime) -> Matrix:
        """The chances with which a change of staff takes states to states."""
        key = (before.staff, after.staff)
        if key not in self._jumps:
            if key not in self.layout.changes:
                raise NotApplicableError(_UNFORESEEN)
            matrix = self.matrices.get(self._shift_channel(after))
            shape = (self.size(before), self.size(after))
            found = None if matrix is None else matrix[self.part(before)][:, self.part(after)]
            self._jumps[key] = sparse.csr_array(shape) if found is None else found
        return self._jumps[key]

    def vector(self, regime: Regime, quantity: Quantity) -> Floats:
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
        """How often an event happens in the very instant of a change of staff."""
        return self._rate(before, quantity, {self._shift_channel(after): 1.0})

    def service_share(self, seat: TaskCounter, rows: StateRows) -> Floats | float:
        """How much of a server each task of the seat has."""
        station = self.layout.desks[seat.kind.station].station
        if seat.server is not None and station.discipline == "ps":
            return np.minimum(1.0, station.servers / np.maximum(seat.line.length(rows), 1))
        return float(seat.server is not None)

    def is_endless(self, station: int | None, task_class: int | None) -> bool:
        return any(seat.line.endless for seat in self.layout.seats_of(station, task_class))

    def law(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """The weight of each number present, and of the states in which that is in doubt."""
        rows, shares = self.rows[self.part(regime)], self._shares(station, task_class)
        sure = sum_columns(rows, [column for column, share in shares.items() if share > 1 - 1e-12])
        unsure = [(column, share) for column, share in shares.items() if share <= 1 - 1e-12]
        if not unsure:
            return np.bincount(sure, weights).astype(float), 0.0
        ((column, share),) = unsure
        undrawn = rows[:, column]
        if undrawn.max() > _LONGEST_UNDRAWN:
            raise TooLargeError("the queue is too long for the distribution of one class's number")
        joint = sparse.csr_array((weights, (undrawn, sure))).toarray()
        law = np.zeros(sum(joint.shape))
        for row in joint[::-1]:  # Horner's rule: each undrawn task is of the class or not
            law = np.convolve(law, (1 - share, share))[:-1]
            law[: len(row)] += row
        return law, 0.0

    def _shares(self, station: int | None, task_class: int | None) -> dict[int, float]:
        shares: dict[int, float] = {}
        for seat in self.layout.seats_of(station, task_class):
            shares[seat.column] = shares.get(seat.column, 0.0) + seat.share
        return shares

    def _shift_channel(self, after: Regime) -> int:
        return self.space.events.first_shift + self._staffing(after)

    def _staffing(self, regime: Regime) -> int:
        if regime.staff not in self.layout.staffings:
            raise NotApplicableError(_UNFORESEEN)
        return self.layout.staffings.index(regime.staff)

    def _by_state(self, states: Ints, rates: Floats) -> Floats:
        return np.bincount(self.place[states], rates, len(self.states)).astype(float)

    def _matrix(self, channel: int) -> Matrix:
        source, target, rate = map(np.concatenate, zip(*self.space.moves[channel], strict=True))
        kept = self.place[target] >= 0
        if not kept.all():
            beyond = distance_terms(
                self.space.rows[target[~kept]], self.space.gauges, self.space.limits
            )
            blamed = beyond.argmax(0)
            for gauge in np.unique(blamed).tolist():
                edge = self._by_state(source[~kept], rate[~kept] * (blamed == gauge))
                self._rates[Quantity("edge", part=gauge), channel] = edge
        kept &= source != target
        ends = self.place[source[kept]], self.place[target[kept]]
        return sparse.csr_array((rate[kept], ends), shape=(len(self.states),) * 2)

    def _rate(self, regime: Regime, quantity: Quantity, factors: dict[int, float]) -> Floats:
        found = np.zeros(self.size(regime))
        for (counted, channel), rates in self._rates.items():
            if channel in factors and quantity.covers(counted):
                found += factors[channel] * rates[self.part(regime)]
        return found

    def _count(self, regime: Regime, quantity: Quantity) -> Floats:
        rows = self.rows[self.part(regime)]
        if quantity.name == "duty":
            desk = self.layout.desks[quantity.station or 0]
            staff = (
                regime.staff[desk.index]
                if quantity.part is None
                else desk.groups[quantity.part].count
            )
            return (staff + desk.overtime.length(rows)).astype(float)
        found = np.zeros(len(rows))
        for seat in self.layout.seats_of(quantity.station, quantity.task_class):
            present, served = seat.share * rows[:, seat.column], self.service_share(seat, rows)
            if quantity.name == "number":
                found += present
            elif quantity.name == "queue":
                found += present * (1 - served)
            elif quantity.part in (None, seat.server):
                found += present * served
        return found
