"""One server with any patience and any service: the law of the work ahead, by level crossing.

Work falls through a level x as often as arrivals lift it past x. That is a Volterra equation for
its density, which is solved by collocation, one polynomial panel after another.
"""

import math
from functools import cache, cached_property, partial

import numpy as np

from qcli.analytic.distributions.panel_edges import thinned_edges
from qcli.analytic.distributions.transforms import excess_moment
from qcli.analytic.single_station.abandonment.averages import endless_load, is_swamped, swamped
from qcli.analytic.single_station.abandonment.mixed_distribution import (
    USELESS,
    Law,
    convolution,
    graded,
)
from qcli.analytic.single_station.abandonment.offered_wait import OfferedStream
from qcli.analytic.single_station.abandonment.tasks import (
    Tasks,
    in_order,
    require_finite_work,
    tasks_of,
)
from qcli.analytic.station import Occupancy, StationSolution
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import (
    POINTS,
    Function,
    Piecewise,
    fit,
    gauss_points,
    merged_edges,
    panel_basis,
    sample_points,
    truncation_error,
)
from qcli.policy.tail_curves import typical_time

_TOLERANCE = 1e-10
_MOST_KINKS = 120
_MOST_SEEDS = 150
_MOST_WORK = 150_000  # earlier panels and those of the services, summed over the panels tried
_MOST_CLASSES = 200  # with more, that work would not pay for a dozen panels
_FARTHEST = 1e15  # times the scale of a service


def solve(model: Model) -> StationSolution:
    in_order(model)
    classes = tasks_of(model)
    require_finite_work(classes)
    if is_swamped(model, classes):
        return swamped(model, classes)
    march = _March(tuple(classes))
    streams = [OfferedStream(tasks, march.law) for tasks in classes]
    return StationSolution(model, streams, _Idleness(march))


class _Idleness(Occupancy):
    def __init__(self, march: "_March") -> None:
        self._march = march

    def equals(self, n: int) -> float | None:
        return None if n else graded(self._march.law().masses[0], self._march.law().error)

    def over(self, n: int) -> float | None:
        law = None if n else self._march.law()
        return graded(law.tail(np.zeros(1))[0], law.error) if law else None


class _March:
    """The density is found beside an atom at 0 of any size, and scaled at the end."""

    def __init__(self, classes: tuple[Tasks, ...]) -> None:
        self._classes = classes
        self._atom, self._mass, self._error = 1.0, 0.0, 0.0
        self._edges, self._rows = [0.0], np.zeros((0, POINTS))
        self._outcome = cache(self._try)

    def law(self) -> Law:
        found = self._outcome()
        if isinstance(found, str):
            raise NotApplicableError(found)
        return found

    def _try(self) -> Law | str:
        if len(self._kinks) > _MOST_KINKS:
            return f"level-crossing takes distributions with up to {_MOST_KINKS} distinct values"
        seeds, width = self._seeds(), min(self._scale, 1 / sum(t.rate for t in self._classes))
        work = 0 if len(self._classes) <= _MOST_CLASSES else _MOST_WORK
        while work < _MOST_WORK:
            work += sum(len(self._edges) + len(t.service_edges) + 20 for t in self._classes)
            low = self._edges[-1]
            high = min(low + width, seeds[np.searchsorted(seeds, low * (1 + 1e-12), "right")])
            excess = self._add_panel(low, high)
            if excess > 1:
                width = (high - low) / (2 if excess < 1e4 else 4)
            elif (beyond := self._rest(high)) is not None:
                law = self._normalised(beyond)
                return law if law.error < USELESS else "the load is too close to 1"
            elif excess < 0.02:
                width = max(width, 2 * (high - low))
        return "the queue is too long, or there are too many classes, for level-crossing"

    @cached_property
    def _scale(self) -> float:
        times = [min(typical_time(tasks.effort.service), tasks.allot) for tasks in self._classes]
        return max(times) or 1.0

    @cached_property
    def _finite_moments(self) -> int:
        """The wait has one moment fewer than the services that may run to their end."""
        services = [t.effort.service for t in self._classes if t.uncut and not t.freed_by_deadline]
        return sum(all(law.moment(order) < math.inf for law in services) for order in (2, 3))

    def _stake(self, x: float) -> float:
        """What an error at x counts for: more far out, if the moments of long waits rest on it."""
        lasting = max(float(tasks.lasting(np.array(x))) for tasks in self._classes)
        return float(1 + lasting * (x / self._scale) ** self._finite_moments)

    @cached_property
    def _kinks(self) -> Floats:
        found = [0.0]
        for tasks in self._classes:
            found += [*tasks.effort.service.kinks(), tasks.allot]
            found += tasks.patience.kinks() if tasks.patience else ()
        return merged_edges(0.0, math.inf, found)[:-1]

    def _seeds(self) -> Floats:
        """The density jumps at each kink, and less and less sharply at their sums."""
        sums = self._kinks
        for _ in range(3):
            more = merged_edges(0.0, math.inf, np.add.outer(sums, self._kinks).ravel())[:-1]
            sums = more if len(more) <= _MOST_SEEDS else sums
        edges = [tasks.patience_edges for tasks in self._classes]
        return merged_edges(0.0, math.inf, sums, thinned_edges(edges))

    def _add_panel(self, low: float, high: float) -> float:
        """Keep the panel if it fits. Returns its misfit over the greatest that is allowed."""
        x = sample_points(np.array([low]), np.array([high]))[0]
        system, known = panel_basis(x, low, high), np.zeros(POINTS)
        for tasks in self._classes:
            rate = tasks.rate * (tasks.lasting(x) if tasks.freed_by_deadline else np.ones(POINTS))
            known += rate * self._lifted(tasks, tasks.occupying, x)
            system -= rate[:, None] * _own_share(tasks, x, low, high)
        row = np.asarray(np.linalg.solve(system, known), dtype=float)
        stake = (high - low) * self._stake(high)
        # A panel over which the density soars could hide the start from which it grows.
        mass = self._mass + stake * min(abs(row[0]), 1e3 * abs(known[0]))
        excess = float(truncation_error(row) * stake / (_TOLERANCE * mass)) if mass else 0.0
        if excess > 1 and high - low > 1e-11 * max(low, self._scale * 1e-3):
            return excess
        self._edges.append(high)
        self._rows = np.vstack([self._rows, row])
        self._mass += stake * abs(row[0])
        self._error += excess * _TOLERANCE * mass
        if (size := self._mass) > 1e100:
            self._rows /= size
            self._atom, self._mass, self._error = self._atom / size, 1.0, self._error / size
        return min(excess, 1.0)

    def _density(self) -> Piecewise:
        return Piecewise(np.array(self._edges), self._rows)

    def _lifted(self, tasks: Tasks, passing: Function, x: Floats) -> Floats:
        """The mean of passing(x - y) over the work y so far that an arrival finds and joins."""
        found = self._atom * passing(x)
        if len(self._rows):
            density, joining = self._density(), _joining(tasks)
            found += convolution(
                lambda y: density(y) * joining(y), density.edges, passing, tasks.service_edges, x
            )
        return found

    def _rest(self, x: float) -> float | None:
        """The mass beyond x, if there is no need to know how it is spread."""
        at = np.array([x])
        joining = sum(t.rate * self._scale * t.lasting(at)[0] for t in self._classes)
        lasting = max(tasks.lasting(at)[0] for tasks in self._classes)
        all_gone = max(joining, lasting) * max(x / self._scale, 1.0) ** 2 < 1e-14
        final = all_gone or x > _FARTHEST * self._scale
        negligible = 1e-2 * _TOLERANCE * self._mass / self._stake(x)
        if not final and abs(self._rows[-1].sum()) * x > negligible:
            return None
        beyond = 0.0
        for tasks in self._classes:
            curve = fit(tasks.occupying, tasks.service_edges)
            if tasks.freed_by_deadline:
                rate, past = tasks.rate * tasks.lasting(at)[0], 0.0
            else:  # a heavy tail has some of its mean past the last edge
                rate, past = tasks.rate, tasks.mean_held - curve.total
                past = past * (past > 1e-10 * tasks.mean_held)
            passing = partial(_still_to_go, curve, past)
            beyond += rate * float(self._lifted(tasks, passing, at)[0])
        return max(beyond, 0.0) if final or beyond <= negligible else None

    def _normalised(self, beyond: float) -> Law:
        density, spare = self._density(), 1 - endless_load(list(self._classes))
        beyond /= spare  # tasks without patience also join beyond the last edge, and add work there
        total = self._atom + density.total + beyond
        # Near saturation an error is carried on through ever more services.
        error = self._error / (self._mass or 1.0) / spare
        places = np.array([0.0, self._edges[-1] * (1 + 1e-9)])
        masses = np.array([self._atom, beyond]) / total
        density = density.times(1 / total)
        return Law(places, masses, density, error, self._finite_moments, cache(self._moment_beyond))

    def _moment_beyond(self, order: int, longest: float) -> float:
        """An estimate of `Law.moment_beyond`: work so far out is the rest of one long service."""
        end, total = self._edges[-1], 0.0
        for tasks in self._classes if longest > end else ():
            service, cap, rate = tasks.effort.service, tasks.allot, tasks.rate
            if tasks.freed_by_deadline:
                cap = min(cap, tasks.patience_edges[-1])
                rate *= float(tasks.lasting(np.array(end)))
            total += rate * excess_moment(service, end, order + 1, min(cap, longest)) / (order + 1)
            if longest < cap:
                total += rate * longest**order * excess_moment(service, longest, 1, cap)
        return total


def _still_to_go(curve: Piecewise, past: float, t: Floats) -> Floats:
    return curve.remainder(t) + past


def _joining(tasks: Tasks) -> Function:
    """Under `in_service` the deadline is applied at the level crossed instead."""
    return np.ones_like if tasks.freed_by_deadline else tasks.lasting


def _own_share(tasks: Tasks, x: Floats, low: float, high: float) -> Floats:
    """What each polynomial of the panel (columns) lifts past each of its points (rows)."""
    edges = tasks.service_edges
    edges = edges[: np.searchsorted(edges, high - low) + 1]
    lags, weights = gauss_points(np.minimum(edges, (x - low)[:, None]))
    y = (x[:, None, None] - lags).reshape(POINTS, -1)
    weights = (weights * tasks.occupying(lags)).reshape(POINTS, -1) * _joining(tasks)(y)
    return np.asarray((weights[:, None, :] @ panel_basis(y, low, high))[:, 0])
