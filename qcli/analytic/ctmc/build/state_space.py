"""The states that can be reached, found a whole frontier at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from qcli.analytic.ctmc.build.events import EventRules
from qcli.analytic.ctmc.build.state_encoding import StateEncoding
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions, fingerprints
from qcli.analytic.ctmc.build.truncated_dimensions import (
    TruncatedDimension,
    distance_terms,
    truncated_dimensions,
)
from qcli.analytic.ctmc.quantities import Quantity
from qcli.numerics.arrays import Bools, Floats, Ints

_WIDEST_FRONTIER = 40_000  # more at once would only cost memory
_USUAL_WIDTH = 32  # columns of a state; wider states cost more time and memory
_STRETCH = 4_000  # a narrow frontier is padded to about this many states


class EventRates:
    """The rates of events, by quantity and channel, in the states that are being explored."""

    def __init__(self) -> None:
        self.rates: dict[tuple[Quantity, int], list[tuple[Ints, Floats]]] = defaultdict(list)
        self.is_counting = False

    def add(self, quantity: Quantity, moves: Transitions, weight: float) -> None:
        """Count an event that happens in these moves."""
        if moves and self.is_counting:
            self.rates[quantity, moves.channel].append((moves.source, moves.rate * weight))


class StateSpace:
    """States are numbered as they are met. Raising the limits explores only what is new.

    `tidy` rewrites, in place, the states that moves lead to.
    """

    def __init__(
        self, layout: StateEncoding, tidy: Callable[[StateRows], None] | None = None
    ) -> None:
        self.layout, self.gauges = layout, truncated_dimensions(layout)
        self.tallies = EventRates()
        self.events = EventRules(layout, self.tallies.add)
        self.limits: Sequence[float] = ()
        self.rows: StateRows = np.zeros((256, layout.width), dtype=np.int32)
        self.explored: Bools = np.zeros(256, dtype=bool)
        self.moves: dict[int, list[tuple[Ints, Ints, Floats]]] = defaultdict(list)
        self._numbers: dict[int, int] = {}
        self._transitions = 0
        self._tidy = tidy

    def number(self, rows: StateRows) -> Ints:
        """The numbers of these states; new ones are added."""
        if self._tidy:
            self._tidy(rows)
        keys, first, inverse = np.unique(fingerprints(rows), return_index=True, return_inverse=True)
        known, before, width = self._numbers, len(self._numbers), self.layout.width
        per_row = 1.5e-7 + 4e-9 * max(width - _USUAL_WIDTH, 0)
        self.layout.effort.spend(1e-4 + per_row * len(rows) + 3e-7 * len(keys))
        self._transitions += len(rows)
        self.layout.effort.require_memory(
            (before + len(keys)) * (12 * width + 100) + 50 * self._transitions
        )
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        if len(known) > len(self.rows):
            more = 2 * len(known) - len(self.rows)
            self.rows = np.pad(self.rows, ((0, more), (0, 0)))
            self.explored = np.pad(self.explored, (0, more))
        self.rows[before : len(known)] = rows[first[numbers >= before]]
        return numbers[inverse]

    def explore(self, limits: Sequence[float], seeds: Ints) -> None:
        """All that `seeds` lead to within the limits. The seeds themselves may lie beyond."""
        self.limits = limits
        seen = len(self._numbers)
        at_once = _WIDEST_FRONTIER * _USUAL_WIDTH // max(self.layout.width, _USUAL_WIDTH)
        frontier = np.union1d(seeds, self._inside(np.arange(seen)))
        frontier = frontier[~self.explored[frontier]]
        while len(frontier):
            for first in range(0, len(frontier), at_once):
                self._expand(frontier[first : first + at_once])
            if not self._tidy:
                self._stretch(self._inside(np.arange(seen, len(self._numbers))))
            frontier, seen = self._inside(np.arange(seen, len(self._numbers))), len(self._numbers)

    def _inside(self, states: Ints) -> Ints:
        return states.compress(
            distance_terms(self.rows[states], self.gauges, self.limits).sum(0) <= 1
        )

    def _expand(self, states: Ints) -> None:
        self.layout.effort.spend(2e-4)
        self.explored[states] = True
        self.tallies.is_counting = True
        start = Transitions(states, self.rows[states], np.ones(len(states)))
        found, size = [], 0
        for moves in filter(None, self.events.after(start)):
            found.append(moves)
            size += moves.rows.nbytes
            self.layout.effort.require_memory(2 * size)  # they are copied once more
        self.tallies.is_counting = False
        if not found:
            return
        targets = self.number(np.concatenate([moves.rows for moves in found]))
        ends = np.cumsum([len(moves.rate) for moves in found])
        for moves, target in zip(found, np.split(targets, ends[:-1]), strict=True):
            self.moves[moves.channel].append((moves.source, target, moves.rate))

    def _stretch(self, frontier: Ints) -> None:
        """Add the same states with longer queues, so that a long queue takes few rounds to find."""
        for gauge, limit in zip(self.gauges, self.limits, strict=True):
            if not self._can_stretch(gauge):
                continue
            assert gauge.level
            line, desk = gauge.line, self.layout.desks[gauge.level.key[0]]
            token = line.tokens[-1]
            rows = self.rows[frontier[self.rows[frontier, line.column[token]] > 0]]
            steps = int(min(_STRETCH // max(len(rows), 1), 24 if line.orders else limit))
            if not len(rows) or steps < 4:
                continue
            rows = line.lengthened(rows, token, steps)
            fits = distance_terms(rows, self.gauges, self.limits).sum(0) <= 1
            fits &= line.length(rows) <= gauge.most
            if desk.station.capacity:
                fits &= self.events.travel.present(rows, desk) <= desk.station.capacity
            self.number(rows[fits])

    def _can_stretch(self, gauge: TruncatedDimension) -> bool:
        """Whether any state with some in this queue is as good a state with more."""
        if not gauge.level or gauge.skipped or gauge.symbols > 1:
            return False
        classes = [self.layout.model.classes[kind.task_class] for kind in gauge.level.kinds]
        station = self.layout.desks[gauge.level.key[0]].station
        return not (station.sections or any(t.population or t.balk for t in classes))
