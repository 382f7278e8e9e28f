"""Building tables of records, and the table of laws."""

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
from qcli.simulation.kernel.records import Edge, Law

_APART = 2 * LINE_BYTES  # processors fetch lines in pairs

# Their fields, in order, are the law's a, b and c.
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
    dtype: np.dtype[Any] = np.dtype(kind)
    return dtype


def table(kind: Any, records: Iterable[Any]) -> Array:
    return copied(np.frombuffer(b"".join(map(bytes, records)), dtype_of(kind)))


def blank(dtype: np.dtype[Any], *shape: int) -> Array:
    """Zeros that share no line of the processor's cache, for which threads would else contend."""
    size = dtype.itemsize * math.prod(shape)
    room = np.zeros(size + 2 * _APART, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _APART)


def copied(records: Array, count: int | None = None) -> Array:
    """Into a table of so many records. As bytes, it is many times quicker than field by field."""
    copy = blank(records.dtype, len(records) if count is None else count)
    ctypes.memmove(copy.ctypes.data, records.ctypes.data, min(records.nbytes, copy.nbytes))
    return copy


def stream_key(*name: object) -> int:
    """Streams go by name, so that adding a class or a station leaves the others' draws alone."""
    digest = hashlib.blake2b(ascii(name).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class Laws:
    """The laws of a model, and the edges in which they and all else keep their lists."""

    def __init__(self) -> None:
        self.records, self.edges = [Law()], [Edge()]
        self.listed: list[d.Distribution] = []
        self._index: dict[Service, int] = {}
        self._by_identity: dict[int, tuple[Service, int]] = {}  # a long empirical law hashes slowly

    def add_edges(self, edges: Iterable[Edge]) -> tuple[int, int]:
        """Returns the first and the count."""
        first = len(self.edges)
        self.edges += edges
        return first, len(self.edges) - first

    def add_chances(self, chances: Sequence[float], outcomes: Iterable[Edge]) -> tuple[int, int]:
        """The outcomes get their bounds, and their guides."""
        first, count = self.add_edges(outcomes)
        bounds = list(accumulate(chances))
        for n, (edge, bound) in enumerate(zip(self.edges[first:], bounds, strict=True)):
            least = n / count * (1 - 1e-15)  # a draw times the count may round up to n
            edge.bound, edge.guide = bound, first + bisect_left(bounds, least, hi=count - 1)
        return first, count

    def index(self, law: Service | None) -> int:
        if law is None:
            return 0
        if id(law) not in self._by_identity:
            if law not in self._index:
                self.records.append(self._lower(law))
                self._index[law] = len(self.records) - 1
            self._by_identity[id(law)] = law, self._index[law]
        return self._by_identity[id(law)][1]

    def _lower(self, law: Service) -> Law:
        if isinstance(law, PerSize):
            return Law(codes.PER_SIZE, law.time)
        self.listed.append(law)
        if isinstance(law, d.Mixture):
            record = Law(codes.MIXTURE)
            parts = [Edge(target=self.index(part)) for part in law.parts]
            record.first, record.count = self.add_chances(law.weights, parts)
        elif isinstance(law, d.Empirical):
            record = Law(codes.EMPIRICAL)
            values = (Edge(value=value) for value in law.values)
            record.first, record.count = self.add_chances(law.weights, values)
        else:
            record = Law(_KINDS[type(law)], *vars(law).values())
        record.mean = law.mean
        record.variance = law.variance if math.isfinite(law.mean) else math.inf
        return record
