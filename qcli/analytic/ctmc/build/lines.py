"""A place that holds tasks, as columns of the state: a count for each token, and maybe an order."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions
from qcli.numerics.arrays import Ints

NEW_SERVICE = -1  # as a phase: it is drawn when service starts


class TaskToken(NamedTuple):
    """All that the chain remembers of one task."""

    kind: int
    phase: int = NEW_SERVICE  # of a blocked task: the kind that it becomes when it moves on
    group: int = 0
    repair: int | None = None  # the phase of the repair, while its server is down


UNDRAWN = TaskToken(-1)  # a waiting task whose class nothing has depended on yet
NO_TASK = -2  # as a kind: an idle server under repair

Runs = tuple[tuple[TaskToken, int], ...]  # a line from front to back, with like neighbours counted
Outcomes = list[tuple[int, Runs]]  # with the number of ways to each


class OrderTable:
    """Numbers the orders that lines have been seen in. The empty line is 0."""

    def __init__(self) -> None:
        self.runs: list[Runs] = [()]
        self._numbers: dict[Runs, int] = {(): 0}

    def copy(self) -> "OrderTable":
        """The same numbering, which can then grow on its own."""
        other = OrderTable()
        other.runs, other._numbers = list(self.runs), dict(self._numbers)
        return other

    def number(self, runs: Runs) -> int:
        found = self._numbers.setdefault(runs, len(self.runs))
        if found == len(self.runs):
            self.runs.append(runs)
        return found


class TaskLine:
    """An `endless` line is an overloaded queue: it always holds its one token."""

    def __init__(
        self,
        tokens: Sequence[TaskToken],
        first: int,
        orders: OrderTable | None,
        effort: ChainBudget,
    ) -> None:
        self.tokens = tuple(tokens)
        self.column = {token: first + index for index, token in enumerate(tokens)}
        self.counts = slice(first, first + len(tokens))
        self.orders = orders
        self.order_column = self.counts.stop
        self.columns = slice(first, self.counts.stop + (orders is not None))
        self.endless = False
        self._effort = effort
        self._known: dict[tuple[object, ...], dict[int, list[tuple[int, int]]]] = {}

    def length(self, rows: StateRows) -> Ints:
        return sum_columns(rows, list(self.column.values()))

    def push(self, moves: Transitions, token: TaskToken, *, front: bool = False) -> Transitions:
        return self._change(moves, None, token, _pushed, token, front)

    def lengthened(self, rows: StateRows, token: TaskToken, most: int) -> StateRows:
        """The rows with 1, 2, ... `most` more of the token at the back."""
        if not self.orders:
            rows = np.repeat(rows, most, axis=0)
            rows[:, self.column[token]] += np.arange(len(rows), dtype=np.int32) % most + 1
            return rows
        moves = Transitions(np.arange(len(rows)), rows, np.ones(len(rows)))
        return np.concatenate([self.push(moves, token).rows.copy() for _ in range(most)])

    def swap(
        self, moves: Transitions, old: TaskToken, new: TaskToken | None, *, last: bool = False
    ) -> Transitions:
        """Replace or remove the first or last `old`, which every row must hold."""
        return self._change(moves, old, new, _swapped_at_end, old, new, last)

    def swap_any(
        self, moves: Transitions, old: TaskToken, new: TaskToken | None, rate: float
    ) -> Transitions:
        """New moves, in which each `old` is replaced or removed at `rate`."""
        count = moves.rows[:, self.column[old]]
        self._effort.spend(3e-6 + 3e-9 * len(count))
        if not rate or not count.any():
            return moves.none()
        moves = moves.times(rate * (count > 0 if self.orders else count))
        return self._change(moves, old, new, _swapped_anywhere, old, new)

    def choose(
        self, moves: Transitions, allowed: Sequence[TaskToken], *, last: bool = False
    ) -> tuple[list[tuple[TaskToken, Transitions]], Transitions]:
        """Sort by the first or last token among `allowed`; and the rows that hold none.

        Where the line keeps no order, any task is as likely as another.
        """
        if not moves or not allowed:
            return [], moves
        self._charge(moves)
        held = sum_columns(moves.rows, [self.column[token] for token in allowed])
        moves, rest = moves.split(held > 0)
        if not moves or len(allowed) == 1:
            return [(allowed[0], moves)] if moves else [], rest
        if self.orders:
            numbers, inverse = np.unique(moves.rows[:, self.order_column], return_inverse=True)
            self._effort.spend(1e-6 * len(numbers))
            place = {token: index for index, token in enumerate(allowed)}
            ends = [_nearest(self.orders.runs[number], place, last) for number in numbers.tolist()]
            end = np.array(ends)[inverse]
            found = [(allowed[i], moves.at((end == i).nonzero()[0])) for i in sorted(set(ends))]
        else:
            held = held[held > 0]
            found = [(t, moves.times(moves.rows[:, self.column[t]] / held)) for t in allowed]
        return [(token, part) for token, part in found if part], rest

    def rewrite(self, rows: StateRows, where: Ints, change: Callable[[Runs], Runs]) -> None:
        """Change the order, and with it the counts, in some rows of an ordered line."""
        assert self.orders
        numbers, inverse = np.unique(rows[where, self.order_column], return_inverse=True)
        self._effort.spend(2e-5 + 8e-6 * len(numbers))
        values = np.zeros((len(numbers), len(self.tokens) + 1), dtype=np.int32)
        for index, number in enumerate(numbers.tolist()):
            runs = change(self.orders.runs[number])
            values[index, -1] = self.orders.number(runs)
            for token, count in runs:
                values[index, self.column[token] - self.counts.start] += count
        rows[where, self.columns] = values[inverse]

    def copy_from(self, rows: StateRows, other: "TaskLine", source: StateRows) -> None:
        """Fill this line from its like in a layout that has fewer tokens."""
        for token, column in other.column.items():
            rows[:, self.column[token]] = source[:, column]
        if other.orders:
            rows[:, self.order_column] = source[:, other.order_column]
        elif self.orders and other.tokens:
            (token,) = other.tokens
            counts, inverse = np.unique(source[:, other.column[token]], return_inverse=True)
            numbers = [self.orders.number(_tidy([(token, n)])) for n in counts.tolist()]
            rows[:, self.order_column] = np.array(numbers)[inverse]

    def _charge(self, moves: Transitions) -> None:
        self._effort.spend(2e-5 + len(moves.rows) * (6e-8 + 1.5e-9 * moves.rows.shape[1]))

    def _change(
        self,
        moves: Transitions,
        old: TaskToken | None,
        new: TaskToken | None,
        edit: Callable[..., Outcomes],
        *arguments: object,
    ) -> Transitions:
        if not moves or self.endless:
            return moves
        self._charge(moves)
        if old:
            moves.rows[:, self.column[old]] -= 1
        if new:
            moves.rows[:, self.column[new]] += 1
        return self._reorder(moves, edit, arguments) if self.orders else moves

    def _reorder(
        self, moves: Transitions, edit: Callable[..., Outcomes], arguments: tuple[object, ...]
    ) -> Transitions:
        """Each order is worked out once, however many states share it."""
        assert self.orders
        known = self._known.setdefault((edit, *arguments), {})
        numbers, inverse = np.unique(moves.rows[:, self.order_column], return_inverse=True)
        for number in set(numbers.tolist()).difference(known):
            outcomes = edit(self.orders.runs[number], *arguments)
            self._effort.spend(8e-6 * len(outcomes))
            known[number] = [(ways, self.orders.number(runs)) for ways, runs in outcomes]
        found = [known[number] for number in numbers.tolist()]
        table = np.array([outcome for outcomes in found for outcome in outcomes])
        self._effort.spend(4e-5 + 5e-7 * len(table) + 5e-8 * len(inverse))
        if len(table) > len(numbers):
            sizes = np.array([len(outcomes) for outcomes in found])
            copies = sizes[inverse]
            moves = moves.at(np.repeat(np.arange(len(inverse)), copies))
            offset = (sizes.cumsum() - sizes)[inverse] - (copies.cumsum() - copies)
            inverse = np.repeat(offset, copies) + np.arange(len(moves.rate))
        moves.rate = moves.rate * table[inverse, 0]
        moves.rows[:, self.order_column] = table[inverse, 1]
        return moves


def sum_columns(rows: StateRows, columns: Iterable[int]) -> Ints:
    found = np.zeros(len(rows), dtype=np.int64)
    for column in columns:
        found += rows[:, column]
    return found


def _nearest(runs: Runs, place: dict[TaskToken, int], last: bool) -> int:
    return next(place[token] for token, _ in (runs[::-1] if last else runs) if token in place)


def _tidy(runs: Iterable[tuple[TaskToken | None, int]]) -> Runs:
    joined: list[tuple[TaskToken, int]] = []
    for token, count in runs:
        if token and count:
            if joined and joined[-1][0] == token:
                count += joined.pop()[1]
            joined.append((token, count))
    return tuple(joined)


def _pushed(runs: Runs, token: TaskToken, front: bool) -> Outcomes:
    return [(1, _tidy(((token, 1), *runs) if front else (*runs, (token, 1))))]


def _swapped(runs: Runs, index: int, before: int, new: TaskToken | None) -> Runs:
    old, count = runs[index]
    middle = (old, before), (new, 1), (old, count - before - 1)
    return _tidy((*runs[:index], *middle, *runs[index + 1 :]))


def _swapped_at_end(runs: Runs, old: TaskToken, new: TaskToken | None, last: bool) -> Outcomes:
    index = [index for index, (token, _) in enumerate(runs) if token == old][-1 if last else 0]
    return [(1, _swapped(runs, index, runs[index][1] - 1 if last else 0, new))]


def _swapped_anywhere(runs: Runs, old: TaskToken, new: TaskToken | None) -> Outcomes:
    places = [(index, count) for index, (token, count) in enumerate(runs) if token == old]
    if new is None:
        return [(count, _swapped(runs, index, 0, None)) for index, count in places]
    return [(1, _swapped(runs, i, before, new)) for i, count in places for before in range(count)]
