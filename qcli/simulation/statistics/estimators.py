"""The estimates and confidence intervals that a sample gives, one measure at a time."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qcli.measures.query import Answer, Query
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.slots import BIN_FIELDS
from qcli.simulation.statistics.diagnostics import ModelDiagnostics
from qcli.simulation.statistics.percentiles import Histograms
from qcli.simulation.statistics.ratios import Regression, ratios, regression
from qcli.simulation.statistics.sample import PooledSample
from qcli.simulation.statistics.sums import QuerySums, WindowSums

NEVER_SEEN = "never observed: the bound is approximate"
EXEMPT_FROM_PRECISION = "based on few events, so less precise than requested"
NOT_STEADY = "the run had not reached steady state"
NOT_MEASURED_IN_OVERLOAD = (
    "not measured: an overloaded lcfs or sjf queue still serves some tasks promptly"
)
COARSE = "histograms are coarse with so many percentiles; select fewer with --class or --station"
_NUMBERS = {"mean_queue", "mean_number", "number_variance"}
_STATE_PROBABILITIES = {"idle_probability", "number_equals", "number_over"}
_SUCCESSES = {"success", "reward_share"}
_TIMES = {"mean_wait", "mean_response", "wait_sd", "response_sd"}
# An unstable queue drives these to exactly 0 or 1.
_SATURATED = {"utilization", "wait_probability", "wait_within", "response_within"}
# Heuristic: a result measured on fewer tasks than this, if they are also under this share of the
# run's visits, has no usable standard error.
_FEW_TASKS, _SMALL_SHARE = 30, 0.1
# Even a perfect fit cannot resolve an effect of fewer events than this in the whole sample.
_UNRESOLVED_EVENTS = (
    3.0  # an exact fit says nothing of events rarer than this many in the whole sample
)


def simulated(
    value: float | None,
    low: float | None = None,
    high: float | None = None,
    note: str | None = None,
) -> Answer:
    """Return an answer of simulated quality, or one with only a note if there is no value."""
    if value is None:
        return Answer(None, note=note)
    return Answer(value, "simulated", "simulation", low, high, note)


class PairingData(NamedTuple):
    """What a paired comparison of two runs needs to know about one estimate."""

    influence: Floats  # each part's contribution to the error
    dof: int
    floor: float  # the smallest half-width
    is_unreliable: bool  # it rests on too few events to be paired


class MeasureEstimator:
    """The estimates of one measure. Its arrays have one entry for each query."""

    def __init__(
        self,
        estimator: "SampleEstimator",
        measure: Measure,
        queries: list[Query],
        sums: QuerySums,
        fit_index: Array,
    ) -> None:
        self.measure, self.queries, self._plan = measure, queries, estimator.plan
        self._histograms = self._histograms_of(sums, estimator.diagnostics)
        if self._histograms:
            numerator, denominator = self._histograms.above, self._histograms.totals
        else:
            numerator, denominator = sums.ratio(measure)
        is_share = measure.dimension == "share" or bool(self._histograms)
        self.ratios = ratios(numerator, denominator, estimator.fits, fit_index, is_share=is_share)
        self.ratios.influence *= estimator.widening * estimator.diagnostics.se_inflation(
            estimator.visits
        )
        self._arrivals = sums["arrivals"].sum(axis=0)
        # Heuristic: twice the first-order bias.
        self._control_bias = 2 * estimator.unseen_work_share
        self.cell, self.weight = sums.cell, estimator.weights[sums.cell]
        self._events = np.maximum(
            self.weight * estimator.visits, max(estimator.sample.independent_blocks, 30)
        )
        # Under ps, no task counts as delayed.
        late = sums["wait"].sum(axis=0) / sums["response"].sum(axis=0)
        self.delayed = np.nan_to_num(np.fmax(sums["delayed"].sum(axis=0) / self._arrivals, late))
        value = self.ratios.value = np.clip(self.ratios.value, 0, 1 if is_share else np.inf)
        self.unseen = (value == 0) | (is_share & (value > 1 - 1e-12) & (self.ratios.error < 1e-12))
        value[self.unseen] = np.round(value[self.unseen])
        places = [estimator.plan.cells.places[c] for c in sums.cell]
        self._one_event_value = self._one_event_value_of(sums, estimator.sample)
        is_overloaded = estimator.sample.flags["unbounded_wait"][sums.cell] > 0
        for index in np.flatnonzero(self.unseen):
            if measure.is_time_average:  # one visit to a slow station would span many blocks
                one_visit = (
                    estimator.diagnostics.mean_service(places[index]) / estimator.sample.time
                )
                self._one_event_value[index] = max(self._one_event_value[index], one_visit)
            if measure.kind in _SUCCESSES and is_overloaded[index]:
                continue  # some of the tasks in an unstable queue never finish
            if estimator.diagnostics.is_impossible(measure, places[index]):
                self._one_event_value[index] = 0.0
        if measure.kind in _SATURATED:
            self._one_event_value[is_overloaded] = 0.0
        self.may_be_infinite = np.array(
            [estimator.diagnostics.may_be_infinite(measure, p) for p in places]
        )
        if measure.kind == "response_sd":
            self.may_be_infinite |= [
                estimator.diagnostics.variance_may_be_underestimated(p, estimator.visits)
                for p in places
            ]
        self.value = self._convert(value)
        self.fixed_answers = self._fixed_answers(sums, estimator)
        self._few_tasks = self._count_few_tasks(sums, estimator)
        self._unseen_wait = self._unseen_wait_of(sums, estimator)

    def _histograms_of(self, sums: QuerySums, diagnostics: ModelDiagnostics) -> Histograms | None:
        quantity, is_percentile, _ = self.measure.kind.partition("_percentile")
        if not is_percentile:
            return None
        world = self._plan.world
        scale = world.size_bins if quantity == "storage" else world.time_bins
        unbounded = sums["unbounded_waits"] + sums["censored"]
        if quantity == "storage":
            unbounded[:] = 0.0
        counts = sums.bins(BIN_FIELDS[self.measure.kind], 0, scale.count)
        return Histograms(
            counts,
            unbounded,
            scale,
            self.measure.argument,
            self._plan.atoms,
            has_many_atoms=diagnostics.may_have_many_atoms(self._plan, quantity),
            first_is_zero=quantity != "response",
        )

    def _opportunities(self, sums: QuerySums, sample: PooledSample, *, per_task: bool) -> Floats:
        """Return the number of nearly independent occasions on which an event could occur."""
        count = np.full(len(self.queries), sample.independent_blocks)
        if self._plan.time_slots.horizon is None:
            count = np.maximum(count, sums["cycles"].sum(axis=0))
        return np.asarray(np.minimum(count, np.maximum(self._arrivals, 1)) if per_task else count)

    def _one_event_value_of(self, sums: QuerySums, sample: PooledSample) -> Floats:
        """Return what each estimate would be if an unseen event had occurred once."""
        kind, time = self.measure.kind, sums.time.sum(axis=0)
        independent_blocks = self._opportunities(
            sums, sample, per_task=not self.measure.is_time_average
        )
        if self.measure.dimension == "rate":
            return np.asarray(1 / time)
        if kind in _TIMES:  # a quick class may have to wait for the slow ones
            response = np.maximum(sums.mean_response, sums.of_all_classes().mean_response)
            return np.asarray(
                response * (response if kind.endswith("sd") else 1) / independent_blocks
            )
        return np.asarray(1 / independent_blocks)

    def _count_few_tasks(self, sums: QuerySums, estimator: "SampleEstimator") -> Array:
        """Return the number of tasks of each query that has too few for an interval; else 0."""
        if self.measure.dimension == "rate":  # the gamma interval holds for small counts
            return np.zeros(len(self.queries), int)
        if self.measure.dimension == "time":
            tasks = sums["departures"].sum(axis=0)
        elif self.measure.dimension == "share" and not self.measure.is_time_average:
            tasks = sums.attempts.sum(axis=0)
        else:
            tasks = estimator.sample.tallies["arrivals"].sum(axis=(0, 1))[sums.cell]
        are_few = (
            tasks < min(_FEW_TASKS, _SMALL_SHARE * estimator.visits)
        ) & estimator.diagnostics.is_random
        if self.measure.dimension == "share":  # the bound for an unseen event needs no variance
            are_few &= ~self.unseen
        is_impossible = self.unseen & (self._one_event_value == 0)
        if self.measure.kind == "response_sd":  # it is 0 if only one task was measured
            is_impossible[:] = False
        return np.where(are_few & ~is_impossible, tasks, 0).astype(int)

    def _unseen_wait_of(self, sums: QuerySums, estimator: "SampleEstimator") -> Floats:
        """Return what one wait behind slower classes would add, if a class never waited.

        For a standard deviation, it is what the wait would add to the variance.
        """
        kind = self.measure.kind
        by_littles_law = (
            kind in {"mean_number", "number_variance", "mean_storage", *_STATE_PROBABILITIES}
            and not estimator.plan.time_slots.snapshots
        )
        if kind not in ("mean_response", "response_sd") and not by_littles_law:
            return np.zeros(len(self.queries))
        wait = np.maximum(sums.of_all_classes().mean_response - sums.mean_response, 0.0)
        wait[self.delayed > 0] = 0.0
        for index in np.flatnonzero(wait > 0):
            place = estimator.plan.cells.places[sums.cell[index]]
            if estimator.diagnostics.is_impossible(Measure("mean_wait"), place):
                wait[index] = 0.0
        added = wait / self._opportunities(sums, estimator.sample, per_task=True)
        if kind == "response_sd":
            added *= wait
        elif by_littles_law:
            present = sums["stored" if kind == "mean_storage" else "area"].sum(axis=0)
            added *= present / sums.state_weight.sum(axis=0) / sums.mean_response
            added[self.unseen] = 0.0  # these have their own bound
        return np.asarray(np.nan_to_num(added))

    def _reported_bounds(self, confidence: float) -> tuple[Floats, Floats]:
        """Return `bounds`, widened where the run saw too little. Stopping does not use these."""
        low, high = self.bounds(confidence)
        margin = -math.log((1 - confidence) / 2) * self._unseen_wait
        is_sd = self.measure.kind.endswith("_sd")
        high = np.hypot(high, np.sqrt(margin)) if is_sd else high + margin
        low, high = np.where(self._few_tasks, 0.0, low), np.where(self._few_tasks, np.inf, high)
        if self.measure.dimension == "share":  # a wait takes time from one state and gives another
            return np.maximum(low - margin, 0.0), np.minimum(high, 1.0)
        return low, high

    def _fixed_answers(self, sums: QuerySums, estimator: "SampleEstimator") -> dict[int, Answer]:
        """Return, by index, the answers that are not estimates: limits in overload, or no value."""
        kind, found = self.measure.kind, dict[int, Answer]()

        def fix(where: Array, value: float | None, note: str | None = None) -> None:
            bound = None if value == math.inf else value
            answer = simulated(value, bound, bound, note)
            found.update(dict.fromkeys(np.flatnonzero(where).tolist(), answer))

        flags = {name: flagged[sums.cell] for name, flagged in estimator.sample.flags.items()}
        no_data_note = "no server is on duty" if kind == "utilization" else "no task was measured"
        fix(np.isnan(self.ratios.value), None, no_data_note)
        fix(np.isinf(self.ratios.value), math.inf)
        censored, is_unbounded = sums["censored"].sum(axis=0) > 0, flags["unbounded_wait"] > 0
        if self._histograms:
            beyond = self._histograms.beyond >= 1 - self.measure.argument
            fix(
                np.isinf(self.value) & ~np.isnan(self.ratios.value),
                None,
                "beyond the range that is measured",
            )
            censored, is_unbounded = (
                censored & beyond,
                is_unbounded & (beyond | np.isnan(self.ratios.value)),
            )
        if self.measure.dimension == "time":
            fix(censored, None, "some tasks were still present long after the horizon")
            fix(censored & estimator.closes_permanently, math.inf)
            fix(is_unbounded, math.inf)
        if kind in _NUMBERS or self.measure.dimension == "size":
            fix(flags["unbounded_number"] > (self.measure.dimension == "size"), math.inf)
        elif kind in _STATE_PROBABILITIES:
            fix(flags["unbounded_number"] > 0, self.measure.definition.in_overload)
        elif kind in ("arrival_rate", "offered_load"):
            fix(flags["unbounded_attempts"] > 0, math.inf)
        elif self.measure.dimension == "share" and kind not in ("utilization", "wait_probability"):
            fix(flags["unbounded_attempts"] > 0, float(kind == "blocking"))
        if estimator.sample.flags["unbounded_wait"].any():
            places = (estimator.plan.cells.places[c] for c in sums.cell)
            hidden = [
                estimator.diagnostics.is_hidden_by_overload(self.measure, estimator.plan, p)
                for p in places
            ]
            fix(np.array(hidden) & (flags["unbounded_wait"] > 0), None, NOT_MEASURED_IN_OVERLOAD)
        if kind in _NUMBERS or self.measure.dimension in ("time", "size"):
            growing = np.isin(sums.cell, list(estimator.growing))
            growing[[index for index, answer in found.items() if answer.value == math.inf]] = False
            fix(growing, None, "no steady state yet: the queue was still growing")
        return found

    def _convert(self, ratio: Floats, side: int = 0) -> Floats:
        """Convert ratios to the measure's values: percentiles, or square roots of variances."""
        if self._histograms:
            return self._histograms.point(ratio, side)
        return np.sqrt(ratio) if self.measure.kind.endswith("_sd") else ratio

    def _min_half_width(self) -> Floats:
        """Return the smallest half-width to report, as a share of the value."""
        fitted = (self.ratios.gain > 1) | (self.measure.dimension != "time")
        edge = _UNRESOLVED_EVENTS
        if self.measure.dimension == "rate" or self.measure.kind == "offered_load":
            # Regular arrivals are cut off in the same way in every part, so each may be off by one.
            edge = max(edge, len(self.ratios.influence))
        least = np.where(fitted, edge / self._events, 1e-9)
        return np.maximum(least, np.where(self.ratios.gain > 1, self._control_bias, 0.0))

    @np.errstate(all="ignore")
    def bounds(self, confidence: float, *, binned: bool = True) -> tuple[Floats, Floats]:
        """Return the confidence bounds. An unseen event gets a bound like the rule of three.

        Without `binned` they omit the histogram's error, which a longer run would not reduce.
        """
        value, found = self.ratios.value, self.ratios
        low, high = found.bounds(confidence)
        least = value * self._min_half_width()
        if found.is_share:
            least = np.where(found.evenness > 0.99, np.minimum(least, 1 - value), 0.0)
        unseen_bound = -math.log((1 - confidence) / 2) * self._one_event_value
        least = np.where(
            self.unseen, unseen_bound, np.where(value < 1e-3 * unseen_bound, 0.0, least)
        )
        low = np.maximum(np.fmin(low, value - least), 0.0)
        high = np.minimum(np.fmax(high, value + least), 1.0 if found.is_share else np.inf)
        side = 1 if binned else 0
        low, high = self._convert(low, -side), self._convert(high, side)
        return np.fmin(low, self.value), np.where(
            self.may_be_infinite, np.inf, np.fmax(high, self.value)
        )

    def answers(self, confidence: float) -> Iterator[tuple[Query, Answer]]:
        """Yield each query with its answer."""
        low, high = (bound.tolist() for bound in self._reported_bounds(confidence))
        noted = (self.unseen & (self._one_event_value > 0) & (self._histograms is None)).tolist()
        usual = COARSE if self._histograms and self._histograms.coarseness > 0.01 else None
        is_single_run = len(self.ratios.influence) < 2
        for index, (query, value) in enumerate(zip(self.queries, self.value.tolist(), strict=True)):
            if index in self.fixed_answers:
                yield query, self.fixed_answers[index]
            elif is_single_run:
                yield query, simulated(value, note="one run gives no interval")
            else:
                note = NEVER_SEEN if noted[index] else usual
                if tasks := self._few_tasks[index]:
                    note = f"too few tasks were measured for an interval: {tasks}"
                yield query, simulated(value, low[index], high[index], note)

    def unsteady_answers(self, *, is_filling: bool) -> Iterator[tuple[Query, Answer]]:
        """Yield the answers of a run that has not reached steady state. They have no intervals.

        They have no value either if a queue `is_filling`, or if their event may be yet to occur.
        """
        unknown = (self.unseen & (self._one_event_value > 0)) | is_filling
        for index, query in enumerate(self.queries):
            value = None if unknown[index] else float(self.value[index])
            yield query, self.fixed_answers.get(index) or simulated(value, note=NOT_STEADY)

    @np.errstate(all="ignore")
    def errors(self) -> dict[Query, PairingData]:
        """Return each query's data for paired comparisons, linearized by the delta method."""
        found = self.ratios
        ends = (self._convert(np.maximum(found.value + side * found.error, 0)) for side in (1, -1))
        slope = np.subtract(*ends) / (2 * found.error)
        influence = found.influence * np.where(found.error > 0, slope, 0.0)
        unreliable = (
            np.where(self.unseen, self._one_event_value > 0, found.evenness < 0.25)
            | self.may_be_infinite
        )
        unreliable |= ~np.isfinite(influence).all(axis=0)
        unreliable |= (self._few_tasks > 0) | (self._unseen_wait > 0)
        unreliable[list(self.fixed_answers)] = True
        floor = self.value * self._min_half_width()
        if self._histograms:
            low, high = (self._convert(found.value, side) for side in (-1, 1))
            floor = np.maximum(high - self.value, self.value - low)
        errors = map(
            PairingData, influence.T, found.dof.tolist(), floor.tolist(), unreliable.tolist()
        )
        return dict(zip(self.queries, errors, strict=True))


class SampleEstimator:
    """The estimates of all queries from one sample."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        plan: SimulationPlan,
        diagnostics: ModelDiagnostics,
        sample: PooledSample,
        queries: Sequence[Query],
        growing: Collection[int] = (),
        widening: float = 1.0,
    ) -> None:
        """`growing` lists the cells whose numbers were still rising when the run stopped.

        `widening` is a factor on all standard errors.
        """
        self.widening = widening
        self.plan, self.diagnostics, self.sample, self.growing = plan, diagnostics, sample, growing
        stations = plan.model.stations
        arrivals = np.maximum(
            *(sample.tallies[name].sum(axis=(0, 1)) for name in ("arrivals", "finished"))
        )
        self.visits = max(sample.visits(len(stations)), sample.independent_blocks, 1.0)
        self.weights = np.where(arrivals > 0, arrivals, 1.0) / self.visits  # of each cell
        profiles = [p for s in stations for p in (s.shifts, s.speed_profile) if p]
        self.closes_permanently = any(profile.mean == 0 for profile in profiles)
        self.fits = self._fits()
        measured_time = float(sample.spans["time"].sum())
        self.unseen_work_share = (
            diagnostics.unseen_work_share(measured_time) if plan.control_targets else 0.0
        )
        listed = list(dict.fromkeys(query.window for query in queries)) or [None]
        windows, position = WindowSums(plan, sample, listed), {w: i for i, w in enumerate(listed)}
        by_measure: dict[Measure, list[Query]] = {}
        firsts: dict[object, Query] = {}
        self._same_as: dict[Query, Query] = {}  # with one station or class, many queries coincide
        for query in queries:
            first = firsts.setdefault((query.measure, plan.cells.of[query], query.window), query)
            if first is query:
                by_measure.setdefault(query.measure, []).append(query)
            else:
                self._same_as[query] = first
        targets = np.array([self._control_target_of(c) for c in range(len(plan.cells.places))])
        self.by_measure = []
        for measure, asked in by_measure.items():
            cell = np.array([plan.cells.of[query] for query in asked])
            sums = QuerySums(
                plan, windows, np.array([position[query.window] for query in asked]), cell
            )
            self.by_measure.append(MeasureEstimator(self, measure, asked, sums, targets[cell]))

    def _fits(self) -> list[Regression | None]:
        plan, sample = self.plan, self.sample
        steady = not plan.time_slots.horizon and not any(
            flag.any() for flag in sample.flags.values()
        )
        return [
            regression(self.diagnostics.control_columns(plan, sample.controls, d, steady=steady))
            for d in range(len(plan.control_targets))
        ]

    def _control_target_of(self, cell: int) -> int:
        """Return the narrowest control target that includes the cell's work, or else the first."""
        kind, station, k = self.plan.cells.places[cell]
        priority = math.inf if k is None or kind != "at" else self.plan.model.classes[k].priority
        own = [d for d, target in enumerate(self.plan.control_targets) if target.station == station]
        return max(
            (d for d in own if self.plan.control_targets[d].priority >= priority),
            default=min(own, default=0),
        )

    def answers(self, confidence: float, exempt: Iterable[Query] = ()) -> dict[Query, Answer]:
        """Return all answers. Those that were `exempt` from the precision get a note."""
        found = {
            query: answer
            for measured in self.by_measure
            for query, answer in measured.answers(confidence)
        }
        for query in exempt:
            found[query] = found[query]._replace(note=found[query].note or EXEMPT_FROM_PRECISION)
        return found | {query: found[first] for query, first in self._same_as.items()}

    def unsteady_answers(self, *, is_filling: bool) -> dict[Query, Answer]:
        """Return the answers of a run that has not reached steady state."""
        parts = (measured.unsteady_answers(is_filling=is_filling) for measured in self.by_measure)
        found = {query: answer for measured in parts for query, answer in measured}
        return found | {query: found[first] for query, first in self._same_as.items()}

    def errors(self) -> dict[Query, PairingData]:
        """Return each query's data for paired comparisons."""
        found = {
            query: error
            for measured in self.by_measure
            for query, error in measured.errors().items()
        }
        return found | {query: found[first] for query, first in self._same_as.items()}

    def gain(self) -> float | None:
        """Return the variance reduction factor of the broadest mean wait or response, if any."""
        timed = [
            measured
            for measured in self.by_measure
            if measured.measure.kind in ("mean_wait", "mean_response")
        ]
        system = self.plan.cells.system
        for measured in timed or self.by_measure:
            gain = float(
                measured.ratios.gain[np.argmax(measured.weight + (measured.cell == system))]
            )
            if 1 < gain < 1e9:
                return gain
        return None
