"""Reachability and strongly connected components in a directed graph.

SciPy has both, but importing scipy.sparse takes longer than solving a typical network.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Bools, Ints


def int_array(values: Iterable[int]) -> Ints:
    """The values as an array that can be used as an index."""
    return np.fromiter(values, np.intp)


class Graph:
    """A directed graph on the vertices 0 to size - 1, with edges from `sources` to `targets`."""

    def __init__(self, size: int, sources: Ints, targets: Ints) -> None:
        self.size = size
        self.sources, self.targets = np.divmod(np.unique(sources * size + targets), size)

    @cached_property
    def successors(self) -> list[list[int]]:
        lists: list[list[int]] = [[] for _ in range(self.size)]
        for source, target in zip(self.sources.tolist(), self.targets.tolist(), strict=True):
            lists[source].append(target)
        return lists

    @cached_property
    def backwards(self) -> "Graph":
        """The same graph with every edge reversed."""
        return Graph(self.size, self.targets, self.sources)

    def downstream_of(self, starts: Bools) -> Bools:
        """A mask of the vertices one or more edges away from those in the mask `starts`."""
        found = np.zeros(self.size, dtype=bool)
        if starts.any():
            found[list(self.reachable(np.flatnonzero(starts).tolist()))] = True
        return found

    def reachable(self, starts: list[int], avoiding: int = -1) -> set[int]:
        """The vertices one or more edges from `starts`, by paths that skip `avoiding`."""
        seen, frontier, successors = {avoiding}, list(starts), self.successors
        while frontier:
            for other in successors[frontier.pop()]:
                if other not in seen:
                    seen.add(other)
                    frontier.append(other)
        return seen - {avoiding}

    @cached_property
    def components(self) -> Ints:
        """For each vertex, a label of its strongly connected component (Kosaraju's algorithm)."""
        labels = [-1] * self.size
        for root in reversed(self._finishing_order()):
            frontier = [root]
            while frontier:
                if labels[vertex := frontier.pop()] < 0:
                    labels[vertex] = root
                    frontier += self.backwards.successors[vertex]
        return int_array(labels)

    def _finishing_order(self) -> list[int]:
        """The vertices in the order in which a depth-first search finishes them."""
        order, seen = [], [False] * self.size
        stack = [(-1, iter(range(self.size)))]
        while stack:
            for other in stack[-1][1]:
                if not seen[other]:
                    seen[other] = True
                    stack.append((other, iter(self.successors[other])))
                    break
            else:
                order.append(stack.pop()[0])
        return order[:-1]
