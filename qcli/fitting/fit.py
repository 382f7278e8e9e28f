"""`qcli.fit`: a log in, a checked model out."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from qcli.errors import InputError
from qcli.fitting.comparison import Compared, compare
from qcli.fitting.estimates import Estimates, FittedClass, estimate_all
from qcli.fitting.patience import Patience
from qcli.fitting.poisson import PoissonTest
from qcli.fitting.station import FittedStation
from qcli.fitting.writer import comment, model_body
from qcli.measures.result import INTERNAL, Result
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import load_text
from qcli.simulation.settings import Settings
from qcli.tables import options as flags
from qcli.tables.arrays import known
from qcli.tables.formatting import counted, duration
from qcli.tables.log.outcomes import Fate
from qcli.tables.log.tasks import ColumnUse, Log, Progress, read_log
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger, Tally


@dataclass(frozen=True, slots=True, kw_only=True)
class LogSummary:
    """What was read, and the log's own figures. Times are in seconds."""

    file: str
    format: str
    columns: tuple[ColumnUse, ...]
    unused_columns: tuple[str, ...]
    rows: int
    skipped: tuple[Tally, ...]
    incomplete: tuple[Tally, ...]  # these rows still count as tasks
    tasks: int
    served: int
    abandoned: int
    dropped: int
    first: str | None  # arrival, where the log has dates
    last: str | None
    covered: float
    mean_service: float | None
    service_cv: float | None


@dataclass(frozen=True, slots=True)
class Period:
    """Of the profiles. On a calendar, day 0 is Monday."""

    length: float
    step: float
    like_days: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Fit(Result[Compared]):
    """`results` has the model's figures beside the log's."""

    model_text: str
    log: LogSummary
    period: Period | None
    poisson_test: PoissonTest | None
    classes: tuple[FittedClass, ...]
    patience: Patience | None
    station: FittedStation
    notes: tuple[str, ...]
    file: ModelFile = field(metadata=INTERNAL, repr=False)  # for analyze, simulate and the rest
    confidence: float = field(metadata=INTERNAL)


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
) -> Fit:
    """The model that a log implies. `log` is a path, or `-` for standard input.

    The arguments are the flags of `qcli fit`; a bare number is seconds. Raises `InputError` if
    the log cannot be read, or is ambiguous.
    """
    options = Options(
        columns=columns or {},
        where=[flags.condition("--where", text) for text in _texts(where)],
        drop=[flags.conditions("--drop", text) for text in _texts(drop)],
        abandoned=_texts(abandoned),
        missing=_texts(missing),
        priorities=_texts(priorities),
        servers=flags.server_count(servers),
        service=flags.span("--service", service),
        interval=flags.span("--interval", interval),
        period=flags.span("--period", period),
        steady=steady,
        day_first=day_first,
        duration_unit=flags.unit(duration_unit),
    )
    path = None if log == "-" else Path(log)
    settings = settings or Settings()
    settings = replace(settings, progress=progress or settings.progress)
    return _fit(path, options, Ledger(str(path or "<stdin>")), settings)


def _texts(values: Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(map(str, values))


def _fit(path: Path | None, options: Options, ledger: Ledger, settings: Settings) -> Fit:
    progress = settings.progress or (lambda *_: None)
    log = read_log(path, options, ledger, progress)
    estimates = estimate_all(log, options, ledger, progress)
    body = model_body(estimates, log.axis == "calendar")
    file = _loaded(body, ledger)
    comparison = compare(file.build("base"), log, estimates, settings)
    warnings = (*ledger.warnings, *comparison.warnings)
    summary = _summary(log, estimates, ledger)
    cycle = estimates.frame.cycle if estimates.frame.profiled else estimates.station.servers.cycle
    return Fit(
        command="fit",
        model=None,
        time_unit="s",
        results=comparison.rows,
        warnings=warnings,
        run=comparison.run,
        model_text=_opening(summary, warnings) + body,
        log=summary,
        period=Period(cycle.period, cycle.step, cycle.day_groups) if cycle else None,
        poisson_test=estimates.test,
        classes=estimates.classes,
        patience=estimates.patience,
        station=estimates.station,
        notes=tuple(ledger.notes),
        file=file,
        confidence=settings.confidence,
    )


def _loaded(body: str, ledger: Ledger) -> ModelFile:
    """No model is handed on that the other commands would refuse."""
    try:
        file = load_text(body, "the fitted model")
        file.build("base")
    except InputError as error:
        problem = error.problems[0]
        raise ledger.refusal(
            f"implies a model that qcli cannot take ({problem.place}: {problem.message}). "
            "Check the log's columns and units"
        ) from None
    return file


def _summary(log: Log, estimates: Estimates, ledger: Ledger) -> LogSummary:
    def moment(seconds: float) -> str:
        since_1970 = datetime.timedelta(seconds=int(log.origin + seconds))
        return str(datetime.datetime(1970, 1, 1) + since_1970)

    service, fates = known(log.service), np.bincount(log.fate, minlength=len(Fate)).tolist()
    dated = log.axis == "calendar"
    return LogSummary(
        file=ledger.file,
        format=log.format,
        columns=log.columns,
        unused_columns=log.unused,
        rows=ledger.rows,
        skipped=tuple(ledger.skipped),
        incomplete=tuple(ledger.incomplete),
        tasks=len(log.arrival),
        served=fates[Fate.SERVED],
        abandoned=fates[Fate.ABANDONED],
        dropped=fates[Fate.DROPPED],
        first=moment(log.arrival[0]) if dated else None,
        last=moment(log.arrival[-1]) if dated else None,
        covered=estimates.frame.coverage.length,
        mean_service=float(service.mean()) if service.any() else None,
        service_cv=float(service.std() / service.mean()) if service.any() else None,
    )


def _opening(log: LogSummary, warnings: Sequence[str]) -> str:
    """The warnings stay with the model, as the report is soon gone."""
    when = f"from {log.first} to {log.last}" if log.first else f"in {duration(log.covered)}"
    lines = comment(
        f"Fitted by qcli to {Path(log.file).name}: {counted(log.tasks, 'task')} {when}."
    )
    for warning in warnings:
        lines += ["#", *comment(f"Warning: {warning}")]
    return "\n".join(lines) + "\n\n"
