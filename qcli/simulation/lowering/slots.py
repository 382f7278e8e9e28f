"""The layout of measurements: cells (sets of tasks), time slots, and histogram bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.kernel.primitives import float_bits
from qcli.simulation.kernel.records import EdgeRecord
from qcli.simulation.kernel.world import BinScale, Cell, World
from qcli.simulation.lowering.tables import DistributionTable

# A place is ("at", station, class), with None meaning all; ("group", station, group); or ("node",
# name, None).
Place = tuple[str, int | str | None, int | None]

_MAX_BINS = 2**20  # in one replication
_MAX_BIN_BITS = 7  # at most 2**7 bins for each doubling of the value
_OCTAVES_BELOW, _OCTAVES_ABOVE = 14, 24
# For each measure that needs a histogram, the field of `Cell` that locates it.
BIN_FIELDS = {
    "number_equals": "number_cuts",
    "number_over": "number_cuts",
    "wait_within": "wait_cuts",
    "response_within": "response_cuts",
    "wait_percentile": "wait_bins",
    "response_percentile": "response_bins",
    "storage_percentile": "storage_bins",
}
_SOJOURN_BINS = ("wait_cuts", "response_cuts", "wait_bins", "response_bins")
_STATE_SUMS = {"cycles", "area", "area_squared", "idle", "duty", "stored"}  # kept in every cell


@dataclass(frozen=True)
class TimeSlots:
    """How time is divided into slots for measurement.

    Slot i starts at `boundaries[i]`. With `snapshots` it ends there instead, and the state is
    sampled at that instant.
    """

    boundaries: tuple[float, ...] = ()
    period: float | None = None
    horizon: float | None = None
    origin: float = 0.0
    snapshots: bool = False

    @classmethod
    def of(cls, model: Model, queries: Sequence[Query]) -> "TimeSlots":
        """Return the slots that the queries' time windows need."""
        length = model.period if model.horizon is None else model.horizon
        edges = {edge for query in queries if query.window for edge in query.window}
        if length is None or (not edges and model.horizon is None):
            return cls(period=model.period)
        boundaries = (0.0, *sorted(edge for edge in edges if 0 < edge < length * (1 - 1e-12)))
        return cls(boundaries, model.period if model.horizon is None else None, model.horizon)

    @property
    def slot_count(self) -> int:
        return max(len(self.boundaries), 1)

    def lower(self, world: World, distributions: DistributionTable) -> None:
        """Write the slot boundaries into the kernel's tables."""
        world.unmeasured_slot, world.snapshots, world.origin = (
            self.slot_count,
            self.snapshots,
            self.origin,
        )
        world.horizon, world.boundary_period = self.horizon or 0.0, self.period or 0.0
        edges = [
            EdgeRecord(time, slot)
            for slot, time in enumerate(self.boundaries, 1 if self.snapshots else 0)
        ]
        if self.horizon and not self.snapshots:
            edges.append(EdgeRecord(self.horizon, world.unmeasured_slot))
        world.first_boundary, world.boundary_count = distributions.add_edges(edges)


class CellLayout:
    """Assigns a cell to each place that is measured.

    The stations' cells come first, in station order. Others exist only if a query needs them.
    """

    def __init__(self, model: Model, queries: Sequence[Query]) -> None:
        self._model = model
        self.is_network = "network" in features_of(model)
        self.index: dict[Place, int] = {("at", s, None): s for s in range(len(model.stations))}
        self.system = self._add(("at", None, None)) if self.is_network else -1
        self.of = {query: self._add(self._place(query)) for query in queries}
        self.places = list(self.index)
        # For each class's cell, the cell of all classes at the same place.
        self.class_totals = {
            c: self.index[kind, place, None]
            for (kind, place, k), c in self.index.items()
            if kind == "at" and k is not None
        }
        self.bin_folds: list[tuple[slice, slice]] = []  # the same for their histogram bins
        self.cuts = {part: _cuts(queries, part) for part in BIN_FIELDS.values() if "cuts" in part}

    def find(self, *place: int | str | None) -> int:
        """Return the cell of a place, or -1 if it is not measured."""
        return self.index.get(place, -1)  # type: ignore[arg-type]

    def _add(self, place: Place) -> int:
        return self.index.setdefault(place, len(self.index))

    def _place(self, query: Query) -> Place:
        model, name = self._model, query.station
        if name is not None and query.measure.dimension == "size" and name in model.nodes:
            return "node", name, None
        if name is not None and name not in model.station_index:
            return "group", *model.group_index[name]
        station = model.station_index[name] if name is not None else None if self.is_network else 0
        by_class = query.task_class is not None and len(model.classes) > 1
        return "at", station, model.class_index[query.task_class or ""] if by_class else None

    def lower(
        self,
        world: World,
        distributions: DistributionTable,
        times: Sequence[float],
        sizes: Sequence[float],
    ) -> list[Cell]:
        """Return the cell records. The histograms cover the typical `times` and `sizes`."""
        wanted = {
            (c, BIN_FIELDS[query.measure.kind])
            for query, c in self.of.items()
            if query.measure.kind in BIN_FIELDS
        }
        histograms = sum("bins" in part for _, part in wanted) * world.unmeasured_slot
        world.time_bins, world.size_bins = _bins(times, histograms), _bins(sizes, histograms)
        widths = dict.fromkeys(("wait_bins", "response_bins"), world.time_bins.count)
        widths["storage_bins"] = world.size_bins.count
        for part, cuts in self.cuts.items():
            setattr(world, part, BinScale(*distributions.add_edges(map(EdgeRecord, cuts))))
            widths[part] = len(cuts) + 1
        cells = [Cell(**dict.fromkeys(widths, -1)) for _ in self.places]
        for c, part in sorted(wanted):
            setattr(cells[c], part, world.bin_count)
            world.bin_count += widths[part]
        for part in _SOJOURN_BINS:
            self._share_bins(cells, part, widths[part])
        world.system, world.cell_count, world.by_class = (
            self.system,
            len(cells),
            bool(self.class_totals),
        )
        return cells

    def _share_bins(self, cells: list[Cell], part: str, width: int) -> None:
        """Let a class with no bins of its own count directly into the bins of all classes."""
        for c, total in self.class_totals.items():
            own, shared = getattr(cells[c], part), getattr(cells[total], part)
            if own < 0:
                setattr(cells[c], part, shared)
            elif shared >= 0:
                self.bin_folds.append((slice(own, own + width), slice(shared, shared + width)))

    def add_up(self, tallies: Floats, names: Sequence[str]) -> None:
        """Add each class's sums to its total, in place. The last two axes are cells and `names`."""
        if self.class_totals:
            columns = [index for index, name in enumerate(names) if name not in _STATE_SUMS]
            parts, firsts, class_totals = self._grouped
            sums = np.add.reduceat(tallies[..., parts, :], firsts, axis=-2)
            tallies[..., class_totals[:, None], columns] += sums[..., columns]

    @cached_property
    def _grouped(self) -> tuple[Array, Array, Array]:
        parts = sorted(self.class_totals, key=self.class_totals.__getitem__)
        class_totals, firsts = np.unique([self.class_totals[c] for c in parts], return_index=True)
        return np.array(parts), firsts, class_totals


def _cuts(queries: Sequence[Query], part: str) -> list[float]:
    """Return the thresholds that the queries need counted exactly."""
    asked = {
        query.measure.argument for query in queries if BIN_FIELDS.get(query.measure.kind) == part
    }
    if part == "number_cuts":
        asked |= {n - 1 for n in asked if n}
    return sorted(asked)


def _bins(typical: Sequence[float], histograms: int) -> BinScale:
    """Return the finest scale that fits in memory. Bin 0 stands for 0, and the last is open."""
    values = [value for value in typical if 0 < value < math.inf] or [1.0]
    low, high = min(values) / 2**_OCTAVES_BELOW, max(values) * 2**_OCTAVES_ABOVE
    per_octave = _MAX_BINS / max(histograms, 1) / math.log2(high / low)
    shift = 52 - min(max(math.floor(math.log2(per_octave)), 0), _MAX_BIN_BITS)
    first = float_bits(low) >> shift
    return BinScale(first, (float_bits(high) >> shift) - first + 1, shift, low, high)


def slot_ranges(
    time_slots: TimeSlots, windows: Sequence[tuple[float, float] | None]
) -> list[range]:
    """Return the slots that make up each time window."""
    if not time_slots.boundaries:
        return [range(1)] * len(windows)
    if time_slots.snapshots:
        slot = {end: index for index, end in enumerate(time_slots.boundaries)}
        return [range(slot[w[1]], slot[w[1]] + 1) if w else range(0) for w in windows]
    slot = {start: index for index, start in enumerate(time_slots.boundaries)}
    last = len(time_slots.boundaries)
    return [
        range(slot.get(w[0], last), slot.get(w[1], last)) if w else range(last) for w in windows
    ]


def steps(times: Sequence[float]) -> list[tuple[float, float]]:
    """Return the window for each time of a trajectory: the step that ends at that time."""
    return list(pairwise([times[0], *times]))
