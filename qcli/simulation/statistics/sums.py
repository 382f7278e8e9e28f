"""The definition of each measure as a ratio of the kernel's sums."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.slots import BIN_FIELDS, slot_ranges
from qcli.simulation.statistics.sample import PooledSample

Window = tuple[float, float] | None

# Each of these is a case of `QuerySums.ratio`, or a percentile. Any other measure gets no value.
SIMULATED_MEASURES = frozenset(
    """
    utilization offered_load arrival_rate throughput blocking abandonment success reward_share
    mean_number mean_queue number_variance idle_probability number_equals number_over
    mean_wait wait_sd wait_probability wait_within wait_percentile
    mean_response response_sd response_within response_percentile mean_storage storage_percentile
    """.split()  # noqa: SIM905
)


class WindowSums:
    """A sample, summed over the slots of each time window."""

    def __init__(
        self, plan: SimulationPlan, sample: PooledSample, windows: Sequence[Window]
    ) -> None:
        self.listed = windows
        self._ranges = slot_ranges(plan.time_slots, windows)
        self._slots = plan.time_slots.slot_count
        self.tallies, self.spans = (
            self._merged(sample.tallies),
            self._merged(sample.spans[..., None]),
        )
        self.bins = self._merged(sample.bins)

    def _merged(self, sums: Array) -> Array:
        if self._ranges == [range(slot, slot + 1) for slot in range(self._slots)]:
            return sums
        numbers = sums.view(float)
        merged = [numbers[:, slots.start : slots.stop].sum(axis=1) for slots in self._ranges]
        return np.stack(merged, axis=1).view(sums.dtype)


class QuerySums:
    """The sums for the queries of one measure. Every array is indexed by part and query."""

    def __init__(
        self, plan: SimulationPlan, windows: WindowSums, window: Array, cell: Array
    ) -> None:
        self._plan, self._windows, self._window, self.cell = plan, windows, window, cell
        self.time, self.state_weight = (
            windows.spans[field][:, window, 0] for field in ("time", "state_weight")
        )

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self._windows.tallies[name][:, self._window, self.cell])

    def of_all_classes(self) -> "QuerySums":
        """The sums of all classes together, at the same places and in the same windows."""
        totals = [self._plan.cells.class_totals.get(c, c) for c in self.cell.tolist()]
        return QuerySums(self._plan, self._windows, self._window, np.array(totals))

    @property
    def mean_response(self) -> Floats:
        """The mean response time over all parts, by query. It is NaN where no task left."""
        return np.asarray(self["response"].sum(axis=0) / self["departures"].sum(axis=0))

    @property
    def admitted(self) -> Floats:
        """The admitted tasks whose outcome is known."""
        return self["departures"] + self["unbounded_waits"] + self["censored"]

    @property
    def attempts(self) -> Floats:
        """The arrivals whose outcome is known."""
        return self.admitted + self["dropped"] - self["dropped_inside"]

    def bins(self, part: str, first: int, stop: int) -> Floats:
        """Return a range of bins of one histogram, indexed by part, query and bin."""
        starts = self._plan.changing["cells"][part][self.cell] + first
        runs = sliding_window_view(self._windows.bins, stop - first, axis=2)
        return np.asarray(runs[:, self._window, starts])

    def ratio(self, measure: Measure) -> tuple[Floats, Floats]:
        """Return the numerator and denominator of a measure, or of its square if it is an SD."""
        match measure.kind:
            case "utilization":
                return self["serving"] + self["overhead"], self._duty()
            case "offered_load":
                return self["offered"] / self._speeds(), self.time
            case "arrival_rate":
                return self["arrivals"], self.time
            case "throughput":
                return self["finished"], self.time
            case "mean_number":
                return self["area"], self.state_weight
            case "mean_storage":
                return self["stored"], self.state_weight
            case "mean_queue":
                waiting = self["area"] - self["serving"]
                return np.where(waiting > 1e-9 * self["area"], waiting, 0.0), self.state_weight
            case "number_variance":
                return _about_mean(self["area"], self["area_squared"], self.state_weight)
            case "idle_probability":
                return self["idle"], self.state_weight
            case "number_equals" | "number_over":
                return self._number(measure), self.state_weight
            case "mean_wait":
                return self["wait"], self["departures"]
            case "mean_response":
                return self["response"], self["departures"]
            case "wait_sd":
                return _about_mean(self["wait"], self["wait_squared"], self["departures"])
            case "response_sd":
                return _about_mean(self["response"], self["response_squared"], self["departures"])
            case "wait_probability":
                return self["delayed"], self.admitted
            case "wait_within" | "response_within":
                field = BIN_FIELDS[measure.kind]
                last = self._plan.cells.cuts[field].index(measure.argument)
                return self.bins(field, 0, last + 1).sum(axis=2), self.attempts
            case "reward_share":
                return self["reward_gained"], self["reward_offered"]
            case "blocking":
                return self["dropped"], self.attempts
            case "abandonment":
                return self["abandoned"], self.attempts
            case "success":
                return self["succeeded"], self.attempts
        raise AssertionError(f"{measure.kind} is in SIMULATED_MEASURES but has no ratio")

    def _number(self, measure: Measure) -> Floats:
        cuts = self._plan.cells.cuts["number_cuts"]
        at = cuts.index(measure.argument)
        first, stop = (at + 1, len(cuts) + 1) if measure.kind == "number_over" else (at, at + 1)
        return np.asarray(self.bins("number_cuts", first, stop).sum(axis=2))

    def _duty(self) -> Floats:
        """Return the server time on duty at each station or group."""
        places = [self._plan.cells.places[c] for c in self.cell]
        duty = self._windows.tallies["duty"][:, self._window, [place[1] for place in places]]
        for index, (kind, s, g) in enumerate(places):
            if kind == "group" and isinstance(s, int) and g is not None:
                count = self._plan.model.stations[s].groups[g].count
                duty[:, index] = count * self.state_weight[:, index]
        return np.asarray(duty)

    def _speeds(self) -> Floats:
        """Return each station's mean speed in its window."""
        model, speeds = self._plan.model, []
        whole = (0.0, self._plan.time_slots.horizon or self._plan.time_slots.period or 0.0)
        for c, window in zip(self.cell, self._window, strict=True):
            station = model.stations[int(self._plan.cells.places[c][1] or 0)]
            during, profile = self._windows.listed[window] or whole, station.speed_profile
            speeds.append(station.speed * (profile.average(*during) if profile else 1.0))
        return np.array(speeds)


def _about_mean(total: Floats, squares: Floats, count: Floats) -> tuple[Floats, Floats]:
    """Return the sums of squares about the pooled mean, and the counts."""
    mean = total.sum(axis=0) / count.sum(axis=0)
    spread = squares - 2 * mean * total + mean * mean * count
    return np.where(spread > 1e-11 * squares, spread, 0.0), count
