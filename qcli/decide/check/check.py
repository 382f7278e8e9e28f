"""`check`: whether the standards hold, over what range, and what would fix a failure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from qcli.decide.check import messages
from qcli.decide.check.feasible_range import FeasibleRange, Reason
from qcli.decide.check.remedies import Remedy, find_remedies
from qcli.decide.check.verdicts import ScenarioCheck, check_scenarios
from qcli.decide.core.constraints import require_standards
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.standard_rows import (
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
    """The verdict on one scenario. The ranges are factors on its own load and pace."""

    scenario: str
    verdict: OverallVerdict
    reason: Reason | None
    min_load: float | None
    max_load: float | None
    min_pace: float | None
    max_pace: float | None
    range_quality: Literal["exact", "simulated"] | None  # None: the time ran out first
    range_error: float | None  # the largest relative half-width of a simulated end
    note: str | None
    searched: str | None  # what was tried, if the ranges come from a scan
    range_overload: str | None  # where in a range a queue that no standard covers is unstable
    feasible_range: FeasibleRange = field(metadata=INTERNAL, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Check(Result[StandardRow]):
    """The result of `check`, with one row for each standard and scenario."""

    verdict: OverallVerdict
    scenarios: tuple[ScenarioVerdict, ...]
    remedies: tuple[Remedy, ...]
    confidence: float = field(metadata=INTERNAL)
    # Scenarios for which a complete search found no remedy.
    without_remedy: tuple[str, ...] = field(metadata=INTERNAL)
    interrupted: bool = field(metadata=INTERNAL)


def check(model: ModelSource, *, remedies: bool = True, settings: Settings | None = None) -> Check:
    """Check every standard in every scenario, as `qcli standards-check` does.

    Each verdict rests on an exact result or on simulation, and never on an approximation.

    Parameters
    ----------
    model : str, path, mapping or ModelFile
        The model, in any form that `qcli.load` accepts. It must have standards.
    remedies : bool
        Whether to search for changes that make a failing scenario pass.
    settings : Settings, optional
        The seed, confidence level and time limit. The limit is for the whole call.

    Returns
    -------
    Result
        `results` has a row for each standard and scenario, with its `margin` and `verdict`. The
        overall `verdict` is "compatible", "incompatible" or "undecided". `scenarios` gives the
        range of load and pace in which each scenario passes, and `remedies` lists the changes.

    Raises
    ------
    InputError
        If the model is invalid or has no standards.

    Examples
    --------
    >>> import qcli
    >>> model = {
    ...     "stations": {"desk": {"servers": 13}},
    ...     "classes": {"calls": {"arrivals": "200/h", "service": "3 min"}},
    ...     "standards": [{"measure": "wait_within(20 s)", "min": "80%"}],
    ... }
    >>> result = qcli.check(model)
    >>> result.verdict, round(result.results[0].value, 3)
    ('incompatible', 0.796)
    >>> result.remedies[0].set
    {'stations.desk.servers': 14}
    """
    file, evaluator = as_model_file(model), Evaluator(settings or Settings())
    models = file.models()
    require_standards(models, "standards-check")
    for scenario in models:
        require_long_run(scenario)
    scenario_checks = check_scenarios(evaluator, models)
    rows = tuple(row for each in scenario_checks for row in _rows(each))
    feasible_ranges = [FeasibleRange(evaluator, each) for each in scenario_checks]
    scheduler = _RemedyScheduler(file, evaluator, feasible_ranges if remedies else [])
    with evaluator.until_stopped():
        # The most useful results come first, in case the time runs out.
        for feasible_range in (each for each in feasible_ranges if each.fails):
            feasible_range.find()
        scheduler.run(rounds=2)
        for feasible_range in (each for each in feasible_ranges if not each.fails):
            if not feasible_range.scenario_check.has_no_answer:
                feasible_range.find()
        scheduler.run()
    notes = [
        [
            *each.scenario_check.warnings,
            *messages.warnings(each, remedies_unfinished=each.model.scenario in scheduler.searches),
        ]
        for each in feasible_ranges
    ]
    return Check(
        command="standards-check",
        model=file.name,
        time_unit=file.time_unit,
        results=rows,
        warnings=warnings_of(models, notes),
        run=evaluator.total_run(),
        verdict=OVERALL_VERDICTS[combined_verdict(each.verdict for each in scenario_checks)],
        scenarios=tuple(map(_scenario_verdict, feasible_ranges)),
        remedies=tuple(remedy for found in scheduler.found.values() for remedy in found),
        confidence=evaluator.settings.confidence,
        without_remedy=tuple(
            name
            for name, found in scheduler.found.items()
            if not found and name not in scheduler.searches
        ),
        interrupted=evaluator.interrupted,
    )


class _RemedyScheduler:
    """Runs the scenarios' searches for remedies, and keeps what is found if the time runs out."""

    def __init__(
        self, file: ModelFile, evaluator: Evaluator, feasible_ranges: list[FeasibleRange]
    ) -> None:
        failing = [each for each in feasible_ranges if each.fails]
        passing = [
            each.scenario_check for each in feasible_ranges if each.scenario_check.verdict == "pass"
        ]
        self.evaluator = evaluator
        # The unfinished searches, by scenario.
        self.searches = {
            each.model.scenario: find_remedies(file, each, passing) for each in failing
        }
        self.found: dict[str, list[Remedy]] = {each.model.scenario: [] for each in failing}

    def run(self, rounds: float = math.inf) -> None:
        """Take one remedy from each scenario in turn, for so many rounds."""
        while self.searches and rounds > 0:
            rounds -= 1
            for name, search in list(self.searches.items()):
                self.evaluator.report_progress(f"{name}: looking for remedies")
                if remedy := next(search, None):
                    self.found[name].append(remedy)
                else:
                    del self.searches[name]


def _rows(scenario_check: ScenarioCheck) -> Iterator[StandardRow]:
    return standard_rows(
        scenario_check.model, lambda constraint: scenario_check.answers[constraint.query]
    )


def _scenario_verdict(feasible_range: FeasibleRange) -> ScenarioVerdict:
    min_load, max_load = feasible_range.ends("load")
    min_pace, max_pace = feasible_range.ends("pace")
    return ScenarioVerdict(
        scenario=feasible_range.model.scenario,
        verdict=OVERALL_VERDICTS[feasible_range.scenario_check.verdict],
        reason=feasible_range.reason,
        min_load=min_load,
        max_load=max_load,
        min_pace=min_pace,
        max_pace=max_pace,
        range_quality=feasible_range.quality,
        range_error=feasible_range.error,
        note=messages.note(feasible_range),
        searched=messages.searched(feasible_range),
        range_overload=messages.range_overload(feasible_range),
        feasible_range=feasible_range,
    )
