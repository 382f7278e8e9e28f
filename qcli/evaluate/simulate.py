"""The `simulate` command: the measures of each scenario, estimated by simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING

from qcli.analytic.selector import solve
from qcli.errors import InputError, Problem
from qcli.evaluate.wait_curves import WaitCurves, wait_curves
from qcli.files import check_target
from qcli.measures.query import Answer, Query
from qcli.measures.result import INTERNAL, OPTIONAL, Result, Row, warnings_of_runs
from qcli.measures.selection import Selection, require_long_run, select_queries, selection_warnings
from qcli.model.core import Model
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.simulation.settings import Settings

if TYPE_CHECKING:
    from qcli.simulation.estimate import Estimate

_MAX_PLOTTED_TASKS = 2_000_000  # tasks: more would not show in a plot


@dataclass(frozen=True, kw_only=True)
class SimulateResult(Result[Row]):
    """The result of `simulate`: its rows, and the differences between scenarios."""

    # Each later scenario's values minus those of the first, with paired intervals.
    differences: tuple[Row, ...] = field(default=(), metadata=OPTIONAL)
    confidence: float = field(metadata=INTERNAL)
    theory: tuple[Row, ...] = field(default=(), metadata=INTERNAL)  # the last rows of `results`


def simulate(
    model: ModelSource,
    measures: Sequence[str] = (),
    *,
    stations: Sequence[str] = (),
    classes: Sequence[str] = (),
    settings: Settings | None = None,
    compare: bool = False,
) -> SimulateResult:
    """Estimate the measures of every scenario by simulation, with confidence intervals.

    Parameters
    ----------
    model : path, mapping or ModelFile
        A model file, its contents as a mapping, or the result of `qcli.load`.
    measures : sequence of str, optional
        Measures such as ``"mean_wait"`` or ``"wait_within(20 s)"``. By default, the usual ones.
    stations, classes : sequence of str, optional
        Report only these stations and classes.
    settings : Settings, optional
        The seed, the confidence level, and when to stop.
    compare : bool, default False
        Also compute the analytic rows, and append them to the results.

    Returns
    -------
    Result
        One row in ``results`` for each scenario, measure, station and class, with its interval in
        ``low`` and ``high``. ``run`` describes the run. ``differences`` compares each later
        scenario with the first, with paired intervals.

    Raises
    ------
    InputError
        If the model, a measure or another argument is not valid.

    Examples
    --------
    The M/M/1 queue at a utilization of 50%, whose mean response time is 2:

    >>> import qcli
    >>> model = {"classes": {"calls": {"arrivals": 0.5, "service": 1}}}
    >>> settings = qcli.Settings(tasks=100_000, jobs=1)
    >>> row = qcli.simulate(model, ["mean_response"], settings=settings).results[0]
    >>> round(row.value), row.low < row.value < row.high
    (2, True)
    """
    file, selection = as_model_file(model), Selection.of(measures, stations, classes)
    settings, models = settings or Settings(), file.models()
    queries_by_model = [select_queries(scenario, selection) for scenario in models]
    for scenario in models:
        require_long_run(scenario)
    if settings.trace:
        _check_trace(settings.trace, file.path, models)
    estimates = _estimates(models, queries_by_model, settings)
    done = list(zip(models, queries_by_model, estimates, strict=False))
    rows = [
        Row.of(m, query, found.answers[query]) for m, queries, found in done for query in queries
    ]
    theory: list[Row] = []
    is_interrupted = estimates[-1].run.stopped_by == "interrupt"
    for scenario, queries, _ in done if compare and not is_interrupted else ():
        answers = solve(scenario, queries, advise=False)
        theory += (Row.of(scenario, query, answers[query]) for query in queries)
    warnings = [(*selection_warnings(m, selection), *found.warnings) for m, _, found in done]
    return SimulateResult(
        command="simulate",
        model=file.name,
        time_unit=file.time_unit,
        results=(*rows, *theory),
        warnings=warnings_of_runs(models, warnings),
        run=reduce(add, (found.run for found in estimates)),
        differences=_differences(done, settings.confidence),
        confidence=settings.confidence,
        theory=tuple(theory),
    )


def simulated_wait_curves(
    models: list[Model], selection: Selection, settings: Settings, result: SimulateResult
) -> list[WaitCurves]:
    """Wait distributions for a plot, from separate runs, so that a plot never changes `result`."""
    from qcli.simulation.budget import TimeBudget
    from qcli.simulation.estimate import estimate

    tasks = (
        min(result.run.tasks // len(models), _MAX_PLOTTED_TASKS)
        if result.run
        else _MAX_PLOTTED_TASKS
    )
    budget = TimeBudget(replace(settings, tasks=max(tasks, 1), trace=None, progress=None))

    def curves(model: Model, models_left: int) -> list[WaitCurves]:
        def answers(queries: Sequence[Query]) -> dict[Query, Answer]:
            found = estimate(model, queries, budget.share(2 * models_left))  # a plot takes two runs
            if found.run.stopped_by == "interrupt":
                raise KeyboardInterrupt
            return found.answers

        return wait_curves(model, selection, answers)

    return [found for n, model in enumerate(models) for found in curves(model, len(models) - n)]


def _check_trace(trace: Path, source: Path | None, models: list[Model]) -> None:
    check_target(trace, [source])
    if len(models) > 1:
        raise InputError(
            Problem("holds one scenario. Select it, for example with --scenario base", "--trace")
        )


def _estimates(
    models: list[Model], queries_by_model: list[list[Query]], settings: Settings
) -> "list[Estimate]":
    """Simulate each scenario in turn, with an equal share of the remaining time limit."""
    from qcli.simulation.budget import TimeBudget
    from qcli.simulation.estimate import estimate

    budget, estimates = TimeBudget(settings), []
    for position, (model, queries) in enumerate(zip(models, queries_by_model, strict=True)):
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
    """The paired differences between each later scenario and the first."""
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
