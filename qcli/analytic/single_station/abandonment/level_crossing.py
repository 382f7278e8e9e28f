"""M/G/1+G: the distribution of the workload (the offered wait), by level crossing.

The workload falls through a level x as often as arrivals raise it past x. That gives a Volterra
integral equation for its density (see Boxma, Perry and Stadje 2011), which is solved by
collocation, one polynomial panel at a time.
"""

import math
from functools import cache, cached_property, partial

import numpy as np

from qcli.analytic.distributions.panel_edges import thinned_edges
from qcli.analytic.distributions.transforms import excess_moment
from qcli.analytic.single_station.abandonment.impatient_class import (
    ImpatientClass,
    classes_of,
    require_finite_work,
    serves_in_arrival_order,
)
from qcli.analytic.single_station.abandonment.means import (
    IdleProbability,
    is_overloaded,
    overloaded_solution,
    patient_load,
)
from qcli.analytic.single_station.abandonment.mixed_distribution import (
    MixedDistribution,
    convolution,
    label_by_error,
)
from qcli.analytic.single_station.abandonment.offered_wait import OfferedWaitStream
from qcli.analytic.station import StationSolution
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.accuracy import MAX_APPROXIMATE_ERROR
from qcli.numerics.arrays import Floats
from qcli.numerics.budget import cache_with_refusals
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
_MAX_KINKS = 120
_MAX_REQUIRED_EDGES = 150
_MAX_WORK = 150_000  # for each panel tried, the earlier panels plus those of the services
_MAX_CLASSES = 200  # with more, _MAX_WORK would allow fewer than a dozen panels
_MAX_LEVEL = 1e15  # in typical service times


def solve(model: Model) -> StationSolution:
    """Solve one FCFS server with any service and patience distributions."""
    serves_in_arrival_order(model)  # raises if priorities change the order
    classes = classes_of(model)
    require_finite_work(classes)
    if is_overloaded(model, classes):
        return overloaded_solution(model, classes)
    solver = _VolterraSolver(classes)
    streams = [OfferedWaitStream(tasks, solver.distribution) for tasks in classes]
    return StationSolution(
        model, streams, IdleProbability(solver.idle_probability, solver.busy_probability)
    )


class _VolterraSolver:
    """Builds the density upwards from an unnormalized atom at 0, and normalizes it at the end."""

    def __init__(self, classes: list[ImpatientClass]) -> None:
        self._classes = classes
        self._atom, self._mass, self._error = 1.0, 0.0, 0.0
        self._edges, self._rows = [0.0], np.zeros((0, POINTS))
        self.distribution = cache_with_refusals(self._solve)

    def idle_probability(self) -> float:
        return label_by_error(self.distribution().masses[0], self.distribution().error)

    def busy_probability(self) -> float:
        return label_by_error(self.distribution().tail(np.zeros(1))[0], self.distribution().error)

    def _solve(self) -> MixedDistribution:
        if len(self._kinks) > _MAX_KINKS:
            raise NotApplicableError(
                f"level-crossing takes distributions with up to {_MAX_KINKS} distinct values"
            )
        required_edges = self._required_edges()
        width = min(self._scale, 1 / sum(t.rate for t in self._classes))
        work = 0 if len(self._classes) <= _MAX_CLASSES else _MAX_WORK
        while work < _MAX_WORK:
            work += sum(len(self._edges) + len(t.service_edges) + 20 for t in self._classes)
            low = self._edges[-1]
            high = min(
                low + width,
                required_edges[np.searchsorted(required_edges, low * (1 + 1e-12), "right")],
            )
            relative_error = self._add_panel(low, high)
            if relative_error > 1:
                width = (high - low) / (2 if relative_error < 1e4 else 4)
            elif (beyond := self._mass_beyond(high)) is not None:
                distribution = self._normalized(beyond)
                if not distribution.error < MAX_APPROXIMATE_ERROR:
                    raise NotApplicableError("the load is too close to 1")
                return distribution
            elif relative_error < 0.02:
                width = max(width, 2 * (high - low))
        raise NotApplicableError(
            "the queue is too long, or there are too many classes, for level-crossing"
        )

    @cached_property
    def _scale(self) -> float:
        times = [min(typical_time(tasks.option.service), tasks.allot) for tasks in self._classes]
        return max(times) or 1.0

    @cached_property
    def _finite_moments(self) -> int:
        """How many of the wait's first two moments are finite: each needs one more of service."""
        services = [
            t.option.service for t in self._classes if t.has_no_allot and not t.expires_in_service
        ]
        return sum(
            all(distribution.moment(order) < math.inf for distribution in services)
            for order in (2, 3)
        )

    def _error_weight(self, x: float) -> float:
        """The weight of an error at x. It grows with x if the moments of the wait depend on x."""
        patience_tail = max(float(tasks.patience_tail(np.array(x))) for tasks in self._classes)
        return float(1 + patience_tail * (x / self._scale) ** self._finite_moments)

    @cached_property
    def _kinks(self) -> Floats:
        found = [0.0]
        for tasks in self._classes:
            found += [*tasks.option.service.kinks(), tasks.allot]
            found += tasks.patience.kinks() if tasks.patience else ()
        return merged_edges(0.0, math.inf, found)[:-1]

    def _required_edges(self) -> Floats:
        """Where panels must end: the density jumps at each kink, and less so at their sums."""
        sums = self._kinks
        for _ in range(3):
            more = merged_edges(0.0, math.inf, np.add.outer(sums, self._kinks).ravel())[:-1]
            sums = more if len(more) <= _MAX_REQUIRED_EDGES else sums
        edges = [tasks.patience_edges for tasks in self._classes]
        return merged_edges(0.0, math.inf, sums, thinned_edges(edges))

    def _add_panel(self, low: float, high: float) -> float:
        """Solve on a panel and keep it if accurate. Returns its error over the error allowed."""
        x = sample_points(np.array([low]), np.array([high]))[0]
        system, known = panel_basis(x, low, high), np.zeros(POINTS)
        for tasks in self._classes:
            rate = tasks.rate * (
                tasks.patience_tail(x) if tasks.expires_in_service else np.ones(POINTS)
            )
            known += rate * self._upcrossings(tasks, tasks.holding_tail, x)
            system -= rate[:, None] * _panel_kernel(tasks, x, low, high)
        row = np.asarray(np.linalg.solve(system, known), dtype=float)
        weight = (high - low) * self._error_weight(high)
        # Cap the mass, or a steep rise in this panel could hide the error at its start.
        mass = self._mass + weight * min(abs(row[0]), 1e3 * abs(known[0]))
        relative_error = (
            float(truncation_error(row) * weight / (_TOLERANCE * mass)) if mass else 0.0
        )
        if relative_error > 1 and high - low > 1e-11 * max(low, self._scale * 1e-3):
            return relative_error
        self._edges.append(high)
        self._rows = np.vstack([self._rows, row])
        self._mass += weight * abs(row[0])
        self._error += relative_error * _TOLERANCE * mass
        if (size := self._mass) > 1e100:  # rescale before it overflows
            self._rows /= size
            self._atom, self._mass, self._error = self._atom / size, 1.0, self._error / size
        return min(relative_error, 1.0)

    def _density(self) -> Piecewise:
        return Piecewise(np.array(self._edges), self._rows)

    def _upcrossings(self, tasks: ImpatientClass, kernel: Function, x: Floats) -> Floats:
        """The integral of kernel(x - y) over the workloads y, so far, that an arrival joins."""
        found = self._atom * kernel(x)
        if len(self._rows):
            density, joining = self._density(), _joining(tasks)
            found += convolution(
                lambda y: density(y) * joining(y), density.edges, kernel, tasks.service_edges, x
            )
        return found

    def _mass_beyond(self, x: float) -> float | None:
        """The mass beyond x, or None if its distribution matters and more panels are needed."""
        at = np.array([x])
        joining = sum(t.rate * self._scale * t.patience_tail(at)[0] for t in self._classes)
        patience_tail = max(tasks.patience_tail(at)[0] for tasks in self._classes)
        all_gone = max(joining, patience_tail) * max(x / self._scale, 1.0) ** 2 < 1e-14
        final = all_gone or x > _MAX_LEVEL * self._scale
        negligible = 1e-2 * _TOLERANCE * self._mass / self._error_weight(x)
        if not final and abs(self._rows[-1].sum()) * x > negligible:
            return None
        beyond = 0.0
        for tasks in self._classes:
            curve = fit(tasks.holding_tail, tasks.service_edges)
            if tasks.expires_in_service:
                rate, past = tasks.rate * tasks.patience_tail(at)[0], 0.0
            else:  # a heavy tail has some of its mean past the last edge
                rate, past = tasks.rate, tasks.mean_holding_time - curve.total
                past = past if past > 1e-10 * tasks.mean_holding_time else 0.0
            kernel = partial(_remaining_work, curve, past)
            beyond += rate * float(self._upcrossings(tasks, kernel, at)[0])
        return max(beyond, 0.0) if final or beyond <= negligible else None

    def _normalized(self, beyond: float) -> MixedDistribution:
        density, spare_capacity = self._density(), 1 - patient_load(self._classes)
        beyond /= spare_capacity  # tasks that never abandon keep adding work beyond the last edge
        total = self._atom + density.total + beyond
        # Near saturation an error propagates through more services.
        error = self._error / (self._mass or 1.0) / spare_capacity
        places = np.array([0.0, self._edges[-1] * (1 + 1e-9)])
        masses = np.array([self._atom, beyond]) / total
        density = density.times(1 / total)
        return MixedDistribution(
            places, masses, density, error, self._finite_moments, cache(self._moment_beyond)
        )

    def _moment_beyond(self, order: int, longest: float) -> float:
        """Estimate `moment_beyond`, taking so large a workload to be the rest of one service."""
        end, total = self._edges[-1], 0.0
        if longest <= end:
            return total
        for tasks in self._classes:
            service, cap, rate = tasks.option.service, tasks.allot, tasks.rate
            if tasks.expires_in_service:
                cap = min(cap, tasks.patience_edges[-1])
                rate *= float(tasks.patience_tail(np.array(end)))
            total += rate * excess_moment(service, end, order + 1, min(cap, longest)) / (order + 1)
            if longest < cap:
                total += rate * longest**order * excess_moment(service, longest, 1, cap)
        return total


def _remaining_work(curve: Piecewise, past: float, t: Floats) -> Floats:
    return curve.remainder(t) + past


def _joining(tasks: ImpatientClass) -> Function:
    """P(an arrival adds work | workload). Under `in_service` the caller applies the deadline."""
    return np.ones_like if tasks.expires_in_service else tasks.patience_tail


def _panel_kernel(tasks: ImpatientClass, x: Floats, low: float, high: float) -> Floats:
    """The upcrossings of each point x (rows) from each polynomial of the panel itself (columns)."""
    edges = tasks.service_edges
    edges = edges[: np.searchsorted(edges, high - low) + 1]
    lags, weights = gauss_points(np.minimum(edges, (x - low)[:, None]))
    y = (x[:, None, None] - lags).reshape(POINTS, -1)
    weights = (weights * tasks.holding_tail(lags)).reshape(POINTS, -1) * _joining(tasks)(y)
    return np.asarray((weights[:, None, :] @ panel_basis(y, low, high))[:, 0])
