"""What the arrivals of all classes share: the time covered, and the cycle."""

from dataclasses import dataclass

import numpy as np

from qcli.fitting.coverage import Coverage, coverage_of
from qcli.fitting.cycle import Cycle, choose_cycle, day_to_day
from qcli.fitting.poisson import unrounded
from qcli.numerics.arrays import Bools, Floats
from qcli.tables.arrays import DAY, WEEK, resolution, runs
from qcli.tables.formatting import counted, duration, round_span
from qcli.tables.log.tasks import Log
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger

_NOTABLE_DRIFT = 0.1


@dataclass(frozen=True, slots=True)
class Timeframe:
    coverage: Coverage
    covered: Bools  # of each task
    rounding: float  # of the times of arrival
    cycle: Cycle | None
    varies: bool  # the log's arrivals follow the cycle
    profiled: bool  # and so do the model's
    open_time: float  # what a steady rate is taken over


def timeframe_of(log: Log, options: Options, ledger: Ledger) -> Timeframe:
    if log.arrival[-1] - log.arrival[0] < max(1e-9, 1e-13 * np.abs(log.arrival).max()):
        raise ledger.refusal(
            "every task arrives at the same time, so there is no rate. "
            "Name the column of arrivals with --column arrival=NAME"
        )
    rounding = resolution(log.arrival - log.arrival[0])
    coverage = coverage_of(log.arrival, rounding)
    covered = coverage.stretch_of(log.arrival) >= 0
    ledger.keep_in_part("on a nearly empty day, so in no rate", log.lines[~covered])
    times = log.arrival[covered]
    if options.interval and options.interval < rounding:
        times = unrounded(times, rounding)
    cycle, varies = choose_cycle(times, coverage, rounding, log.axis != "elapsed", options)
    if _on_a_timetable(times) and not (options.period or options.interval):
        varies = False
    open_time = coverage.length
    if cycle and varies:
        open_time = _open_time(cycle, times)
    frame = Timeframe(
        coverage, covered, rounding, cycle, varies, varies and not options.steady, open_time
    )
    _remark(frame, times, log, ledger)
    return frame


def _on_a_timetable(times: Floats) -> bool:
    """One task every two hours is a constant gap, not a profile. Full ticks are no timetable."""
    instants, sizes = runs(times)
    gaps = np.diff(instants)
    return bool(len(gaps) and gaps.std() < 0.3 * gaps.mean() and sizes.std() < 0.1)


def _open_time(cycle: Cycle, times: Floats) -> float:
    """Without the steps in which nothing ever arrives, where that is no accident."""
    exposure = cycle.exposure
    closed = (cycle.counts(times) == 0) & (exposure * len(times) / exposure.sum() > 5)
    return float(exposure[~closed].sum())


def _remark(frame: Timeframe, times: Floats, log: Log, ledger: Ledger) -> None:
    coverage, cycle = frame.coverage, frame.cycle
    if coverage.days_left_out:
        ledger.notes.append(
            f"The rates leave out {counted(coverage.days_left_out, 'day')} with no data."
        )
    if frame.rounding >= DAY and log.axis == "calendar":
        ledger.warnings.append(
            "Arrivals have a date and no time of day, so the model has one rate for day and night."
        )
    if not cycle:
        return
    if frame.profiled and coverage.span < 0.9 * cycle.period:
        ledger.warnings.append(
            f"The log covers {duration(coverage.span)} of a period of {round_span(cycle.period)}; "
            "the model is closed for the rest."
        )
    if frame.varies and not frame.profiled:
        peak = cycle.rates(cycle.counts(times)).max() * frame.open_time / len(times)
        closed = 1 - frame.open_time / coverage.length
        ledger.warnings.append(
            f"The busiest {round_span(cycle.step)} has {peak:.2g} times the steady rate, so the "
            "model understates the waits at the peak. Drop --steady for a profile."
        )
        if closed > 0.001:
            ledger.notes.append(f"The rate leaves out the {closed:.0%} of the time that is closed.")
    if coverage.span > 2 * DAY and (drift := day_to_day(cycle, times)) > _NOTABLE_DRIFT:
        weekly = cycle.period < WEEK and 4 * DAY < coverage.span < 11 * DAY
        ledger.warnings.append(
            f"Whole days are busier or quieter by about {drift:.0%}, and the model has only "
            f"the average day. Try a scenario with load: {1 + drift:.2f}"
            + (", or --period 1week." if weekly else ".")
        )
