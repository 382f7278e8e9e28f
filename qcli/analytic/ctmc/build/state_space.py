"""The reachable state space, explored by a vectorized breadth-first search."""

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

_MAX_FRONTIER = 40_000  # states expanded at once; more would only cost memory
_USUAL_WIDTH = 32  # columns of a state; wider states cost more time and memory
_EXTENDED_FRONTIER = 4_000  # a small frontier is extended to about this many states


class EventRates:
    """Collects the rates of events, by quantity and channel, in the states being explored."""

    def __init__(self) -> None:
        self.rates: dict[tuple[Quantity, int], list[tuple[Ints, Floats]]] = defaultdict(list)
        self.is_counting = False

    def add(self, quantity: Quantity, transitions: Transitions, weight: float) -> None:
        """Count an event that happens in these transitions."""
        if transitions and self.is_counting:
            self.rates[quantity, transitions.channel].append(
                (transitions.source, transitions.rate * weight)
            )


class StateSpace:
    """The states found so far, numbered in order of discovery, and the transitions between them.

    Exploring again with higher limits expands only the new states. `reduce`, if given, lumps
    states: it rewrites the target of each transition, in place, to a representative.
    """

    def __init__(
        self, encoding: StateEncoding, reduce: Callable[[StateRows], None] | None = None
    ) -> None:
        self.encoding, self.dimensions = encoding, truncated_dimensions(encoding)
        self.event_rates = EventRates()
        self.events = EventRules(encoding, self.event_rates.add)
        self.limits: Sequence[float] = ()
        self.rows: StateRows = np.zeros((256, encoding.width), dtype=np.int32)
        self.explored: Bools = np.zeros(256, dtype=bool)
        self.transitions: dict[int, list[tuple[Ints, Ints, Floats]]] = defaultdict(list)
        self._numbers: dict[int, int] = {}
        self._transition_count = 0
        self._reduce = reduce

    def number(self, rows: StateRows) -> Ints:
        """The number of each state. States not seen before are added."""
        if self._reduce:
            self._reduce(rows)
        keys, first, inverse = np.unique(fingerprints(rows), return_index=True, return_inverse=True)
        known, before, width = self._numbers, len(self._numbers), self.encoding.width
        per_row = 1.5e-7 + 4e-9 * max(width - _USUAL_WIDTH, 0)
        self.encoding.budget.spend(1e-4 + per_row * len(rows) + 3e-7 * len(keys))
        self._transition_count += len(rows)
        self.encoding.budget.require_memory(
            (before + len(keys)) * (12 * width + 100) + 50 * self._transition_count
        )
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        if len(known) > len(self.rows):
            more = 2 * len(known) - len(self.rows)
            self.rows = np.pad(self.rows, ((0, more), (0, 0)))
            self.explored = np.pad(self.explored, (0, more))
        self.rows[before : len(known)] = rows[first[numbers >= before]]
        return numbers[inverse]

    def explore(self, limits: Sequence[float], seeds: Ints) -> None:
        """Expand all states reachable from `seeds` within the limits. Seeds may lie beyond them."""
        self.limits = limits
        seen = len(self._numbers)
        at_once = _MAX_FRONTIER * _USUAL_WIDTH // max(self.encoding.width, _USUAL_WIDTH)
        frontier = np.union1d(seeds, self._inside(np.arange(seen)))
        frontier = frontier[~self.explored[frontier]]
        while len(frontier):
            for first in range(0, len(frontier), at_once):
                self._expand(frontier[first : first + at_once])
            if not self._reduce:
                self._extend_queues(self._inside(np.arange(seen, len(self._numbers))))
            frontier, seen = self._inside(np.arange(seen, len(self._numbers))), len(self._numbers)

    def _inside(self, states: Ints) -> Ints:
        """Those of the states that lie within the truncation."""
        return states.compress(
            distance_terms(self.rows[states], self.dimensions, self.limits).sum(0) <= 1
        )

    def _expand(self, states: Ints) -> None:
        """Generate and store all transitions out of these states."""
        self.encoding.budget.spend(2e-4)
        self.explored[states] = True
        self.event_rates.is_counting = True
        start = Transitions(states, self.rows[states], np.ones(len(states)))
        found, size = [], 0
        for transitions in filter(None, self.events.after(start)):
            found.append(transitions)
            size += transitions.rows.nbytes
            self.encoding.budget.require_memory(2 * size)  # they are copied once more
        self.event_rates.is_counting = False
        if not found:
            return
        targets = self.number(np.concatenate([transitions.rows for transitions in found]))
        ends = np.cumsum([len(transitions.rate) for transitions in found])
        for transitions, target in zip(found, np.split(targets, ends[:-1]), strict=True):
            self.transitions[transitions.channel].append(
                (transitions.source, target, transitions.rate)
            )

    def _extend_queues(self, frontier: Ints) -> None:
        """Add copies of the frontier with longer queues, so that the search needs fewer rounds."""
        for dimension, limit in zip(self.dimensions, self.limits, strict=True):
            if not self._can_extend(dimension):
                continue
            assert dimension.level
            line, node = dimension.line, self.encoding.nodes[dimension.level.key[0]]
            token = line.tokens[-1]
            rows = self.rows[frontier[self.rows[frontier, line.column[token]] > 0]]
            steps = int(min(_EXTENDED_FRONTIER // max(len(rows), 1), 24 if line.orders else limit))
            if not len(rows) or steps < 4:
                continue
            rows = line.lengthened(rows, token, steps)
            fits = distance_terms(rows, self.dimensions, self.limits).sum(0) <= 1
            fits &= line.length(rows) <= dimension.max_length
            if node.station.capacity:
                fits &= self.events.routing.present(rows, node) <= node.station.capacity
            self.number(rows[fits])

    def _can_extend(self, dimension: TruncatedDimension) -> bool:
        """Whether lengthening this queue, when it is not empty, always gives a valid state."""
        if not dimension.level or dimension.skipped or dimension.token_count > 1:
            return False
        classes = [self.encoding.model.classes[kind.task_class] for kind in dimension.level.kinds]
        station = self.encoding.nodes[dimension.level.key[0]].station
        return not (station.sections or any(t.population or t.balk for t in classes))
