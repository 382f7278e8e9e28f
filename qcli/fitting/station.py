"""The station: its name, its servers, and what the log shows of its room and preemption."""

from dataclasses import dataclass, field

import numpy as np

from qcli.fitting.classes import Classes
from qcli.fitting.cycle import Cycle, plain_cycle
from qcli.fitting.periods import step_for, strongest_period
from qcli.fitting.servers import Servers, enough_for, fit_servers
from qcli.fitting.timeframe import Timeframe
from qcli.limits import SERVERS
from qcli.measures.result import OPTIONAL
from qcli.tables import limits
from qcli.tables.arrays import known, resolution
from qcli.tables.formatting import counted
from qcli.tables.log.outcomes import Fate
from qcli.tables.log.tasks import Log
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedStation:
    name: str
    servers: Servers
    capacity: int | None = field(default=None, metadata=OPTIONAL)
    preemption: str | None = field(default=None, metadata=OPTIONAL)


def fit_station(
    log: Log, classes: Classes, frame: Timeframe, peak_load: float, options: Options, ledger: Ledger
) -> FittedStation:
    servers = _servers(log, frame, peak_load, options, ledger)
    return FittedStation(
        name=_name(log, ledger),
        servers=servers,
        capacity=_capacity(log, servers, ledger),
        preemption=_preemption(log, classes, ledger),
    )


def _name(log: Log, ledger: Ledger) -> str:
    names = log.labels["station"].names if "station" in log.labels else []
    if len(names) > 1:
        ledger.warnings.append(
            f"The log has {len(names):,} stations, and the model pools them as one. "
            f"To fit one alone, add {shell.flag('--where', f'station={names[0]}')}"
        )
    return names[0] if len(names) == 1 and names[0] else "desk"


def _servers(
    log: Log, frame: Timeframe, peak_load: float, options: Options, ledger: Ledger
) -> Servers:
    if options.servers:
        return Servers(source="given", count=options.servers)
    worked = known(log.end - log.start) if known(log.start).size else known(log.service)
    if not np.any(worked > 0):
        servers = enough_for(min(peak_load, SERVERS / 2))
        ledger.warnings.append(
            f"The log does not show how many servers there were. The model has {servers.count:,}, "
            "the fewest that are at most 80% busy; set the real number with --servers N."
        )
        return servers
    cycle = None if options.steady else _staff_cycle(log, frame)
    servers = fit_servers(log, frame, cycle, float(worked[worked > 0].mean()))
    if servers.lower_bound:
        ledger.warnings.append(
            "No queue in the log shows that every server was busy. The model has the most that "
            "were at work at once; if there were more, set the number with --servers N."
        )
    return servers


def _staff_cycle(log: Log, frame: Timeframe) -> Cycle | None:
    """Under steady arrivals there may still be shifts, if the log sees each of them twice."""
    if frame.profiled:
        return frame.cycle
    cycle, coverage = frame.cycle, frame.coverage
    # Tasks are delayed in step with the shifts.
    period = strongest_period(log.arrival[log.wait > 0]) if log.axis == "elapsed" else None
    if period and coverage.length / step_for(period) <= limits.INTERVALS:
        part_of_a_day = cycle and cycle.period % period == 0 and cycle.step <= step_for(period)
        cycle = cycle if part_of_a_day else plain_cycle(coverage, period, step_for(period))
    return cycle if cycle and cycle.exposure.min() >= 1.5 * cycle.step else None


def _capacity(log: Log, servers: Servers, ledger: Ledger) -> int | None:
    """The number present when tasks were turned away, if it is nearly always the same."""
    dropped = log.fate == Fate.DROPPED
    if not dropped.any():
        return None
    stayed = ~dropped & ~np.isnan(log.end)
    times = log.arrival[dropped]
    present = np.searchsorted(log.arrival[stayed], times, "right") - np.searchsorted(
        np.sort(log.end[stayed]), times, "right"
    )
    usual = int(np.median(present))
    if usual >= servers.count and np.mean(np.abs(present - usual) <= usual // 10) > 0.8:
        return usual
    ledger.warnings.append(
        f"The log has {counted(int(dropped.sum()), 'task')} turned away, at no fixed number "
        "present. In the model they join the queue; add a capacity or balk if they should not."
    )
    return None


def _preemption(log: Log, classes: Classes, ledger: Ledger) -> str | None:
    """An interrupted service spans more than its service time; the top level's never do."""
    if classes.priorities[0] is None:
        return None
    slack = 2 * max(resolution(known(log.service)), resolution(known(log.end - log.start)))
    stretched = log.end - log.start > 1.01 * log.service + slack
    on_top = np.array(classes.priorities)[classes.codes] == classes.priorities[0]
    if stretched.sum() < 10 or stretched[on_top].any() or on_top.sum() < 30:
        return None
    ledger.notes.append(
        f"{counted(int(stretched.sum()), 'service')} of lower priority were interrupted, "
        "so the model has preemption."
    )
    return "resume"
