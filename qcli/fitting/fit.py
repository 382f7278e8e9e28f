"""`qcli.fit`: read a log, estimate a model, write it, and validate it against the log."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qcli import limits
from qcli.errors import InputError
from qcli.fitting.estimation.estimates import LogEstimates, estimate_all
from qcli.fitting.estimation.options import EstimationOptions, parse_time
from qcli.fitting.formatting import format_duration
from qcli.fitting.result import FitResult, LogSummary, ProfilePeriod
from qcli.fitting.validation import compare_with_log
from qcli.fitting.writing import comment, model_body
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import load_text
from qcli.simulation.settings import Settings
from qcli.tables.arrays import drop_nan
from qcli.tables.log.outcomes import TaskOutcome
from qcli.tables.log.tasks import Progress, TaskLog, read_log
from qcli.tables.options import ReadingOptions, parse_condition, parse_conditions, parse_flag
from qcli.tables.reading_report import ReadingReport
from qcli.text import quantities
from qcli.text.wording import counted


def fit(
    log: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    where: Sequence[str] = (),
    drop: Sequence[str] = (),
    abandoned: Sequence[str] = (),
    missing: Sequence[str] = (),
    priorities: Sequence[str] = (),
    servers: int | str | None = None,
    service: str | float | None = None,
    interval: str | float | None = None,
    period: str | float | None = None,
    steady: bool = False,
    day_first: bool | None = None,
    duration_unit: str | None = None,
    progress: Progress | None = None,
    settings: Settings | None = None,
) -> FitResult:
    """Fit a one-station model to a log of tasks, and check the model against the log.

    The arguments correspond to the flags of `qcli fit`. A time is a number of seconds, or text
    with a unit such as "30 min".

    Parameters
    ----------
    log : str or path
        A file with one row for each task: delimited text, JSON, JSON Lines, gzip, xlsx or Parquet.
        "-" reads standard input.
    columns : mapping of str to str, optional
        The column for each role that is not recognized from the header. The roles are arrival,
        start, end, wait, service, date, class, priority, server and outcome. An empty name uses no
        column, and the service may be a sum such as "Talk+Wrap".
    where : sequence of str
        Keep only the rows that meet these conditions, each "NAME=VALUE" or "NAME!=VALUE". Several
        "=" conditions on one column match any of their values.
    drop : sequence of str
        Leave out the rows that meet all the conditions of any entry, such as "type=test,queue=a".
    abandoned : sequence of str
        The outcomes that mean abandonment, in place of the usual words.
    missing : sequence of str
        Cell values that mean that there is no time, such as "0:00:00".
    priorities : sequence of str
        The log's priorities, highest first. Any others share the lowest priority. If the log has
        no priority column, this ranks its classes.
    servers : int, optional
        A constant number of servers, in place of the estimate.
    service : time, optional
        The mean of an exponential service time, in place of the estimate.
    interval : time, optional
        The step of the profiles of arrivals and servers. By default it is chosen from the log.
    period : time, optional
        The period of the profiles, such as "1 week". By default it is chosen from the log.
    steady : bool
        Fit a constant arrival rate and number of servers, even if they vary in the log.
    day_first : bool, optional
        Whether 03/04/2026 is 3 April. By default this is inferred from the log's dates.
    duration_unit : str, optional
        The unit of times that are plain numbers, such as "min". A unit in a column's name takes
        precedence. By default it is inferred from the timestamps, or else is seconds.
    progress : callable, optional
        Called with a message and the fraction done, or None if that is unknown. It replaces
        `settings.progress`.
    settings : Settings, optional
        The settings of the simulation that checks the model, where no exact method is fast.

    Returns
    -------
    Result
        `results` has the model's waits and losses, each with the log's own value as `log` and a
        flag `differs`. In addition, `model_text` is the model as YAML, and `file` is the same as a
        `ModelFile` for `analyze` and the other functions. `log` says what was read and skipped.
        `classes`, `station`, `patience`, `period` and `poisson_test` hold the estimates, in
        seconds, and `notes` lists the assumptions made.

    Raises
    ------
    InputError
        If an argument is invalid, or the log cannot be read, is ambiguous or has too few tasks.

    Examples
    --------
    A task arrives every minute and takes 45 seconds:

    >>> import pathlib, tempfile
    >>> import qcli
    >>> rows = "".join(f"{60 * n},45\\n" for n in range(200))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("arrival,service\\n" + rows)
    ...     result = qcli.fit(path, servers=1)
    >>> service = result.classes[0].service
    >>> result.log.tasks, service.dist, service.mean
    (200, 'deterministic', 45.0)
    >>> round(qcli.analyze(result.file, ["utilization"]).row("utilization").value, 2)
    0.75
    """
    reading = ReadingOptions(
        columns=columns or {},
        where=[parse_condition("--where", text) for text in _as_strings(where)],
        drop=[parse_conditions("--drop", text) for text in _as_strings(drop)],
        abandoned=_as_strings(abandoned),
        missing=_as_strings(missing),
        day_first=day_first,
        duration_unit=parse_flag("--duration-unit", duration_unit, quantities.time_unit),
        service_is_given=service is not None,
    )
    estimation = EstimationOptions(
        priorities=_as_strings(priorities),
        servers=parse_flag(
            "--servers", servers, lambda text: quantities.whole_number(text, 1, limits.SERVERS)
        ),
        service=parse_time("--service", service),
        interval=parse_time("--interval", interval),
        period=parse_time("--period", period),
        steady=steady,
    )
    path = None if log == "-" else Path(log)
    settings = settings or Settings()
    settings = replace(settings, progress=progress or settings.progress)
    return _fit(path, reading, estimation, settings)


def _as_strings(values: Sequence[str]) -> list[str]:
    """Return a list of strings, treating a single string as a list of one."""
    return [values] if isinstance(values, str) else list(map(str, values))


def _fit(
    path: Path | None, reading: ReadingOptions, estimation: EstimationOptions, settings: Settings
) -> FitResult:
    report = ReadingReport(str(path or "<stdin>"))
    progress = settings.progress or (lambda *_: None)
    log = read_log(path, reading, report, progress)
    estimates = estimate_all(log, estimation, report, progress)
    body = model_body(estimates, on_calendar=log.axis == "calendar")
    file = _load_model(body, report)
    comparison = compare_with_log(file.models()[0], log, estimates, settings)
    warnings = (*report.warnings, *comparison.warnings)
    summary = _summarize_log(log, estimates, report)
    cycle = estimates.frame.cycle if estimates.frame.profiled else estimates.station.servers.cycle
    return FitResult(
        command="fit",
        model=None,
        time_unit="s",
        results=comparison.rows,
        warnings=warnings,
        run=comparison.run,
        model_text=_opening_comment(summary, warnings) + body,
        log=summary,
        period=ProfilePeriod(cycle.period, cycle.step, cycle.day_groups) if cycle else None,
        poisson_test=estimates.test,
        classes=estimates.classes,
        patience=estimates.patience,
        station=estimates.station,
        notes=tuple(report.notes),
        file=file,
        confidence=settings.confidence,
    )


def _load_model(body: str, report: ReadingReport) -> ModelFile:
    """Load the written model, so that `fit` never returns one that the other commands reject."""
    try:
        return load_text(body, "the fitted model")
    except InputError as error:
        problem = error.problems[0]
        raise report.error(
            f"leads to a model that is not valid ({problem.place}: {problem.message}). "
            "Check the log's columns and units"
        ) from None


def _summarize_log(log: TaskLog, estimates: LogEstimates, report: ReadingReport) -> LogSummary:
    def timestamp(seconds: float) -> str:
        since_1970 = datetime.timedelta(seconds=int(log.origin + seconds))
        return str(datetime.datetime(1970, 1, 1) + since_1970)

    service = drop_nan(log.service)
    outcome_counts = np.bincount(log.outcome, minlength=len(TaskOutcome)).tolist()
    dated = log.axis == "calendar"
    return LogSummary(
        file=report.file,
        format=log.format,
        columns=log.columns,
        unused_columns=log.unused,
        rows=report.rows,
        skipped=tuple(report.skipped),
        incomplete=tuple(report.incomplete),
        tasks=len(log.arrival),
        served=outcome_counts[TaskOutcome.SERVED],
        abandoned=outcome_counts[TaskOutcome.ABANDONED],
        dropped=outcome_counts[TaskOutcome.DROPPED],
        first=timestamp(log.arrival[0]) if dated else None,
        last=timestamp(log.arrival[-1]) if dated else None,
        covered=estimates.frame.coverage.length,
        mean_service=float(service.mean()) if service.any() else None,
        service_cv=float(service.std() / service.mean()) if service.any() else None,
    )


def _opening_comment(log: LogSummary, warnings: Sequence[str]) -> str:
    """Return the comment at the top of the model, which keeps the warnings with the file."""
    when = f"from {log.first} to {log.last}" if log.first else f"in {format_duration(log.covered)}"
    lines = comment(
        f"Fitted by qcli to {Path(log.file).name}: {counted(log.tasks, 'task')} {when}."
    )
    for warning in warnings:
        lines += ["#", *comment(f"Warning: {warning}")]
    return "\n".join(lines) + "\n\n"
