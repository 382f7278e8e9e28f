"""Do the standards hold, by what margin, in what range, and what would mend them?"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from qcli.decide.check.feasible_range import FeasibleRange, Reason
from qcli.decide.check.remedies import Remedy, find_remedies
from qcli.decide.check.verdicts import ScenarioCheck, check_scenarios
from qcli.decide.core.constraints import require_standards
from qcli.decide.core.evaluator import Evaluator, OutOfTimeError
from qcli.decide.core.wording import (
    OVERALL_VERDICTS,
    OverallVerdict,
    StandardRow,
    combined_verdict,
    standard_rows,
)
from qcli.measures.result import INTERNAL, Result, warnings_of
from qcli.measures.selection import require_long_run
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.simulation.settings import Settings


@dataclass(frozen=True, slots=True, kw_only=True)
class ScenarioVerdict:
    """The ranges are factors on the scenario's own load and pace."""

    scenario: str
    verdict: OverallVerdict
    reason: Reason | None
    min_load: float | None
    max_load: float | None
    min_pace: float | None
    max_pace: float | None
    range_quality: Literal["exact", "simulated"] | None  # None: the time ran out first
    range_error: float | None  # of the least certain simulated end, as a share of it
    note: str | None
    searched: str | None  # what was tried, where the ranges do not follow from known trends
    range_overload: str | None  # where in a range a queue that no standard covers is unstable
    leeway: FeasibleRange = field(metadata=INTERNAL, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Check(Result[StandardRow]):
    verdict: OverallVerdict
    scenarios: tuple[ScenarioVerdict, ...]
    remedies: tuple[Remedy, ...]
    confidence: float = field(metadata=INTERNAL)
    unmended: tuple[str, ...] = field(metadata=INTERNAL)  # a whole search found them no remedy
    interrupted: bool = field(metadata=INTERNAL)


def check(model: ModelSource, *, remedies: bool = True, settings: Settings | None = None) -> Check:
    """Judge every standard in every scenario, on exact figures or else by simulation."""
    file, judge = as_model_file(model), Evaluator(settings or Settings())
    models = file.models()
    require_standards(models, "standards-check")
    for scenario in models:
        require_long_run(scenario)
    hearings = check_scenarios(judge, models)
    rows = [list(_rows(hearing)) for hearing in hearings]
    leeways = [FeasibleRange(judge, hearing) for hearing in hearings]
    mending = _RemedyScheduler(file, judge, leeways if remedies else [])
    with suppress(OutOfTimeError), judge.interruptible():
        # In order of use to the reader, in case the time runs out.
        for leeway in (each for each in leeways if each.fails):
            leeway.explore()
        mending.run(rounds=2)
        for leeway in (each for each in leeways if not each.fails):
            if not leeway.hearing.has_no_answer:
                leeway.explore()
        mending.run()
    notes = [
        [*each.hearing.warnings, *each.warnings(), *mending.warnings(each)] for each in leeways
    ]
    return Check(
        command="standards-check",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(row for found in rows for row in found),
        warnings=warnings_of(models, notes),
        run=judge.total_run(),
        verdict=OVERALL_VERDICTS[combined_verdict(hearing.verdict for hearing in hearings)],
        scenarios=tuple(map(_scenario_verdict, leeways)),
        remedies=tuple(remedy for found in mending.found.values() for remedy in found),
        confidence=judge.settings.confidence,
        unmended=tuple(name for name in mending.finished if not mending.found[name]),
        interrupted=judge.interrupted,
    )


class _RemedyScheduler:
    """The search for remedies, which keeps what it has found if the time runs out."""

    def __init__(self, file: ModelFile, judge: Evaluator, leeways: list[FeasibleRange]) -> None:
        failing = [each for each in leeways if each.fails]
        passing = [each.hearing for each in leeways if each.hearing.verdict == "pass"]
        self.judge, self.failing = judge, failing
        self._searches = {
            each.model.scenario: find_remedies(file, each, passing) for each in failing
        }
        self.found: dict[str, list[Remedy]] = {each.model.scenario: [] for each in failing}
        self.finished: list[str] = []

    def run(self, rounds: float = math.inf) -> None:
        """The scenarios take turns, so that each has its first remedies before any has all."""
        while self._searches and rounds > 0:
            rounds -= 1
            for name, search in list(self._searches.items()):
                self.judge.tell(f"{name}: looking for remedies")
                if remedy := next(search, None):
                    self.found[name].append(remedy)
                else:
                    self.finished.append(name)
                    del self._searches[name]

    def warnings(self, leeway: FeasibleRange) -> Iterator[str]:
        if leeway in self.failing and leeway.model.scenario not in self.finished:
            yield self.judge.cut_short_note("The search for remedies")


def _rows(hearing: ScenarioCheck) -> Iterator[StandardRow]:
    return standard_rows(hearing.model, lambda bound: hearing.answers[bound.query])


def _scenario_verdict(leeway: FeasibleRange) -> ScenarioVerdict:
    (min_load, max_load), (min_pace, max_pace) = leeway.ends("load"), leeway.ends("pace")
    return ScenarioVerdict(
        scenario=leeway.model.scenario,
        verdict=OVERALL_VERDICTS[leeway.hearing.verdict],
        reason=leeway.reason,
        min_load=min_load,
        max_load=max_load,
        min_pace=min_pace,
        max_pace=max_pace,
        range_quality=leeway.quality,
        range_error=leeway.error,
        note=leeway.explanation,
        searched=leeway.searched,
        range_overload=" ".join(leeway.overloads.values()) or None,
        leeway=leeway,
    )
