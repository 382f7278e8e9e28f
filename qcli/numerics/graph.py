"""Who can reach whom in a directed graph."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Bools, Ints


def int_array(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.intp)


class Graph:
    def __init__(self, size: int, sources: Ints, targets: Ints) -> None:
        self.size = size
        self.sources, self.targets = np.divmod(np.unique(sources * size + targets), size)

    @cached_property
    def following(self) -> list[list[int]]:
        lists: list[list[int]] = [[] for _ in range(self.size)]
        for source, target in zip(self.sources.tolist(), self.targets.tolist(), strict=True):
            lists[source].append(target)
        return lists

    @cached_property
    def backwards(self) -> "Graph":
        return Graph(self.size, self.targets, self.sources)

    def downstream_of(self, starts: Bools) -> Bools:
        """All that is one step or more from `starts`."""
        found = np.zeros(self.size, dtype=bool)
        if starts.any():
            found[list(self.reachable(np.flatnonzero(starts).tolist()))] = True
        return found

    def reachable(self, starts: list[int], avoiding: int = -1) -> set[int]:
        """All that is one step or more from `starts`, by paths that stay off one vertex."""
        seen, frontier, following = {avoiding}, list(starts), self.following
        while frontier:
            for other in following[frontier.pop()]:
                if other not in seen:
                    seen.add(other)
                    frontier.append(other)
        return seen - {avoiding}

    @cached_property
    def components(self) -> Ints:
        """A label that vertices share if each can reach the other (Kosaraju's method)."""
        labels = [-1] * self.size
        for root in reversed(self._finishing_order()):
            frontier = [root]
            while frontier:
                if labels[vertex := frontier.pop()] < 0:
                    labels[vertex] = root
                    frontier += self.backwards.following[vertex]
        return int_array(labels)

    def _finishing_order(self) -> list[int]:
        order, seen = [], [False] * self.size
        stack = [(-1, iter(range(self.size)))]
        while stack:
            for other in stack[-1][1]:
                if not seen[other]:
                    seen[other] = True
                    stack.append((other, iter(self.following[other])))
                    break
            else:
                order.append(stack.pop()[0])
        return order[:-1]
