"""Allocating tables of records, and building the table of distributions."""

import ctypes
import hashlib
import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np

from qcli.model import distributions as d
from qcli.model.core import PerSize, Service
from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import LINE_BYTES
from qcli.simulation.kernel.records import DistributionRecord, EdgeRecord

_ALIGNMENT = 2 * LINE_BYTES  # processors fetch cache lines in pairs

# The fields of these classes, in order, become the record's a, b and c.
_KINDS = {
    d.Exponential: codes.EXPONENTIAL,
    d.Deterministic: codes.CONSTANT,
    d.Gamma: codes.GAMMA,
    d.Lognormal: codes.LOGNORMAL,
    d.Weibull: codes.WEIBULL,
    d.Uniform: codes.UNIFORM,
    d.Triangular: codes.TRIANGULAR,
    d.Normal: codes.NORMAL,
    d.Pareto: codes.PARETO,
    d.Frechet: codes.FRECHET,
}


@cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    """Return the NumPy dtype of a record class."""
    dtype: np.dtype[Any] = np.dtype(kind)
    return dtype


def table(kind: Any, records: Iterable[Any]) -> Array:
    """Return an aligned array that holds copies of these records."""
    return copied(np.frombuffer(b"".join(map(bytes, records)), dtype_of(kind)))


def blank(dtype: np.dtype[Any], *shape: int) -> Array:
    """Return zeros that share no cache line with other data, to avoid false sharing by threads."""
    size = dtype.itemsize * math.prod(shape)
    memory = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def copied(records: Array, count: int | None = None) -> Array:
    """Return an aligned copy with `count` records. Copying bytes is much faster than fields."""
    copy = blank(records.dtype, len(records) if count is None else count)
    ctypes.memmove(copy.ctypes.data, records.ctypes.data, min(records.nbytes, copy.nbytes))
    return copy


def stream_key(*name: object) -> int:
    """Hash a name to the key of a random stream.

    Streams are keyed by name, so adding a class or a station does not change the others' draws.
    """
    digest = hashlib.blake2b(ascii(name).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class DistributionTable:
    """Builds the table of distributions, and the table of edges that holds all lists."""

    def __init__(self) -> None:
        self.records, self.edges = [DistributionRecord()], [EdgeRecord()]
        self.listed: list[d.Distribution] = []
        self._index: dict[Service, int] = {}
        # A long empirical distribution is slow to hash.
        self._by_identity: dict[int, tuple[Service, int]] = {}

    def add_edges(self, edges: Iterable[EdgeRecord]) -> tuple[int, int]:
        """Append edges, and return the index of the first and their number."""
        first = len(self.edges)
        self.edges += edges
        return first, len(self.edges) - first

    def add_outcomes(
        self, probabilities: Sequence[float], outcomes: Iterable[EdgeRecord]
    ) -> tuple[int, int]:
        """Append the outcomes of a random choice, with cumulative bounds and a guide table."""
        first, count = self.add_edges(outcomes)
        bounds = list(accumulate(probabilities))
        for n, (edge, bound) in enumerate(zip(self.edges[first:], bounds, strict=True)):
            least = n / count * (1 - 1e-15)  # a draw times the count may round up to n
            edge.bound, edge.guide = bound, first + bisect_left(bounds, least, hi=count - 1)
        return first, count

    def index(self, distribution: Service | None) -> int:
        """Return the index of a distribution, adding it if necessary. None has index 0."""
        if distribution is None:
            return 0
        if id(distribution) not in self._by_identity:
            if distribution not in self._index:
                self.records.append(self._lower(distribution))
                self._index[distribution] = len(self.records) - 1
            self._by_identity[id(distribution)] = distribution, self._index[distribution]
        return self._by_identity[id(distribution)][1]

    def _lower(self, distribution: Service) -> DistributionRecord:
        if isinstance(distribution, PerSize):
            return DistributionRecord(codes.PER_SIZE, distribution.time)
        self.listed.append(distribution)
        if isinstance(distribution, d.Mixture):
            record = DistributionRecord(codes.MIXTURE)
            parts = [EdgeRecord(target=self.index(part)) for part in distribution.parts]
            record.first, record.count = self.add_outcomes(distribution.weights, parts)
        elif isinstance(distribution, d.Empirical):
            record = DistributionRecord(codes.EMPIRICAL)
            values = (EdgeRecord(value=value) for value in distribution.values)
            record.first, record.count = self.add_outcomes(distribution.weights, values)
        else:
            record = DistributionRecord(_KINDS[type(distribution)], *vars(distribution).values())
        record.mean = distribution.mean
        record.variance = distribution.variance if math.isfinite(distribution.mean) else math.inf
        return record
