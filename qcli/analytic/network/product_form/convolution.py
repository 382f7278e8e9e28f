"""Buzen's (1973) convolution algorithm for closed and mixed product-form networks.

Exact mean value analysis (MVA) is numerically unstable at a station with many servers, because it
finds the probability of an empty station by subtraction. Convolution only adds positive terms, but
these can overflow. Each station's terms are therefore scaled by estimated throughputs, to the
probabilities that it would have in an open network. Every sum is then a probability, and underflow
is harmless.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.product_form.marginals import log_factorials, log_weights
from qcli.numerics.arrays import Floats, Ints

_MAX_CELLS = 4_000_000
_MAX_WORK = 1e9  # in floating-point operations; about two seconds
_CALL_OVERHEAD = 1500  # the cost of a NumPy call, in the same unit


class ServiceCentre(NamedTuple):
    """A station as the product form sees it."""

    servers: float
    demands: Floats  # by class: the service demand per cycle
    open_load: float = 0.0  # in erlangs


class CentreMarginals(NamedTuple):
    """The distributions of the number of closed tasks at one service centre."""

    total: Floats
    on_arrival: Floats  # the total as an arrival of each class sees it (the arrival theorem)
    by_class: list[Floats]
    constant: float  # the normalizing constant, G(N)
    ratios: Floats  # G(N - 1) / G(N), with one task fewer of each class in turn


def is_affordable(populations: Sequence[int], centres: Sequence[ServiceCentre]) -> bool:
    """Whether convolution fits the limits on memory and time, by a heuristic estimate."""
    cells, tasks = math.prod(n + 1 for n in populations), sum(populations)
    if cells > _MAX_CELLS:
        return False
    heads = sum(min(centre.servers, tasks) for centre in centres)
    if len(populations) == 1:
        work = heads * cells / 4 + len(centres) * 20 * (cells + _CALL_OVERHEAD)
    else:
        cost = cells * len(populations)
        work = heads * (cost + _CALL_OVERHEAD) + len(centres) * (cost + 3 * _CALL_OVERHEAD * tasks)
    marginals_work = len(centres) * 4 * cells * (len(populations) + 2)
    return work * max(math.log2(len(centres) or 1), 1) + marginals_work <= _MAX_WORK


class Convolution:
    """The normalizing constants and marginal distributions of a closed network.

    For each class, `delay` is the time per cycle without queueing and `guess` an estimate of its
    throughput.
    """

    def __init__(
        self,
        populations: Sequence[int],
        centres: Sequence[ServiceCentre],
        delay: Floats,
        guess: Floats,
    ) -> None:
        self.lattice, self.delay, self.guess = _PopulationLattice(populations), delay, guess
        self.factors = [self._factor(centre) for centre in centres]

    def solve(self) -> tuple[Floats, list[CentreMarginals]] | None:
        """Return the throughputs and each centre's marginals, or None if the guess was too poor."""
        idle = self._factor(ServiceCentre(math.inf, self.delay)).probabilities()
        marginals = [self._marginal(*pair) for pair in _leave_one_out(self.factors, idle)]
        if not marginals:
            return self.lattice.counts[:, -1] / self.delay, []
        if min(marginal.constant for marginal in marginals) < 1e-250:
            return None
        return self.guess * marginals[0].ratios, marginals

    def marginal_of_delay(self, times: Floats) -> CentreMarginals:
        """Return the marginals of the tasks that are in the part `times` of the delay."""
        other_delay = ServiceCentre(math.inf, np.maximum(self.delay - times, 0.0))
        rest = self._factor(other_delay).probabilities()
        for factor in self.factors:
            rest = factor.multiply(rest)
        return self._marginal(self._factor(ServiceCentre(math.inf, times)), rest)

    def _factor(self, centre: ServiceCentre) -> "_CentreFactor":
        return _CentreFactor(self.lattice, centre._replace(demands=centre.demands * self.guess))

    def _marginal(self, factor: "_CentreFactor", rest: Floats) -> CentreMarginals:
        """Return the marginals of a centre, given the convolution of all the others."""
        lattice, probabilities = self.lattice, factor.probabilities()[:-1]
        constant = max(float(probabilities @ rest[-2::-1]), 1e-300)
        joint = probabilities * rest[-2::-1] / constant
        seen = np.array(
            [
                lattice.by_total(probabilities * rest[previous[::-1]])
                for previous in lattice.predecessors
            ]
        )
        reduced = np.maximum(seen.sum(axis=1), 1e-300)
        own = [np.asarray(np.bincount(counts, joint), float) for counts in lattice.counts]
        return CentreMarginals(
            lattice.by_total(joint), seen / reduced[:, None], own, constant, reduced / constant
        )


def _leave_one_out(
    factors: list["_CentreFactor"], rest: Floats
) -> Iterator[tuple["_CentreFactor", Floats]]:
    """Yield each factor with the convolution of all the others, in O(n log n) convolutions."""
    if len(factors) <= 1:
        yield from ((factor, rest) for factor in factors)
        return
    halves = factors[: len(factors) // 2], factors[len(factors) // 2 :]
    for kept, applied in (halves, halves[::-1]):
        product = rest
        for factor in applied:
            product = factor.multiply(product)
        yield from _leave_one_out(kept, product)


class _PopulationLattice:
    """All population vectors up to the full one, N, ordered by their total.

    Reversing the order maps n to N - n. An array over the lattice has one extra zero at its end,
    which stands for vectors with a negative element.
    """

    def __init__(self, populations: Sequence[int]) -> None:
        shape = [n + 1 for n in populations]
        counts = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
        order = np.argsort(counts.sum(axis=0), kind="stable")
        self.size, self.tasks = len(order), sum(populations)
        self.counts = counts[:, order]
        self.totals: Ints = self.counts.sum(axis=0)
        self.bounds = np.searchsorted(self.totals, np.arange(self.tasks + 2))
        place = np.empty(self.size, np.intp)
        place[order] = np.arange(self.size)
        strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
        self.predecessors = np.array(  # by class: the index of the vector with one task fewer
            [
                np.where(own > 0, place[order - stride], self.size)
                for own, stride in zip(self.counts, strides, strict=True)
            ]
        )
        factorials = log_factorials(self.tasks)
        self.log_multinomials = factorials[self.totals] - factorials[self.counts].sum(axis=0)

    def by_total(self, values: Floats) -> Floats:
        """Sum values over the vectors with each total."""
        return np.add.reduceat(values, self.bounds[:-1])


class _CentreFactor:
    """One centre's factor: n tasks have probability exp(`logs[n]`), with classes drawn by `mix`."""

    def __init__(self, lattice: _PopulationLattice, centre: ServiceCentre) -> None:
        self.lattice, load = lattice, max(float(centre.demands.sum()), 1e-300)
        self.mix = centre.demands / load
        logs = log_weights(centre.servers, centre.open_load, lattice.tasks)
        logs += np.arange(lattice.tasks + 1) * math.log(load)
        self.logs = logs - np.logaddexp.reduce(logs)
        # From `head` tasks on, the probabilities fall geometrically by `ratio`.
        self.head = int(min(centre.servers - 1, lattice.tasks))
        self.ratio = (
            load / (centre.servers - centre.open_load) if self.head < lattice.tasks else 0.0
        )

    def probabilities(self) -> Floats:
        """Return the factor as an array over the lattice."""
        lattice = self.lattice
        logs = self.logs[lattice.totals] + lattice.log_multinomials
        for counts, share in zip(lattice.counts, self.mix.tolist(), strict=True):
            logs += counts * (math.log(share) if share else -1e30)
        return np.append(np.exp(logs), 0.0)

    def multiply(self, other: Floats) -> Floats:
        """Convolve with another array over the lattice, recursively in the geometric tail."""
        head = np.exp(self.logs[: self.head + 1])
        if len(self.mix) == 1:
            return self._multiply_one_class(other[:-1], head)
        lattice, used = self.lattice, np.flatnonzero(self.mix)
        mix, predecessors = self.mix[used], lattice.predecessors[used]
        result = other * head[-1]
        for start, stop in zip(lattice.bounds[1:-1], lattice.bounds[2:], strict=True):
            result[start:stop] += (self.ratio * mix) @ result.take(predecessors[:, start:stop])
        for probability in head[-2::-1]:
            result[:-1] = probability * other[:-1] + mix @ result.take(predecessors)
        return np.asarray(result)

    def _multiply_one_class(self, other: Floats, head: Floats) -> Floats:
        tail, step = other * head[-1], 1
        while step < len(tail):
            tail[step:] += self.ratio**step * tail[:-step]
            step *= 2
        result = np.zeros(len(other) + 1)
        result[self.head : -1] = tail[: len(tail) - self.head]
        if self.head:
            result[:-1] += np.convolve(other, head[:-1])[: len(other)]
        return result
