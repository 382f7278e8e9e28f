"""M/M/c with heterogeneous servers: groups of unequal speed that serve all classes.

While all servers are busy, the queue is that of one server with their total speed (Kleinrock 1961).
Otherwise the state is the number of busy servers in each group, as in a loss system.

The general CTMC solver is not used here. This chain is finite whatever the load, so it needs no
truncation, and with `pick: random` it has a closed form. QNA also solves one for each station with
groups, which should not cost the import of SciPy and a state-space search.
"""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.network.product_form.marginals import log_factorials
from qcli.analytic.network.product_form.sojourn_distributions import (
    ExponentialStages,
    TimedStream,
    TimeMixture,
    UnboundedDelay,
)
from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solver
from qcli.analytic.station import Occupancy, StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model, Station
from qcli.numerics.arrays import Floats, Ints

_MAX_DENSE = 700  # up to this many states, a dense solve is faster than importing SciPy
_MAX_STATES = 1_000_000
_MAX_WORK = 2e7  # the number of states times the bandwidth of the balance equations


class HeterogeneousServers:
    """The steady state of one station with server groups. `mean_service` is for a speed of 1."""

    def __init__(self, station: Station, arrival_rate: float, mean_service: float) -> None:
        self.counts = np.array([group.count for group in station.groups])
        self.rates = np.array([group.speed / mean_service for group in station.groups])
        self.pick, self.arrival_rate = station.pick, arrival_rate
        self.capacity = float(self.counts @ self.rates)
        self.load = arrival_rate / self.capacity
        self.stable = self.load < 1 - 1e-12
        states = math.prod((self.counts + 1).tolist())
        work = states * states / (self.counts.max() + 1) if self.pick == "first" else 0
        if self.stable and (states > _MAX_STATES or work > _MAX_WORK):
            raise NotApplicableError(f"the server groups of {station.name} have too many states")

    @cached_property
    def wait_probability(self) -> float:
        return float(self._probabilities[-1]) if self.stable else 1.0

    @cached_property
    def busy(self) -> Floats:
        """The mean number of busy servers in each group."""
        return np.asarray(self._states @ self._probabilities if self.stable else self.counts, float)

    def queue_length(self) -> Occupancy:
        """Return the distribution of the number present."""
        if not self.stable:
            return UnboundedOccupancy()
        head = np.asarray(np.bincount(self._states.sum(axis=0), self._probabilities), float)
        head[-1] *= 1 - self.load
        return TabulatedOccupancy.from_weights(head, ratio=self.load)

    def stream(self, rate: float, mean_service: float) -> TimedStream:
        """Return the waiting and response times of a class that arrives at `rate`."""
        if not self.stable:
            unbounded = [(1.0, UnboundedDelay())]
            return _HeterogeneousStream(self, rate, mean_service, unbounded, unbounded)
        queue = (1.0, self.capacity - self.arrival_rate)
        # A task that has waited gets whichever server is the first to finish.
        delayed = self.wait_probability * self.counts * self.rates / self.capacity
        immediate = np.maximum(self.busy * self.rates / self.arrival_rate - delayed, 0.0)
        responses = [
            (p, ExponentialStages([*wait, (1.0, mu)]))
            for wait, probabilities in (([], immediate), ([queue], delayed))
            for p, mu in zip(probabilities, self.rates, strict=True)
        ]
        waits = [(1.0, ExponentialStages([(self.wait_probability, queue[1])]))]
        return _HeterogeneousStream(self, rate, mean_service, waits, responses)

    @cached_property
    def _states(self) -> Ints:
        return np.indices(tuple(self.counts + 1)).reshape(len(self.counts), -1)

    @cached_property
    def _probabilities(self) -> Floats:
        """The probability of each state. The last, all busy, includes every queue length."""
        weights = (
            self._random_pick_weights() if self.pick == "random" else self._ordered_pick_weights()
        )
        weights[-1] /= 1 - self.load
        return np.asarray(weights / weights.sum())

    def _random_pick_weights(self) -> Floats:
        """Return unnormalized probabilities by detailed balance, as the chain is reversible."""
        busy, factorials = self._states, log_factorials(int(self.counts.sum()))
        free = self.counts[:, None] - busy
        logs = factorials[free.sum(axis=0)] - (factorials[busy] + factorials[free]).sum(axis=0)
        logs += np.log(self.arrival_rate / self.rates) @ busy
        return np.asarray(np.exp(logs - logs.max()))

    def _ordered_pick_weights(self) -> Floats:
        """Return unnormalized probabilities when arrivals take the first free group."""
        busy, shape = self._states, tuple(self.counts + 1)
        size = busy.shape[1]
        strides = np.array([math.prod(shape[g + 1 :]) for g in range(len(shape))])
        group, ending = np.nonzero(busy)
        starting = np.arange(size - 1)
        taken = np.argmax(busy[:, :-1] < self.counts[:, None], axis=0)
        sources = np.concatenate([ending, starting])
        targets = np.concatenate([ending - strides[group], starting + strides[taken]])
        rates = np.append(busy[group, ending] * self.rates[group], [self.arrival_rate] * (size - 1))
        # Weights are relative to a likely state, so that none overflows.
        ahead = np.cumsum(self.counts * self.rates) - self.counts * self.rates
        likely = np.clip((self.arrival_rate - ahead) // self.rates, 0, self.counts) @ strides
        return _solve_balance_equations(sources, targets, rates, int(likely))


def _solve_balance_equations(sources: Ints, targets: Ints, rates: Floats, anchor: int) -> Floats:
    """Solve the global balance equations of a CTMC, with the weight of `anchor` fixed at 1."""
    leaving = np.bincount(sources, rates)
    size, kept = len(leaving), targets != anchor
    rows, columns = (np.append(ends[kept], np.arange(size)) for ends in (targets, sources))
    entries, rhs = np.append(-rates[kept], leaving), leaving * (np.arange(size) == anchor)
    if size <= _MAX_DENSE:
        matrix = np.zeros((size, size))
        matrix[rows, columns] = entries
        return np.maximum(np.linalg.solve(matrix, rhs), 0.0)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spsolve

    return np.asarray(np.maximum(spsolve(csc_array((entries, (rows, columns))), rhs), 0.0))


class _HeterogeneousStream(TimedStream):
    def __init__(
        self,
        servers: HeterogeneousServers,
        rate: float,
        mean_service: float,
        waits: TimeMixture,
        responses: TimeMixture,
    ) -> None:
        super().__init__(rate, mean_service, waits, responses)
        self.servers = servers

    def throughput(self) -> float:
        return self.arrival_rate / max(self.servers.load, 1.0)

    def busy_servers(self) -> float:
        return float(self.servers.busy.sum()) * self.arrival_rate / self.servers.arrival_rate


class _HeterogeneousSolution(StationSolution):
    def __init__(self, model: Model) -> None:
        station = model.stations[0]
        if station.has_skills:
            raise NotApplicableError("it needs server groups that serve every class")
        means = [model.service_time(tasks).mean for tasks in model.classes]
        if max(means) > min(means) * (1 + 1e-12):
            raise NotApplicableError("it needs one mean service time for all classes")
        rates = [tasks.arrival_rate for tasks in model.classes]
        self.servers = HeterogeneousServers(station, sum(rates), means[0])
        streams = [self.servers.stream(rate, means[0]) for rate in rates]
        super().__init__(model, streams, self.servers.queue_length())

    def value(self, query: Query) -> float | None:
        place = self.model.group_index.get(query.station or "")
        if place is None or query.measure.kind != "utilization" or query.window:
            return super().value(query)
        servers, share = self.servers, 1.0
        if query.task_class is not None:
            tasks = self.model.classes[self.model.class_index[query.task_class]]
            share = tasks.arrival_rate / servers.arrival_rate
        return float(share * servers.busy[place[1]] / servers.counts[place[1]])


SOLVER = Solver(
    "unequal-channels",
    "exact",
    "Kleinrock (1961)",
    NON_QUEUEING_FEATURES | {"groups", "pick:random", "servers", "classes"},
    _HeterogeneousSolution,
    needs=frozenset({"groups"}),
    covers="M/M/c with server groups of unequal speed",
    page="networks.md",
)
