"""What simulation says of every scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING

from qcli.analytic.selector import ADVICE, solve
from qcli.errors import InputError, Problem
from qcli.evaluate.wait_curves import WaitCurves, wait_curves
from qcli.files import check_target
from qcli.measures.query import Answer, Query
from qcli.measures.result import INTERNAL, OPTIONAL, Result, Row, warnings_of
from qcli.measures.selection import Selection, require_long_run, select_queries, selection_warnings
from qcli.model.core import Model
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.simulation.settings import Settings

if TYPE_CHECKING:
    from qcli.simulation.estimate import Estimate

_MOST_PLOTTED = 2_000_000  # tasks: more would not show in a plot


@dataclass(frozen=True, kw_only=True)
class SimulateResult(Result[Row]):
    # Each later scenario's figures less those of the first, with paired intervals.
    differences: tuple[Row, ...] = field(default=(), metadata=OPTIONAL)
    confidence: float = field(metadata=INTERNAL)
    theory: tuple[Row, ...] = field(default=(), metadata=INTERNAL)  # the last of `results`


def simulate(
    model: ModelSource,
    measures: Sequence[str] = (),
    *,
    stations: Sequence[str] = (),
    classes: Sequence[str] = (),
    settings: Settings | None = None,
    compare: bool = False,
) -> SimulateResult:
    """Each figure with its confidence interval. `compare` adds the analytic rows after them."""
    file, selection = as_model_file(model), Selection.of(measures, stations, classes)
    settings, models = settings or Settings(), file.models()
    asked = [select_queries(scenario, selection) for scenario in models]
    for scenario in models:
        require_long_run(scenario)
    if settings.trace:
        _check_trace(settings.trace, file.path, models)
    estimates = _estimates(models, asked, settings)
    done = list(zip(models, asked, estimates, strict=False))
    rows = [Row.of(m, f, found.answers[f]) for m, queries, found in done for f in queries]
    theory: list[Row] = []
    is_interrupted = estimates[-1].run.stopped_by == "interrupt"
    for scenario, queries, _ in done if compare and not is_interrupted else ():
        answers = solve(scenario, queries)
        for query in queries:
            answer = answers[query]
            note = answer.note and answer.note.removesuffix(f"; {ADVICE}")
            theory.append(Row.of(scenario, query, answer._replace(note=note)))
    warnings = [(*selection_warnings(m, selection), *found.warnings) for m, _, found in done]
    skipped = ", ".join(scenario.scenario for scenario in models[len(done) :])
    return SimulateResult(
        command="simulate",
        model=file.name,
        time_unit=file.time_unit,
        results=(*rows, *theory),
        warnings=warnings_of(models[: len(done)], warnings)
        + ((f"Interrupted before these scenarios: {skipped}.",) if skipped else ()),
        run=reduce(add, (found.run for found in estimates)),
        differences=_differences(done, settings.confidence),
        confidence=settings.confidence,
        theory=tuple(theory),
    )


def simulated_wait_curves(
    models: list[Model], selection: Selection, settings: Settings, result: SimulateResult
) -> list[WaitCurves]:
    """From a run of their own, so that a plot never changes the figures beside it."""
    from qcli.simulation.budget import TimeBudget
    from qcli.simulation.estimate import estimate

    tasks = min(result.run.tasks // len(models), _MOST_PLOTTED) if result.run else _MOST_PLOTTED
    budget = TimeBudget(replace(settings, tasks=max(tasks, 1), trace=None, progress=None))

    def curves(model: Model, models_left: int) -> list[WaitCurves]:
        def answers(asked: Sequence[Query]) -> dict[Query, Answer]:
            found = estimate(model, asked, budget.share(2 * models_left))  # a plot takes two runs
            if found.run.stopped_by == "interrupt":
                raise KeyboardInterrupt
            return found.answers

        return wait_curves(model, selection, answers)

    return [found for n, model in enumerate(models) for found in curves(model, len(models) - n)]


def _check_trace(trace: Path, source: Path | None, models: list[Model]) -> None:
    check_target(trace, [source])
    if len(models) > 1:
        raise InputError(Problem("holds one scenario. Pick it, as with --scenario base", "--trace"))


def _estimates(
    models: list[Model], asked: list[list[Query]], settings: Settings
) -> "list[Estimate]":
    """The time limit is for all: each scenario gets an even share of what is left."""
    from qcli.simulation.budget import TimeBudget
    from qcli.simulation.estimate import estimate

    budget, estimates = TimeBudget(settings), []
    for position, (model, queries) in enumerate(zip(models, asked, strict=True)):
        try:
            estimates.append(estimate(model, queries, budget.share(len(models) - position)))
        except KeyboardInterrupt:  # while this scenario was being set up
            if not estimates:
                raise
            last = estimates[-1]
            estimates[-1] = replace(last, run=replace(last.run, stopped_by="interrupt"))
        if estimates[-1].run.stopped_by == "interrupt":
            break
    return estimates


def _differences(
    done: "list[tuple[Model, list[Query], Estimate]]", confidence: float
) -> tuple[Row, ...]:
    from qcli.simulation.estimate import difference

    first = done[0][2]
    return tuple(
        Row.of(model, query, change)
        for model, queries, found in done[1:]
        for query in queries
        if query in first.answers
        and (change := difference(found, first, query, confidence)).value is not None
        and math.isfinite(change.value)
    )
