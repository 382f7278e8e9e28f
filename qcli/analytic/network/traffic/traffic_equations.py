"""The traffic equations (Jackson 1957) for the routing probabilities that `next` gives."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.model.core import Model, TaskClass
from qcli.model.reach import reachable_by_next
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.graph import Graph, int_array

_MAX_DENSE = 1200  # up to this size, a dense inverse is faster than importing SciPy
_MAX_FACTORED = 2500  # beyond this size, the LU factors of a well-connected network fill in


class RoutingMatrix:
    """The routing probabilities among the stations that `next` leads to from `starts`.

    The matrix is stored as `sources`, `targets` and `shares`. These, and all vectors, are indexed
    by position in `stations`. `leaving` is the probability of leaving the network after each
    station.
    """

    def __init__(self, model: Model, tasks: TaskClass, starts: frozenset[int]) -> None:
        listed = sorted(reachable_by_next(model, tasks, starts))
        self.stations, self.size = int_array(listed), len(listed)
        self.position = {station: position for position, station in enumerate(listed)}
        successors = [model.next_stations(tasks, station) for station in listed]
        self.sources = np.repeat(np.arange(self.size), int_array(map(len, successors)))
        self.targets = int_array(
            self.position[station] for pairs in successors for station, _ in pairs
        )
        self.shares = np.fromiter((share for pairs in successors for _, share in pairs), float)
        staying = np.bincount(self.sources, self.shares, self.size)
        self.leaving = np.where(staying < 1 - 1e-15, 1 - staying, 0.0)
        self._graph = Graph(self.size, self.sources, self.targets)
        self._unscaled = self._latest = TrafficEquations(self, np.ones(self.size), _MAX_DENSE)
        self._reached: dict[frozenset[int], Ints] = {}
        self._leading: dict[bytes, Bools] = {}

    def equations(self, served_fraction: Floats) -> "TrafficEquations":
        """Return the equations when each station serves only a fraction of its arrivals."""
        if (served_fraction == 1).all():
            return self._unscaled
        if not np.array_equal(served_fraction, self._latest.served_fraction):
            # A fixed-point iteration builds many of these, so dense inverses pay off less.
            self._latest = TrafficEquations(self, served_fraction, _MAX_DENSE // 6)
        return self._latest

    def reached_from(self, starts: Ints) -> Ints:
        """Return the stations that a task can visit after `starts`."""
        # Stations in one strongly connected component reach the same stations.
        key = frozenset(self._graph.components[starts].tolist())
        if key not in self._reached:
            self._reached[key] = int_array(sorted(self._graph.reachable(starts.tolist())))
        return self._reached[key]

    def leading_to(self, marked: Bools) -> Bools:
        """Return the stations from which a task can go on to a marked one."""
        key = marked.tobytes()
        if key not in self._leading:
            self._leading[key] = self._graph.backwards.downstream_of(marked)
        return self._leading[key]


class TrafficEquations:
    """The linear system x = b + P'x, where P is the routing matrix scaled by the served fractions.

    Under overload these are the equations of Goodman and Massey (1984).
    """

    def __init__(self, matrix: RoutingMatrix, served_fraction: Floats, max_dense: int) -> None:
        self.size, self.served_fraction, self.max_dense = matrix.size, served_fraction, max_dense
        self.rows, self.columns, self.shares = matrix.targets, matrix.sources, matrix.shares
        self.entries = matrix.shares * served_fraction[matrix.sources]

    def arrivals(self, departing: Floats) -> Floats:
        """Return the arrival rate at each station, given the rate at which routes end at each."""
        first = np.bincount(self.rows, departing[self.columns] * self.shares, self.size)
        return np.maximum(self._solve(np.asarray(first, float), backwards=False), 0.0)

    def sum_ahead(self, values: Floats) -> Floats:
        """For a task that leaves each station, return the mean sum of `values` over its later
        visits.
        """
        on_arrival = self._solve(values, backwards=True)
        sums = np.bincount(self.columns, on_arrival[self.rows] * self.shares, self.size)
        return np.asarray(sums, float)

    def _solve(self, rhs: Floats, *, backwards: bool) -> Floats:
        if not rhs.any():
            return np.zeros(self.size)
        if self.size <= self.max_dense:
            return (self._inverse.T if backwards else self._inverse) @ rhs
        if self.size > _MAX_FACTORED and "_factors" not in vars(self):
            found = self._iterate(rhs, backwards=backwards)
            if found is not None:
                return found
        return self._factors(rhs, "T" if backwards else "N")

    @cached_property
    def _inverse(self) -> Floats:
        matrix = np.eye(self.size)
        np.subtract.at(matrix, (self.rows, self.columns), self.entries)
        return np.asarray(np.linalg.inv(matrix), dtype=float)

    @cached_property
    def _factors(self) -> Callable[[Floats, str], Floats]:
        from scipy.sparse import csc_array, eye_array
        from scipy.sparse.linalg import splu

        routing = csc_array((self.entries, (self.rows, self.columns)), shape=(self.size, self.size))
        solve: Callable[[Floats, str], Floats] = splu(
            eye_array(self.size, format="csc") - routing, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0
        ).solve
        return solve

    def _iterate(self, rhs: Floats, *, backwards: bool) -> Floats | None:
        """Solve by GMRES, which is fast on a well-connected network. Return None if it does not
        converge, as on long chains of stations, which are cheap to factor.
        """
        from scipy.sparse import csr_array, eye_array
        from scipy.sparse.linalg import gmres

        places = (self.columns, self.rows) if backwards else (self.rows, self.columns)
        matrix = eye_array(self.size) - csr_array((self.entries, places), (self.size, self.size))
        found, _ = gmres(matrix, rhs, rtol=1e-14, restart=40, maxiter=5)
        error = np.abs(matrix @ found - rhs).sum()
        return np.asarray(found) if error <= 1e-10 * np.abs(rhs).sum() else None
