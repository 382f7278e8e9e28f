"""Estimating all parameters of the model from a log, and warning about the doubtful ones."""

from dataclasses import dataclass, field

import numpy as np

from qcli.fitting.estimation.arrivals import FittedArrivals, check_poisson, fit_arrivals
from qcli.fitting.estimation.classes import ClassAssignment, assign_classes
from qcli.fitting.estimation.distributions import FittedDistribution, exponential, fit_distribution
from qcli.fitting.estimation.options import EstimationOptions
from qcli.fitting.estimation.patience import FittedPatience, fit_class_patience, fit_patience
from qcli.fitting.estimation.poisson import PoissonTest
from qcli.fitting.estimation.station import FittedStation, fit_station
from qcli.fitting.estimation.timeframe import Timeframe, find_timeframe
from qcli.fitting.formatting import format_duration, format_number
from qcli.measures.result import OPTIONAL
from qcli.numerics.arrays import Bools, Floats
from qcli.tables.arrays import drop_nan
from qcli.tables.log.outcomes import TaskOutcome
from qcli.tables.log.tasks import Progress, TaskLog
from qcli.tables.reading_report import ReadingReport
from qcli.text import shell
from qcli.text.wording import counted, quoted

_FEW_TASKS = 100
_MAX_BURST_WARNINGS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedClass:
    """The estimates for one class. `tasks` is its number of tasks in the log."""

    name: str
    tasks: int
    priority: int | None = field(default=None, metadata=OPTIONAL)
    arrivals: FittedArrivals
    service: FittedDistribution
    patience: FittedDistribution | None


@dataclass(frozen=True, slots=True, kw_only=True)
class LogEstimates:
    """Everything that is estimated from a log."""

    frame: Timeframe
    assignment: ClassAssignment
    classes: tuple[FittedClass, ...]
    station: FittedStation
    test: PoissonTest | None  # of all arrivals together
    patience: FittedPatience | None


def estimate_all(
    log: TaskLog, options: EstimationOptions, report: ReadingReport, progress: Progress
) -> LogEstimates:
    """Estimate the classes, their arrivals, service and patience, and the station."""
    _require_service(log, options, report)
    progress("Fitting arrivals", 0.7)
    frame = find_timeframe(log, options, report)
    classes = assign_classes(log, options, report)
    members = [classes.codes == code for code in range(len(classes.names))]
    test = check_poisson(log.arrival[frame.covered], frame)
    arrivals = fit_arrivals([log.arrival[rows & frame.covered] for rows in members], frame, test)
    progress("Fitting service and patience", 0.8)
    abandoned = log.outcome == TaskOutcome.ABANDONED
    patience = fit_patience(log.wait, abandoned)

    def patience_of(rows: Bools) -> FittedDistribution | None:
        if patience is None or len(members) == 1:
            return patience.law if patience else None
        return fit_class_patience(log.wait[rows], abandoned[rows], patience)

    fitted = tuple(
        FittedClass(
            name=name,
            tasks=int(rows.sum()),
            priority=priority,
            arrivals=stream,
            service=_fit_service(log.service[rows], log, options),
            patience=patience_of(rows),
        )
        for name, priority, rows, stream in zip(
            classes.names, classes.priorities, members, arrivals, strict=True
        )
    )
    progress("Counting servers", 0.9)
    loads = sum(np.array(c.arrivals.profile or c.arrivals.rate) * c.service.mean for c in fitted)
    station = fit_station(log, classes, frame, float(np.max(loads)), options, report)
    report.warnings += _burst_warnings(fitted, test)
    if abandoned.any() and not patience:
        report.warnings.append(
            f"{counted(int(abandoned.sum()), 'task')} abandoned, but the log does not say when, "
            "so the model has no abandonment. Name the waits with --column wait=NAME."
        )
    if len(log.arrival) < _FEW_TASKS:
        report.warnings.append(
            f"With only {len(log.arrival)} tasks, rates and means may be off by "
            f"{2 / len(log.arrival) ** 0.5:.0%}, and waits by far more."
        )
    return LogEstimates(
        frame=frame,
        assignment=classes,
        classes=fitted,
        station=station,
        test=test,
        patience=patience,
    )


def _require_service(log: TaskLog, options: EstimationOptions, report: ReadingReport) -> None:
    """Raise an input error if neither the log nor `--service` gives service times."""
    if options.service or np.any(log.service > 0):
        return
    names = {column.role: column.name for column in log.columns}
    message = (
        'has no service times. Give their mean, as with --service "4 min", '
        "or name their column with --column service=NAME"
    )
    if "end" in names and "start" not in names and "wait" not in names:
        start = shell.flag("--column", f"start={names['arrival']}")
        message += (
            f". From {quoted(names['arrival'])} to {quoted(names['end'])} is wait and service "
            f"together; if no task ever waits, add {start}"
        )
    raise report.error(message)


def _fit_service(times: Floats, log: TaskLog, options: EstimationOptions) -> FittedDistribution:
    """Fit one class's service times. A class that was never served gets the mean of all classes."""
    if options.service:
        return exponential(options.service)
    if np.any(times > 0):
        return fit_distribution(drop_nan(times))
    return exponential(float(drop_nan(log.service).mean()))


def _burst_warnings(classes: tuple[FittedClass, ...], pooled_test: PoissonTest | None) -> list[str]:
    """Return the warnings about arrivals that are not Poisson."""
    failing = [c for c in classes if c.arrivals.test and not c.arrivals.test.poisson]
    unmodelled = [c for c in failing if not (c.arrivals.batch or c.arrivals.gaps)]
    if pooled_test and pooled_test.poisson:  # the total is Poisson, so these do not bias the waits
        failing, unmodelled = [tasks for tasks in failing if tasks not in unmodelled], []
    if len(failing) > _MAX_BURST_WARNINGS:
        modelled = len(failing) - len(unmodelled) if unmodelled else "each"
        return [
            f"Arrivals are not Poisson in {len(failing)} classes. The model has batches or an "
            f"interarrival distribution for {modelled} of them."
        ]
    if pooled_test and pooled_test.bursty and not failing:
        return [
            f"Arrivals are not Poisson: the classes come in joint bursts "
            f"({_evidence(pooled_test)}). In the model they are independent, so it understates "
            "the waits. Try --column class=."
        ]
    return [_burst_warning(c, f" of {quoted(c.name)}" if len(classes) > 1 else "") for c in failing]


def _burst_warning(tasks: FittedClass, whose: str) -> str:
    test, batch, interarrivals = tasks.arrivals.test, tasks.arrivals.batch, tasks.arrivals.gaps
    assert test
    if batch and batch.seen:
        treatment = (
            f"They come in batches of {format_number(batch.mean, 3)} on average, as in the model."
        )
    elif batch:
        size = format_number(batch.mean, 3)
        treatment = f"The model approximates the bursts by batches of {size} on average."
    elif interarrivals:
        treatment = "The model has independent interarrival times with the log's distribution."
    else:
        bias = "understates" if test.bursty else "overstates"
        treatment = f"The model has Poisson arrivals, so it {bias} the waits."
    manner = "bursty" if test.bursty or (batch and not interarrivals) else "more regular"
    return f"Arrivals{whose} are not Poisson but {manner} ({_evidence(test)}). {treatment}"


def _evidence(test: PoissonTest) -> str:
    return (
        f"interarrival times have cv {format_number(test.cv, 3)}, and counts in "
        f"{format_duration(test.window)} have variance {format_number(test.dispersion, 3)} times "
        "their mean; for Poisson arrivals both are 1"
    )
