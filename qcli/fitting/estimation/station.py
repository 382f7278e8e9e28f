"""Estimating the station: its name, servers, capacity and preemption."""

import math
from dataclasses import dataclass, field

import numpy as np

from qcli.fitting.estimation import limits
from qcli.fitting.estimation.classes import ClassAssignment
from qcli.fitting.estimation.cycle import ProfileCycle, unpooled_cycle
from qcli.fitting.estimation.options import EstimationOptions
from qcli.fitting.estimation.periods import step_for, strongest_period
from qcli.fitting.estimation.servers import FittedServers, fit_servers
from qcli.fitting.estimation.timeframe import Timeframe
from qcli.limits import SERVERS
from qcli.measures.result import OPTIONAL
from qcli.tables.arrays import drop_nan, time_resolution
from qcli.tables.log.outcomes import TaskOutcome
from qcli.tables.log.tasks import TaskLog
from qcli.tables.reading_report import ReadingReport
from qcli.text import shell
from qcli.text.wording import counted


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedStation:
    """The estimates for the model's one station."""

    name: str
    servers: FittedServers
    capacity: int | None = field(default=None, metadata=OPTIONAL)
    preemption: str | None = field(default=None, metadata=OPTIONAL)


def fit_station(
    log: TaskLog,
    classes: ClassAssignment,
    frame: Timeframe,
    peak_load: float,
    options: EstimationOptions,
    report: ReadingReport,
) -> FittedStation:
    """Estimate the station.

    `peak_load`, the highest offered load, sets the servers if the log has no service times.
    """
    servers = _choose_servers(log, frame, peak_load, options, report)
    return FittedStation(
        name=_station_name(log, report),
        servers=servers,
        capacity=_estimate_capacity(log, servers, report),
        preemption=_detect_preemption(log, classes, report),
    )


def _station_name(log: TaskLog, report: ReadingReport) -> str:
    names = log.labels["station"].names if "station" in log.labels else []
    if len(names) > 1:
        report.warnings.append(
            f"The log has {len(names):,} stations, and the model pools them as one. "
            f"To fit one alone, add {shell.flag('--where', f'station={names[0]}')}"
        )
    return names[0] if len(names) == 1 and names[0] else "desk"


def _choose_servers(
    log: TaskLog,
    frame: Timeframe,
    peak_load: float,
    options: EstimationOptions,
    report: ReadingReport,
) -> FittedServers:
    """Return the servers from `--servers`, else from the log, else from the offered load."""
    if options.servers:
        return FittedServers(source="given", count=options.servers)
    service_times = (
        drop_nan(log.end - log.start) if drop_nan(log.start).size else drop_nan(log.service)
    )
    if not np.any(service_times > 0):
        count = max(math.ceil(min(peak_load, SERVERS / 2) / 0.8), 1)
        report.warnings.append(
            f"The log does not show how many servers there were. The model has {count:,}, "
            "the fewest that are at most 80% busy; set the real number with --servers N."
        )
        return FittedServers(source="load", count=count)
    cycle = None if options.steady else _staff_cycle(log, frame)
    servers = fit_servers(log, frame, cycle, float(service_times[service_times > 0].mean()))
    if servers.lower_bound:
        report.warnings.append(
            "The log has no queue to show that every server was busy. The model has the largest "
            "number that were busy at once; if there were more, set the number with --servers N."
        )
    return servers


def _staff_cycle(log: TaskLog, frame: Timeframe) -> ProfileCycle | None:
    """Return the cycle for the servers, if any.

    There may be shifts even if the arrival rate is constant, but the log must cover each step about
    twice to show them.
    """
    if frame.profiled:
        return frame.cycle
    cycle, coverage = frame.cycle, frame.coverage
    # The arrivals of the tasks that had to wait have the period of the shifts.
    period = strongest_period(log.arrival[log.wait > 0]) if log.axis == "elapsed" else None
    if period and coverage.length / step_for(period) <= limits.INTERVALS:
        part_of_a_day = cycle and cycle.period % period == 0 and cycle.step <= step_for(period)
        cycle = cycle if part_of_a_day else unpooled_cycle(coverage, period, step_for(period))
    return cycle if cycle and cycle.exposure.min() >= 1.5 * cycle.step else None


def _estimate_capacity(log: TaskLog, servers: FittedServers, report: ReadingReport) -> int | None:
    """Return the number of tasks present when arrivals were blocked, if it is nearly constant."""
    dropped = log.outcome == TaskOutcome.DROPPED
    if not dropped.any():
        return None
    stayed = ~dropped & ~np.isnan(log.end)
    times = log.arrival[dropped]
    present = np.searchsorted(log.arrival[stayed], times, "right") - np.searchsorted(
        np.sort(log.end[stayed]), times, "right"
    )
    median_present = int(np.median(present))
    if (
        median_present >= servers.count
        and np.mean(np.abs(present - median_present) <= median_present // 10) > 0.8
    ):
        return median_present
    report.warnings.append(
        f"The log has {counted(int(dropped.sum()), 'task')} turned away, but at no fixed queue "
        "length. In the model they join the queue; add a capacity or balk if they should not."
    )
    return None


def _detect_preemption(log: TaskLog, classes: ClassAssignment, report: ReadingReport) -> str | None:
    """Detect preemptive-resume priorities (a heuristic).

    An interrupted service lasts longer from start to end than its service time. That must happen in
    lower priorities, and never in the highest.
    """
    if classes.priorities[0] is None:
        return None
    slack = 2 * max(
        time_resolution(drop_nan(log.service)), time_resolution(drop_nan(log.end - log.start))
    )
    interrupted = log.end - log.start > 1.01 * log.service + slack
    top_priority = np.array(classes.priorities)[classes.codes] == classes.priorities[0]
    if interrupted.sum() < 10 or interrupted[top_priority].any() or top_priority.sum() < 30:
        return None
    report.notes.append(
        f"{counted(int(interrupted.sum()), 'service')} of lower priority were interrupted, "
        "so the model has preemption."
    )
    return "resume"
