"""The part of a state that describes one group of tasks: a queue, or the tasks in service."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions
from qcli.numerics.arrays import Ints

NEW_SERVICE = -1  # as a phase: the initial phase is drawn when service starts


class TaskToken(NamedTuple):
    """Everything that a state records about one task."""

    kind: int
    phase: int = NEW_SERVICE  # a blocked task stores its next kind here instead
    group: int = 0
    repair: int | None = None  # the phase of the repair, while its server is down


UNDRAWN = TaskToken(-1)  # a waiting task whose class has not been drawn yet
NO_TASK = -2  # as a kind: an idle server under repair

Runs = tuple[tuple[TaskToken, int], ...]  # a line from front to back, run-length encoded
NewOrders = list[tuple[int, Runs]]  # the possible new orders, each with its multiplicity


class OrderTable:
    """Assigns a number to each ordering of tokens seen so far. The empty line has number 0."""

    def __init__(self) -> None:
        self.runs: list[Runs] = [()]
        self._numbers: dict[Runs, int] = {(): 0}

    def copy(self) -> "OrderTable":
        """An independent copy with the same numbering."""
        other = OrderTable()
        other.runs, other._numbers = list(self.runs), dict(self._numbers)
        return other

    def number(self, runs: Runs) -> int:
        """The number of an ordering, which is added if it is new."""
        found = self._numbers.setdefault(runs, len(self.runs))
        if found == len(self.runs):
            self.runs.append(runs)
        return found


class TaskLine:
    """A group of tasks, encoded as one column per token that counts the tasks with that token.

    If the order of the tasks matters, one more column holds its number in `orders`. A `saturated`
    line is an overloaded queue: it is never empty, and adding or removing a task does not change
    it.
    """

    def __init__(
        self,
        tokens: Sequence[TaskToken],
        first: int,
        orders: OrderTable | None,
        budget: ChainBudget,
    ) -> None:
        self.tokens = tuple(tokens)
        self.column = {token: first + index for index, token in enumerate(tokens)}
        self.counts = slice(first, first + len(tokens))
        self.orders = orders
        self.order_column = self.counts.stop
        self.columns = slice(first, self.counts.stop + (orders is not None))
        self.saturated = False
        self._budget = budget
        self._cache: dict[tuple[object, ...], dict[int, list[tuple[int, int]]]] = {}

    def length(self, rows: StateRows) -> Ints:
        """The number of tasks in the line, in each state."""
        return sum_columns(rows, list(self.column.values()))

    def push(
        self, transitions: Transitions, token: TaskToken, *, front: bool = False
    ) -> Transitions:
        """Add a task at the back of the line, or at the front."""
        return self._change(transitions, None, token, _pushed, token, front)

    def lengthened(self, rows: StateRows, token: TaskToken, most: int) -> StateRows:
        """The states with 1, 2, ..., `most` more copies of the token at the back."""
        if not self.orders:
            rows = np.repeat(rows, most, axis=0)
            rows[:, self.column[token]] += np.arange(len(rows), dtype=np.int32) % most + 1
            return rows
        transitions = Transitions(np.arange(len(rows)), rows, np.ones(len(rows)))
        return np.concatenate([self.push(transitions, token).rows.copy() for _ in range(most)])

    def swap(
        self, transitions: Transitions, old: TaskToken, new: TaskToken | None, *, last: bool = False
    ) -> Transitions:
        """Replace or remove the first or last `old`, which every row must hold."""
        return self._change(transitions, old, new, _swapped_at_end, old, new, last)

    def swap_any(
        self, transitions: Transitions, old: TaskToken, new: TaskToken | None, rate: float
    ) -> Transitions:
        """New transitions, in which each task with token `old` is replaced or removed at `rate`."""
        count = transitions.rows[:, self.column[old]]
        self._budget.spend(3e-6 + 3e-9 * len(count))
        if not rate or not count.any():
            return transitions.none()
        transitions = transitions.times(rate * (count > 0 if self.orders else count))
        return self._change(transitions, old, new, _swapped_anywhere, old, new)

    def choose(
        self, transitions: Transitions, allowed: Sequence[TaskToken], *, last: bool = False
    ) -> tuple[list[tuple[TaskToken, Transitions]], Transitions]:
        """Split the transitions by the first (or last) token in the line that is in `allowed`.

        Also returns the transitions whose line holds no such token. In an unordered line, a task is
        chosen uniformly at random.
        """
        if not transitions or not allowed:
            return [], transitions
        self._charge(transitions)
        held = sum_columns(transitions.rows, [self.column[token] for token in allowed])
        transitions, rest = transitions.split(held > 0)
        if not transitions or len(allowed) == 1:
            return [(allowed[0], transitions)] if transitions else [], rest
        if self.orders:
            numbers, inverse = np.unique(
                transitions.rows[:, self.order_column], return_inverse=True
            )
            self._budget.spend(1e-6 * len(numbers))
            place = {token: index for index, token in enumerate(allowed)}
            ends = [
                _first_allowed(self.orders.runs[number], place, last) for number in numbers.tolist()
            ]
            end = np.array(ends)[inverse]
            found = [
                (allowed[i], transitions.at((end == i).nonzero()[0])) for i in sorted(set(ends))
            ]
        else:
            held = held[held > 0]
            found = [
                (t, transitions.times(transitions.rows[:, self.column[t]] / held)) for t in allowed
            ]
        return [(token, part) for token, part in found if part], rest

    def rewrite(self, rows: StateRows, where: Ints, change: Callable[[Runs], Runs]) -> None:
        """Apply `change` to the ordering in the rows `where`, and update the counts to match."""
        assert self.orders
        numbers, inverse = np.unique(rows[where, self.order_column], return_inverse=True)
        self._budget.spend(2e-5 + 8e-6 * len(numbers))
        values = np.zeros((len(numbers), len(self.tokens) + 1), dtype=np.int32)
        for index, number in enumerate(numbers.tolist()):
            runs = change(self.orders.runs[number])
            values[index, -1] = self.orders.number(runs)
            for token, count in runs:
                values[index, self.column[token] - self.counts.start] += count
        rows[where, self.columns] = values[inverse]

    def copy_from(self, rows: StateRows, other: "TaskLine", source: StateRows) -> None:
        """Fill this line's columns from the same line in an encoding that has fewer tokens."""
        for token, column in other.column.items():
            rows[:, self.column[token]] = source[:, column]
        if other.orders:
            rows[:, self.order_column] = source[:, other.order_column]
        elif self.orders and other.tokens:
            (token,) = other.tokens
            counts, inverse = np.unique(source[:, other.column[token]], return_inverse=True)
            numbers = [self.orders.number(_joined_runs([(token, n)])) for n in counts.tolist()]
            rows[:, self.order_column] = np.array(numbers)[inverse]

    def _charge(self, transitions: Transitions) -> None:
        self._budget.spend(
            2e-5 + len(transitions.rows) * (6e-8 + 1.5e-9 * transitions.rows.shape[1])
        )

    def _change(
        self,
        transitions: Transitions,
        old: TaskToken | None,
        new: TaskToken | None,
        edit: Callable[..., NewOrders],
        *arguments: object,
    ) -> Transitions:
        if not transitions or self.saturated:
            return transitions
        self._charge(transitions)
        if old:
            transitions.rows[:, self.column[old]] -= 1
        if new:
            transitions.rows[:, self.column[new]] += 1
        return self._reorder(transitions, edit, arguments) if self.orders else transitions

    def _reorder(
        self,
        transitions: Transitions,
        edit: Callable[..., NewOrders],
        arguments: tuple[object, ...],
    ) -> Transitions:
        """Apply `edit` to the orderings. It is evaluated once for each distinct ordering."""
        assert self.orders
        cached = self._cache.setdefault((edit, *arguments), {})
        numbers, inverse = np.unique(transitions.rows[:, self.order_column], return_inverse=True)
        for number in set(numbers.tolist()).difference(cached):
            new_orders = edit(self.orders.runs[number], *arguments)
            self._budget.spend(8e-6 * len(new_orders))
            cached[number] = [
                (multiplicity, self.orders.number(runs)) for multiplicity, runs in new_orders
            ]
        found = [cached[number] for number in numbers.tolist()]
        table = np.array([new_order for new_orders in found for new_order in new_orders])
        self._budget.spend(4e-5 + 5e-7 * len(table) + 5e-8 * len(inverse))
        if len(table) > len(numbers):
            sizes = np.array([len(new_orders) for new_orders in found])
            copies = sizes[inverse]
            transitions = transitions.at(np.repeat(np.arange(len(inverse)), copies))
            offset = (sizes.cumsum() - sizes)[inverse] - (copies.cumsum() - copies)
            inverse = np.repeat(offset, copies) + np.arange(len(transitions.rate))
        transitions.rate = transitions.rate * table[inverse, 0]
        transitions.rows[:, self.order_column] = table[inverse, 1]
        return transitions


def sum_columns(rows: StateRows, columns: Iterable[int]) -> Ints:
    """The sum of the given columns in each state."""
    found = np.zeros(len(rows), dtype=np.int64)
    for column in columns:
        found += rows[:, column]
    return found


def _first_allowed(runs: Runs, place: dict[TaskToken, int], last: bool) -> int:
    return next(place[token] for token, _ in (runs[::-1] if last else runs) if token in place)


def _joined_runs(runs: Iterable[tuple[TaskToken | None, int]]) -> Runs:
    """Drop empty runs, and join adjacent runs of the same token."""
    joined: list[tuple[TaskToken, int]] = []
    for token, count in runs:
        if token and count:
            if joined and joined[-1][0] == token:
                count += joined.pop()[1]
            joined.append((token, count))
    return tuple(joined)


def _pushed(runs: Runs, token: TaskToken, front: bool) -> NewOrders:
    return [(1, _joined_runs(((token, 1), *runs) if front else (*runs, (token, 1))))]


def _swapped(runs: Runs, index: int, before: int, new: TaskToken | None) -> Runs:
    """Replace or remove the task that has `before` tasks ahead of it in run `index`."""
    old, count = runs[index]
    middle = (old, before), (new, 1), (old, count - before - 1)
    return _joined_runs((*runs[:index], *middle, *runs[index + 1 :]))


def _swapped_at_end(runs: Runs, old: TaskToken, new: TaskToken | None, last: bool) -> NewOrders:
    index = [index for index, (token, _) in enumerate(runs) if token == old][-1 if last else 0]
    return [(1, _swapped(runs, index, runs[index][1] - 1 if last else 0, new))]


def _swapped_anywhere(runs: Runs, old: TaskToken, new: TaskToken | None) -> NewOrders:
    places = [(index, count) for index, (token, count) in enumerate(runs) if token == old]
    if new is None:
        return [(count, _swapped(runs, index, 0, None)) for index, count in places]
    return [(1, _swapped(runs, i, before, new)) for i, count in places for before in range(count)]
