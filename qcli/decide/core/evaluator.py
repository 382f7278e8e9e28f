"""Evidence on bounds, within one command's time limit and its rate of wrong verdicts."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from qcli.cluster.errors import ClusterError
from qcli.decide.core.constraints import Constraint, has_no_interval, min_slack
from qcli.decide.core.evidence import Evidence, exact_answers
from qcli.decide.core.monotonicity import known_direction, usual_direction
from qcli.decide.core.stability import saturating_load
from qcli.decide.core.timeout import raising_after
from qcli.errors import NoAnswerError
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.model.core import Model
from qcli.model.scaling import scaled
from qcli.simulation.settings import Settings

Intervals = Callable[[float], dict[Query, Answer]]


class RunPolicy(NamedTuple):
    """How far a simulation goes if its intervals do not clear their bounds."""

    visits: float  # about so many; a count, so that a search goes the same way on any machine
    time_share: float  # of what is left, for a run that is slow to settle
    each_bound: bool = False  # otherwise one clear failure ends it
    in_search: bool = True  # then the search ends when the time is up


SHORT_RUN = RunPolicy(1e6, 0.25)
LONG_RUN = RunPolicy(8e6, 0.5)

_USUAL_FIRST_LOOK = 250_000  # visits, until a run has shown how long this scenario's is
_LEAST_SHARE = 0.2  # of the whole time limit, for one run of a search
_EXACT_GRACE = 2.0  # seconds: a short limit is meant for simulation, not for quick exact searches
_NEARLY_FULL = 1.02  # a run takes very long to reach steady state if this load would saturate
_LIGHTER = 1.04  # then a run goes first at the saturating load divided by this
_FIRST_CAUTION = 0.6
_SHORT_RUN = "the run was short, so the queues may be longer than this"
_AT_LIGHTER_LOAD = "a bound: the model is nearly saturated, so it was simulated at a lighter load"


class OutOfTimeError(Exception):
    """The time limit, or Ctrl-C, ends a search."""


class SequentialTest:
    """Repeated looks at one growing run. A figure's interval misses at any of them with a chance
    of at most `risk` in all."""

    def __init__(self, groups: Sequence[Sequence[Constraint]], risk: float) -> None:
        self.groups, self.risk = groups, risk
        self.looks = 0
        self.answers: dict[Query, Answer] = {}

    def is_clear(self, intervals: Intervals) -> bool:
        """Takes the next look: does each group of bounds clearly hold, or clearly fail?"""
        share = 4 / ((self.looks + 4) * (self.looks + 5))  # these add up to 1
        found = intervals(1 - self.risk * share)
        # Short runs are skewed, and their control variates biased, by more than a far tail allows.
        caution = 1 + _FIRST_CAUTION * 0.5 ** (self.looks / 2)
        self.answers = {query: _widened(query, found[query], caution) for query in found}
        self.looks += 1
        return all(min_slack(each, self.answers).verdict != "undecided" for each in self.groups)


class Evaluator:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.deadline = time.monotonic() + settings.seconds
        self.interrupted = self.timed_out = False
        self._run: Run | None = None
        self._first_looks: dict[str, float] = {}

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.timed_out

    def cut_short_note(self, search: str = "The search") -> str:
        by = "Ctrl-C" if self.interrupted else "the time limit; --time-limit gives it longer"
        return f"{search} was cut short by {by}."

    def _seconds_for_searches(self) -> float:
        return self.deadline + (0.0 if self._run else _EXACT_GRACE) - time.monotonic()

    def check_time(self) -> None:
        late = self._seconds_for_searches() < 0
        self.timed_out |= late
        if self.interrupted or late:
            raise OutOfTimeError

    @contextmanager
    def solving(self) -> Iterator[None]:
        """For an exact solution within a search: `OutOfTimeError` ends it when the time is up."""
        self.check_time()
        try:
            with raising_after(self._seconds_for_searches(), OutOfTimeError):
                yield
        except OutOfTimeError:
            self.timed_out = True
            raise

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        """Within the block, so much of the time that is left is held back for later."""
        kept = share * self.seconds_left if self.deadline < math.inf else 0.0
        self.deadline -= kept
        try:
            yield
        finally:
            self.deadline += kept

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True

    def tell(self, text: str) -> None:
        if self.settings.progress:
            self.settings.progress(text, None)

    def total_run(self) -> Run | None:
        stop = "interrupt" if self.interrupted else "time_limit" if self.timed_out else None
        return replace(self._run, stopped_by=stop) if self._run and stop else self._run

    def weigh(
        self,
        model: Model,
        bounds: Sequence[Constraint],
        among: int,
        effort: RunPolicy,
        beside: Sequence[Query] = (),
    ) -> Evidence:
        """Simulate until the intervals are clear of the bounds, which are `among` so many figures.

        The figures `beside` them are measured too, but the run does not wait for them.
        """
        queries = list(dict.fromkeys([*(bound.query for bound in bounds), *beside]))
        risk = (1 - self.settings.confidence) / among
        try:
            limits = self._limits(model, bounds, risk, effort)
            failing = [b for b in bounds if b.query in limits and min_slack([b], limits).best < 0]
            if failing and not effort.each_bound:
                unknown = dict.fromkeys(queries, Answer(None, note=_AT_LIGHTER_LOAD))
                return Evidence(unknown | limits, self._run)
            found = self._watch(model, bounds, queries, risk, effort)
            better = {f: limits[f] for f in limits if has_no_interval(found.answers[f])}
            return found._replace(answers=found.answers | better)
        except ClusterError:
            raise
        except NoAnswerError as error:  # such as a deadlock, which other models may not have
            return Evidence(dict.fromkeys(queries, Answer(None, note=str(error))))

    def _watch(
        self,
        model: Model,
        bounds: Sequence[Constraint],
        queries: list[Query],
        risk: float,
        effort: RunPolicy,
    ) -> Evidence:
        from qcli.simulation.estimate import estimate

        first_look = self._first_looks.get(model.scenario, _USUAL_FIRST_LOOK)
        watch = SequentialTest(
            [[bound] for bound in bounds] if effort.each_bound else [bounds], risk
        )

        def enough(intervals: Intervals, look: int) -> bool:
            return watch.is_clear(intervals) or first_look * 2 ** (look + 0.5) > effort.visits

        # Late in a search, one whole run is worth more than many that are cut short.
        least = _LEAST_SHARE * self.settings.seconds if effort.in_search else 0.0
        found = estimate(model, queries, self._next_run(effort.time_share, least), enough=enough)
        self._count(found.run)
        if not found.is_steady:  # then its answers have no intervals
            return Evidence(found.answers, found.run, found.warnings)
        if not watch.looks:
            answers = {query: _one_sided(query, each) for query, each in found.answers.items()}
            return Evidence(answers, found.run, found.warnings)
        length = found.run.visits / 2 ** (watch.looks - 1)
        self._first_looks[model.scenario] = min(
            self._first_looks.get(model.scenario, length), length
        )
        return Evidence(watch.answers, found.run, found.warnings)

    def _limits(
        self, model: Model, bounds: Sequence[Constraint], risk: float, effort: RunPolicy
    ) -> dict[Query, Answer]:
        """One-sided intervals for a nearly saturated model, from a run at a lighter load.

        Only a figure that is known to be monotone in the load gets one.
        """
        saturating = saturating_load(model)
        if not 1 < saturating < _NEARLY_FULL:
            return {}
        trends = {bound.query: known_direction(model, bound.query, "load") for bound in bounds}
        capped = [b for b in bounds if trends[b.query] == (1 if b.is_max else -1)]
        if not capped:
            return {}
        lighter, queries = scaled(model, load=saturating / _LIGHTER), [b.query for b in capped]
        brief = effort._replace(visits=SHORT_RUN.visits, time_share=effort.time_share / 2)
        found = self._watch(lighter, capped, list(dict.fromkeys(queries)), risk, brief).answers
        return {
            query: answer._replace(
                low=answer.low if trends[query] > 0 else None,
                high=answer.high if trends[query] < 0 else None,
                note=_AT_LIGHTER_LOAD,
            )
            for query, answer in found.items()
            if not has_no_interval(answer)
        }

    def measure(self, model: Model, queries: Sequence[Query], time_share: float) -> Evidence:
        """Figures that no bound applies to, exact or to the precision asked for."""
        with self.solving():
            answers, unsolved = exact_answers(model, queries)
        if not unsolved:
            return Evidence(answers)
        from qcli.simulation.estimate import estimate

        found = estimate(model, unsolved, self._next_run(time_share))
        self._count(found.run)
        return Evidence(answers | found.answers, found.run, found.warnings)

    def _next_run(self, time_share: float, least: float = 0.0) -> Settings:
        if self._run is None:  # compiling the simulator does not count against the limit
            from qcli.simulation.estimate import prepare

            began = time.monotonic()
            prepare(self.settings)
            self.deadline += time.monotonic() - began
        seconds = max(self.seconds_left * time_share, min(least, self.seconds_left), 0.01)
        return replace(self.settings, time_limit=seconds)

    def _count(self, run: Run | None) -> None:
        if run:
            self._run = self._run + run if self._run else run
            self.interrupted |= run.stopped_by == "interrupt"


def _widened(query: Query, answer: Answer, factor: float) -> Answer:
    value, low, high = answer.value, answer.low, answer.high
    if value is None or low is None or high is None or value == math.inf:
        return answer
    most = 1.0 if query.measure.dimension == "share" else math.inf
    low, high = (value + factor * (end - value) for end in (low, high))
    return answer._replace(low=max(low, 0.0), high=min(high, most))


def _one_sided(query: Query, answer: Answer) -> Answer:
    """What a run shows that ended before its first look. A short run tends to miss long queues."""
    if has_no_interval(answer) or answer.quality != "simulated" or answer.value == math.inf:
        return answer
    rises = usual_direction(query, "load")
    low, high = answer.low if rises > 0 else None, answer.high if rises < 0 else None
    return answer._replace(low=low, high=high, note=_SHORT_RUN)
