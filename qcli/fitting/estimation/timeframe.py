"""The time structure that all classes share: the covered time and the cycle of the profiles."""

from dataclasses import dataclass

import numpy as np

from qcli.fitting.estimation.arrays import value_counts
from qcli.fitting.estimation.coverage import LogCoverage, find_coverage
from qcli.fitting.estimation.cycle import ProfileCycle, choose_cycle, daily_variation
from qcli.fitting.estimation.options import EstimationOptions
from qcli.fitting.estimation.poisson import add_jitter
from qcli.fitting.formatting import format_duration, format_period
from qcli.numerics.arrays import Bools, Floats
from qcli.tables.arrays import time_resolution
from qcli.tables.log.tasks import TaskLog
from qcli.tables.reading_report import ReadingReport
from qcli.tables.time_units import DAY, WEEK
from qcli.text.wording import counted

_NOTABLE_DAILY_CV = 0.1  # heuristic: a higher cv of the daily totals gets a warning


@dataclass(frozen=True, slots=True)
class Timeframe:
    """The time that a log covers, and how its arrival rate varies."""

    coverage: LogCoverage
    covered: Bools  # the tasks that arrive in the covered time
    rounding: float  # the resolution of the arrival times
    cycle: ProfileCycle | None
    varies: bool  # the log's arrival rate varies over the cycle
    profiled: bool  # the model has a profile: the rate varies, and --steady is not given
    open_time: float  # the denominator of a constant rate: covered time without closed hours


def find_timeframe(log: TaskLog, options: EstimationOptions, report: ReadingReport) -> Timeframe:
    """Find the covered time and the cycle of a log, and report their limitations."""
    if log.arrival[-1] - log.arrival[0] < max(1e-9, 1e-13 * np.abs(log.arrival).max()):
        raise report.error(
            "every task arrives at the same time, so there is no rate. "
            "Name the arrival column with --column arrival=NAME"
        )
    rounding = time_resolution(log.arrival - log.arrival[0])
    coverage = find_coverage(log.arrival, rounding)
    covered = coverage.segment_of(log.arrival) >= 0
    report.mark_incomplete("on a nearly empty day, so in no rate", log.lines[~covered])
    times = log.arrival[covered]
    if options.interval and options.interval < rounding:
        times = add_jitter(times, rounding)
    cycle, varies = choose_cycle(
        times, coverage, rounding, options, has_clock=log.axis != "elapsed"
    )
    if _is_scheduled(times) and not (options.period or options.interval):
        varies = False
    frame = Timeframe(
        coverage,
        covered,
        rounding,
        cycle,
        varies=varies,
        profiled=varies and not options.steady,
        open_time=_open_time(cycle, times) if cycle and varies else coverage.length,
    )
    _report_limitations(frame, times, log, report)
    return frame


def _is_scheduled(times: Floats) -> bool:
    """Whether arrivals are evenly spaced, such as one every two hours, which needs no profile.

    Coarse timestamps are evenly spaced too, but then the number of tasks at each varies.
    """
    instants, sizes = value_counts(times)
    interarrivals = np.diff(instants)
    return bool(
        len(interarrivals)
        and interarrivals.std() < 0.3 * interarrivals.mean()
        and sizes.std() < 0.1
    )


def _open_time(cycle: ProfileCycle, times: Floats) -> float:
    """Return the covered time without the slots that are closed: empty, and not just at random."""
    exposure = cycle.exposure
    closed = (cycle.counts(times) == 0) & (exposure * len(times) / exposure.sum() > 5)
    return float(exposure[~closed].sum())


def _report_limitations(
    frame: Timeframe, times: Floats, log: TaskLog, report: ReadingReport
) -> None:
    coverage, cycle = frame.coverage, frame.cycle
    if coverage.days_left_out:
        report.notes.append(
            f"The rates leave out {counted(coverage.days_left_out, 'day')} with no data."
        )
    if frame.rounding >= DAY and log.axis == "calendar":
        report.warnings.append(
            "Arrivals have a date and no time of day, so the model has one rate for day and night."
        )
    if not cycle:
        return
    if frame.profiled and coverage.span < 0.9 * cycle.period:
        report.warnings.append(
            f"The log covers {format_duration(coverage.span)} of a period of "
            f"{format_period(cycle.period)}; the model is closed for the rest."
        )
    if frame.varies and not frame.profiled:
        peak = cycle.rates(cycle.counts(times)).max() * frame.open_time / len(times)
        closed = 1 - frame.open_time / coverage.length
        report.warnings.append(
            f"The busiest {format_period(cycle.step)} has {peak:.2g} times the steady rate, so the "
            "model understates the waits at the peak. Drop --steady for a profile."
        )
        if closed > 0.001:
            report.notes.append(f"The rate leaves out the {closed:.0%} of the time that is closed.")
    if coverage.span > 2 * DAY and (daily_cv := daily_variation(cycle, times)) > _NOTABLE_DAILY_CV:
        weekly = cycle.period < WEEK and 4 * DAY < coverage.span < 11 * DAY
        report.warnings.append(
            f"Whole days are busier or quieter by about {daily_cv:.0%}, and the model has only "
            f"the average day. Try a scenario with load: {1 + daily_cv:.2f}"
            + (", or --period 1week." if weekly else ".")
        )
