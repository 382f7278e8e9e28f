"""Writing a fitted model as YAML, with comments that say where each estimate comes from."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from qcli.errors import printable
from qcli.fitting.estimation.arrivals import FittedArrivals, FittedBatch
from qcli.fitting.estimation.cycle import ProfileCycle
from qcli.fitting.estimation.distributions import FittedDistribution
from qcli.fitting.estimation.estimates import FittedClass, LogEstimates
from qcli.fitting.estimation.station import FittedStation
from qcli.fitting.formatting import format_number, format_period
from qcli.model.distributions import Uniform
from qcli.tables.time_units import DAY, HOUR, MINUTE, WEEK
from qcli.text.quantities import SECONDS
from qcli.text.wording import counted

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
SERVER_SOURCES = {
    "given": "as given with --servers",
    "server column": "counted from the server column",
    "overlap": "counted from overlapping services",
    "load": "a guess, because the log does not show them",
}
_WIDTH = 80
_YAML_KEYWORDS = frozenset({"y", "n", "yes", "no", "on", "off", "true", "false", "null"})
_STANDARDS_HINT = """
# To find the servers needed for a target, add it here and run qcli size:
# standards:
#   - {measure: wait_within(%s), min: 80%%%s}
"""


def comment(text: str, indent: int = 0) -> list[str]:
    """Wrap text into YAML comment lines."""
    opening = " " * indent + "# "
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=opening,
        subsequent_indent=opening,
        break_on_hyphens=False,
    )


def model_body(estimates: LogEstimates, *, on_calendar: bool) -> str:
    """Return the model file without its opening comment.

    `on_calendar` says that time 0 is a Monday, so that the days of a weekly profile can be named.
    """
    lines = ["time_unit: s", "", "stations:"]
    lines += _station_lines(estimates.station, on_calendar=on_calendar)
    lines += ["", "classes:"]
    for tasks in estimates.classes:
        lines += _class_lines(tasks, estimates, on_calendar=on_calendar)
    target = estimates.classes[0].service.mean / 9
    unit = _time_unit(target * 10)
    cycle = estimates.frame.cycle
    per = f", per: {format_period(cycle.step)}" if cycle and estimates.frame.profiled else ""
    return (
        "\n".join(lines)
        + "\n"
        + _STANDARDS_HINT % (f"{format_number(target / SECONDS[unit], 1)} {unit}", per)
    )


def _yaml_name(text: str) -> str:
    """Quote a name, unless every YAML parser would read it as a string."""
    plain = re.fullmatch(r"[A-Za-z][\w-]*( [\w-]+)*", text, re.ASCII)
    return (
        text
        if plain and text.lower() not in _YAML_KEYWORDS
        else json.dumps(text, ensure_ascii=False)
    )


def _station_lines(station: FittedStation, *, on_calendar: bool) -> Iterator[str]:
    servers = station.servers
    yield f"  {_yaml_name(station.name)}:"
    yield from comment(f"Servers: {SERVER_SOURCES[servers.source]}.", 4)
    if servers.cycle:
        yield from _profile_lines(
            "servers", list(map(str, servers.profile)), servers.cycle, on_calendar=on_calendar
        )
    else:
        yield f"    servers: {servers.count}"
    if station.capacity:
        yield f"    capacity: {station.capacity}  # the number present when tasks were turned away"
    if station.preemption:
        yield f"    preemption: {station.preemption}  # lower priorities were interrupted"


def _class_lines(
    tasks: FittedClass, estimates: LogEstimates, *, on_calendar: bool
) -> Iterator[str]:
    yield f"  {_yaml_name(tasks.name)}:  # {counted(tasks.tasks, 'task')}"
    if tasks.priority:
        yield f"    priority: {tasks.priority}"
    yield from _arrival_lines(tasks.arrivals, estimates.frame.cycle, on_calendar=on_calendar)
    service = tasks.service
    source = f"from {counted(service.cases, 'service')}" if service.cases else "assumed exponential"
    yield from comment(
        f"Mean {_format_time(service.mean)}, cv {format_number(service.cv, 3)}: {source}.", 4
    )
    yield from _distribution_lines("service", service)
    if patience := tasks.patience:
        pooled = estimates.patience and patience is estimates.patience.law
        whose = " in all classes" if pooled and len(estimates.classes) > 1 else ""
        cases = counted(patience.cases, "abandonment")
        yield from comment(f"From {cases}{whose} and the waits of the other tasks.", 4)
        yield from _distribution_lines("patience", patience)


def _arrival_lines(
    arrivals: FittedArrivals, cycle: ProfileCycle | None, *, on_calendar: bool
) -> Iterator[str]:
    batch = arrivals.batch
    size = batch.mean if batch else 1.0
    if arrivals.test and not arrivals.test.poisson:
        counts = " The rate counts batches, not tasks." if batch and not arrivals.gaps else ""
        yield from comment(f"The log's arrivals are not Poisson.{counts}", 4)
    if arrivals.gaps:
        mean_rate = _format_rate(arrivals.rate, arrivals.rate)
        yield from comment(f"Interarrival times, for a rate of {mean_rate}.", 4)
        yield from _distribution_lines("arrivals", arrivals.gaps)
    elif arrivals.profile and cycle:
        peak = max(arrivals.profile) / size
        rates = [_format_rate(value / size, peak) for value in arrivals.profile]
        yield from _profile_lines("arrivals", rates, cycle, on_calendar=on_calendar)
    else:
        yield f"    arrivals: {_format_rate(arrivals.rate / size, arrivals.rate / size)}"
    if batch:
        yield from _batch_lines(batch)


def _batch_lines(batch: FittedBatch) -> Iterator[str]:
    origin = "Tasks with the same timestamp" if batch.seen else "Batches that approximate bursts"
    yield from comment(f"{origin}: {format_number(batch.mean, 3)} on average.", 4)
    if len(batch.sizes) == 1:
        yield f"    batch: {batch.sizes[0]}"
    else:
        yield from _empirical_lines(
            "batch",
            map(str, batch.sizes),
            (format_number(w, 9 if batch.seen else 5) for w in batch.weights),
        )


def _distribution_lines(key: str, fitted: FittedDistribution) -> Iterator[str]:
    mean = _format_time(fitted.mean)
    if fitted.dist == "empirical":
        yield from _empirical_lines(
            key, map(format_number, fitted.values), map(format_number, fitted.weights)
        )
    elif fitted.dist == "exponential":
        yield f"    {key}: {mean}"
    elif isinstance(uniform := fitted.distribution, Uniform):
        low, high = _format_time(uniform.low), _format_time(uniform.high)
        yield f"    {key}: {{dist: uniform, min: {low}, max: {high}}}"
    else:
        shapes = {"deterministic": "", "erlang": f", k: {round((fitted.cv or 1) ** -2)}"}
        shape = shapes.get(fitted.dist, f", cv: {format_number(fitted.cv, 4)}")
        yield f"    {key}: {{dist: {fitted.dist}, mean: {mean}{shape}}}"


def _empirical_lines(key: str, values: Iterable[str], weights: Iterable[str]) -> Iterator[str]:
    yield f"    {key}:"
    yield "      dist: empirical"
    for name, items in (("values", values), ("weights", weights)):
        yield from textwrap.wrap(
            f"{name}: [{', '.join(items)}]",
            _WIDTH,
            initial_indent=" " * 6,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )


def _profile_lines(
    key: str, values: Sequence[str], cycle: ProfileCycle, *, on_calendar: bool
) -> Iterator[str]:
    """Write a profile with an entry wherever its value changes, grouped by day for a week."""
    steps = [(i * cycle.step, v) for i, v in enumerate(values) if not i or v != values[i - 1]]
    yield f"    {key}:"
    if cycle.period == WEEK and on_calendar:
        yield "      period: 1 week  # from Monday 00:00"
        yield "      profile: {"
        for day, weekday in enumerate(WEEKDAYS):
            entries = [
                f"{_profile_key(at, cycle)}: {value}," for at, value in steps if at // DAY == day
            ]
            if entries:
                yield f"        # {weekday}"
                yield from _wrap_entries(entries)
        yield "      }"
    else:
        yield f"      period: {format_period(cycle.period)}"
        yield "      profile:"
        yield from (f"        {_profile_key(at, cycle)}: {value}" for at, value in steps)


def _wrap_entries(entries: list[str]) -> list[str]:
    lines = [" " * 7]
    for entry in entries:
        if len(lines[-1]) + len(entry) >= _WIDTH:
            lines.append(" " * 7)
        lines[-1] += f" {entry}"
    return lines


def _profile_key(seconds: float, cycle: ProfileCycle) -> str:
    """Format a time within the period, as `"08:30"`, `1d8h30m` or seconds."""
    if cycle.step % MINUTE:
        return f"{format_number(seconds, 10)} s"
    hours, minutes = divmod(round(seconds / MINUTE), 60)
    if cycle.period <= DAY:
        return f'"{hours:02}:{minutes:02}"'
    return f"{hours // 24}d{hours % 24}h" + (f"{minutes}m" if minutes else "")


def _time_unit(seconds: float) -> str:
    thresholds = (("h", 10 * HOUR), ("min", 10 * MINUTE), ("s", 0.1))
    return next((unit for unit, size in thresholds if seconds >= size), "ms")


def _format_time(seconds: float) -> str:
    unit = _time_unit(seconds or 1)
    return f"{format_number(seconds / SECONDS[unit])} {unit}"


def _format_rate(rate: float, peak: float) -> str:
    """Format a rate per second in the unit that suits `peak`, so that a profile has one unit."""
    thresholds = (("s", 1.0), ("min", 1 / 3), ("h", 0.5 / HOUR))
    unit = next((unit for unit, size in thresholds if peak >= size), "day")
    return f"{format_number(rate * SECONDS[unit])}/{unit}" if rate else "0"
