"""Sorted sets and linked lists of tasks, linked through the task records themselves.

A task that sorts after the last one in a `SortedTasks` is appended to its list, so FCFS takes
constant time. Any other task goes into a pairing heap (Fredman, Sedgewick, Sleator and Tarjan
1986), at logarithmic amortized cost.
"""

from qcli.simulation.kernel.primitives import inline, noinline
from qcli.simulation.kernel.records import LinkedList, SortedTasks, Task
from qcli.simulation.kernel.world import World


@inline
def precedes(a: Task, b: Task) -> bool:
    """Return whether task `a` sorts before task `b`, by (rank, key, order)."""
    if a.rank != b.rank:
        return a.rank < b.rank
    if a.key != b.key:
        return a.key < b.key
    return a.order < b.order


@inline
def push(w: World, line: SortedTasks, t: int) -> None:
    """Insert a task."""
    task, tail = w.tasks[t], line.tail
    line.count += 1
    task.next = 0
    if tail == 0 or precedes(w.tasks[tail], task):
        task.in_heap, task.previous = 0, tail
        # Task 0 is a sentinel that absorbs this write when the list is empty.
        w.tasks[tail].next = t
        line.head = line.head if tail else t
        line.tail = t
    else:
        task.in_heap, task.previous, task.child = 1, 0, 0
        line.root = _meld(w, line.root, t)


@inline
def first(w: World, line: SortedTasks) -> int:
    """Return the first task, or 0 if there is none."""
    if line.root and (line.head == 0 or precedes(w.tasks[line.root], w.tasks[line.head])):
        return line.root
    return line.head


@inline
def remove(w: World, line: SortedTasks, t: int) -> None:
    """Remove a task, wherever it is in the order."""
    task = w.tasks[t]
    line.count -= 1
    if task.in_heap:
        _remove_heaped(w, line, t)
        return
    before, after = task.previous, task.next
    w.tasks[before].next = after
    w.tasks[after].previous = before
    line.head = line.head if before else after
    line.tail = line.tail if after else before


def clear(line: SortedTasks) -> None:
    """Forget all the tasks."""
    line.count = line.head = line.tail = line.root = 0


@noinline
def link(w: World, chain: LinkedList, t: int) -> None:
    """Append a task to a linked list."""
    w.tasks[t].before, w.tasks[t].after = chain.tail, 0
    w.tasks[chain.tail].after = t
    chain.head = chain.head or t
    chain.tail = t


@noinline
def unlink(w: World, chain: LinkedList, t: int) -> None:
    """Remove a task from a linked list."""
    before, after = w.tasks[t].before, w.tasks[t].after
    w.tasks[before].after = after
    w.tasks[after].before = before
    chain.head = chain.head if before else after
    chain.tail = chain.tail if after else before


def _meld(w: World, a: int, b: int) -> int:
    """Join two heaps and return the root. A first child's `previous` is its parent."""
    if a == 0 or b == 0:
        return a or b
    if precedes(w.tasks[b], w.tasks[a]):
        a, b = b, a
    parent, child = w.tasks[a], w.tasks[b]
    child.previous, child.next = a, parent.child
    w.tasks[parent.child].previous = b
    parent.child = b
    return a


@noinline
def _remove_heaped(w: World, line: SortedTasks, t: int) -> None:
    """Remove a task from the heap, and merge its children by two-pass pairing."""
    task = w.tasks[t]
    if t == line.root:
        line.root = 0
    else:
        before = w.tasks[task.previous]
        if before.child == t:
            before.child = task.next
        else:
            before.next = task.next
        w.tasks[task.next].previous = task.previous
    paired, a = 0, task.child
    while a:
        b = w.tasks[a].next
        following = w.tasks[b].next if b else 0
        joined = _meld(w, a, b)
        w.tasks[joined].next = paired
        paired, a = joined, following
    rest = 0
    while paired:
        following = w.tasks[paired].next
        rest = _meld(w, rest, paired)
        paired = following
    line.root = _meld(w, line.root, rest)
