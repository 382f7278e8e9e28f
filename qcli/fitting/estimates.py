"""Everything that a log implies, before it is written down."""

from dataclasses import dataclass, field

import numpy as np

from qcli.fitting.arrivals import Arrivals, check_poisson, fit_arrivals
from qcli.fitting.classes import Classes, classes_of
from qcli.fitting.distributions import Law, exponential, fit_law
from qcli.fitting.patience import Patience, fit_patience, patience_of_class
from qcli.fitting.poisson import PoissonTest
from qcli.fitting.station import FittedStation, fit_station
from qcli.fitting.timeframe import Timeframe, timeframe_of
from qcli.measures.result import OPTIONAL
from qcli.numerics.arrays import Bools, Floats
from qcli.tables.arrays import known
from qcli.tables.formatting import counted, duration, number
from qcli.tables.log.outcomes import Fate
from qcli.tables.log.tasks import Log, Progress
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell
from qcli.text.wording import quoted

_FEW_TASKS = 100
_MOST_BURST_WARNINGS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedClass:
    name: str
    tasks: int
    priority: int | None = field(default=None, metadata=OPTIONAL)
    arrivals: Arrivals
    service: Law
    patience: Law | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Estimates:
    frame: Timeframe
    class_codes: Classes
    classes: tuple[FittedClass, ...]
    station: FittedStation
    test: PoissonTest | None  # of all arrivals together
    patience: Patience | None


def estimate_all(log: Log, options: Options, ledger: Ledger, progress: Progress) -> Estimates:
    _require_service(log, options, ledger)
    progress("Fitting arrivals", 0.7)
    frame = timeframe_of(log, options, ledger)
    classes = classes_of(log, options, ledger)
    members = [classes.codes == code for code in range(len(classes.names))]
    test = check_poisson(log.arrival[frame.covered], frame)
    arrivals = fit_arrivals([log.arrival[rows & frame.covered] for rows in members], frame, test)
    progress("Fitting service and patience", 0.8)
    gave_up = log.fate == Fate.ABANDONED
    patience = fit_patience(log.wait, gave_up)

    def patience_of(rows: Bools) -> Law | None:
        if patience is None or len(members) == 1:
            return patience.law if patience else None
        return patience_of_class(log.wait[rows], gave_up[rows], patience)

    fitted = tuple(
        FittedClass(
            name=name,
            tasks=int(rows.sum()),
            priority=priority,
            arrivals=stream,
            service=_service(log.service[rows], log, options),
            patience=patience_of(rows),
        )
        for name, priority, rows, stream in zip(
            classes.names, classes.priorities, members, arrivals, strict=True
        )
    )
    progress("Counting servers", 0.9)
    loads = sum(np.array(c.arrivals.profile or c.arrivals.rate) * c.service.mean for c in fitted)
    station = fit_station(log, classes, frame, float(np.max(loads)), options, ledger)
    ledger.warnings += _burst_warnings(fitted, test)
    if gave_up.any() and not patience:
        ledger.warnings.append(
            f"{counted(int(gave_up.sum()), 'task')} gave up, but the log does not say after how "
            "long, so in the model none does. Name the waits with --column wait=NAME."
        )
    if len(log.arrival) < _FEW_TASKS:
        ledger.warnings.append(
            f"With only {len(log.arrival)} tasks, rates and means may be off by "
            f"{2 / len(log.arrival) ** 0.5:.0%}, and waits by far more."
        )
    return Estimates(
        frame=frame,
        class_codes=classes,
        classes=fitted,
        station=station,
        test=test,
        patience=patience,
    )


def _require_service(log: Log, options: Options, ledger: Ledger) -> None:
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
    raise ledger.refusal(message)


def _service(times: Floats, log: Log, options: Options) -> Law:
    """A class that was never served takes the mean of all."""
    if options.service:
        return exponential(options.service)
    if np.any(times > 0):
        return fit_law(known(times))
    return exponential(float(known(log.service).mean()))


def _burst_warnings(classes: tuple[FittedClass, ...], together: PoissonTest | None) -> list[str]:
    failing = [c for c in classes if c.arrivals.test and not c.arrivals.test.poisson]
    bare = [c for c in failing if not (c.arrivals.batch or c.arrivals.gaps)]
    if together and together.poisson:  # so the waits are right with these as they are
        failing, bare = [tasks for tasks in failing if tasks not in bare], []
    if len(failing) > _MOST_BURST_WARNINGS:
        return [
            f"Arrivals are not Poisson in {len(failing)} classes. The model has batches or a "
            f"distribution of gaps for {len(failing) - len(bare) if bare else 'each'} of them."
        ]
    if together and together.bursty and not failing:
        return [
            f"Arrivals are not Poisson: the classes come in joint bursts ({_evidence(together)})."
            " The model's are independent, so it understates the waits. Try --column class=."
        ]
    return [_burst_warning(c, f" of {quoted(c.name)}" * (len(classes) > 1)) for c in failing]


def _burst_warning(tasks: FittedClass, whose: str) -> str:
    test, batch, gaps = tasks.arrivals.test, tasks.arrivals.batch, tasks.arrivals.gaps
    assert test
    if batch and batch.seen:
        cure = f"They come in batches of {number(batch.mean, 3)} on average, as the model's do."
    elif batch:
        cure = (
            f"Batches of {number(batch.mean, 3)} on average stand in for the bursts in the model."
        )
    elif gaps:
        cure = "The model draws gaps like the log's, each independently of the last."
    else:
        cure = (
            f"The model's are Poisson, so it {'under' if test.bursty else 'over'}states the waits."
        )
    manner = "bursty" if test.bursty or (batch and not gaps) else "more even"
    return f"Arrivals{whose} are not Poisson but {manner} ({_evidence(test)}). {cure}"


def _evidence(test: PoissonTest) -> str:
    return (
        f"gaps have cv {number(test.cv, 3)}, and counts in {duration(test.window)} have variance "
        f"{number(test.dispersion, 3)} times their mean; both would be 1"
    )
