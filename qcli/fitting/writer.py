"""The model file's text, with comments on where each part comes from."""

import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

from qcli.errors import printable
from qcli.fitting.arrivals import Arrivals, Batch
from qcli.fitting.cycle import Cycle
from qcli.fitting.distributions import Law
from qcli.fitting.estimates import Estimates, FittedClass
from qcli.fitting.station import FittedStation
from qcli.tables.arrays import DAY, HOUR, MINUTE, WEEK
from qcli.tables.formatting import counted, number, round_span
from qcli.text.quantities import SECONDS

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
SERVER_SOURCES = {
    "given": "as given with --servers",
    "server column": "counted from the server column",
    "overlap": "counted from the services that overlap",
    "load": "a guess, as the log does not show them",
}
_WIDTH = 80
_KEYWORDS = frozenset({"y", "n", "yes", "no", "on", "off", "true", "false", "null"})
_STANDARDS = """
# To find the staff that a target needs, add it here and run qcli size:
# standards:
#   - {measure: wait_within(%s), min: 80%%%s}
"""


def comment(text: str, indent: int = 0) -> list[str]:
    opening = " " * indent + "# "
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=opening,
        subsequent_indent=opening,
        break_on_hyphens=False,
    )


def model_body(estimates: Estimates, on_calendar: bool) -> str:
    """All but the opening comment."""
    lines = ["time_unit: s", "", "stations:"]
    lines += _station(estimates.station, on_calendar)
    lines += ["", "classes:"]
    for tasks in estimates.classes:
        lines += _class(tasks, estimates, on_calendar)
    target = estimates.classes[0].service.mean / 9
    unit = _time_unit(target * 10)
    cycle = estimates.frame.cycle
    per = f", per: {round_span(cycle.step)}" if cycle and estimates.frame.profiled else ""
    return (
        "\n".join(lines) + "\n" + _STANDARDS % (f"{number(target / SECONDS[unit], 1)} {unit}", per)
    )


def _name(text: str) -> str:
    """Quoted, unless no YAML reader could take it for anything but text."""
    plain = re.fullmatch(r"[A-Za-z][\w-]*( [\w-]+)*", text, re.ASCII)
    return text if plain and text.lower() not in _KEYWORDS else json.dumps(text, ensure_ascii=False)


def _station(station: FittedStation, on_calendar: bool) -> Iterator[str]:
    servers = station.servers
    yield f"  {_name(station.name)}:"
    yield from comment(f"Servers: {SERVER_SOURCES[servers.source]}.", 4)
    if servers.cycle:
        yield from _profile("servers", list(map(str, servers.profile)), servers.cycle, on_calendar)
    else:
        yield f"    servers: {servers.count}"
    if station.capacity:
        yield f"    capacity: {station.capacity}  # present when tasks were turned away"
    if station.preemption:
        yield f"    preemption: {station.preemption}  # lower priorities were interrupted"


def _class(tasks: FittedClass, estimates: Estimates, on_calendar: bool) -> Iterator[str]:
    yield f"  {_name(tasks.name)}:  # {counted(tasks.tasks, 'task')}"
    if tasks.priority:
        yield f"    priority: {tasks.priority}"
    yield from _arrivals(tasks.arrivals, estimates.frame.cycle, on_calendar)
    service = tasks.service
    source = f"from {counted(service.cases, 'service')}" if service.cases else "assumed exponential"
    yield from comment(f"Mean {_time(service.mean)}, cv {number(service.cv, 3)}: {source}.", 4)
    yield from _law("service", service)
    if patience := tasks.patience:
        pooled = estimates.patience and patience is estimates.patience.law
        whose = " in all classes" if pooled and len(estimates.classes) > 1 else ""
        yield from comment(
            f"From {patience.cases:,} that gave up{whose}, and the waits of those that did not.", 4
        )
        yield from _law("patience", patience)


def _arrivals(arrivals: Arrivals, cycle: Cycle | None, on_calendar: bool) -> Iterator[str]:
    batch = arrivals.batch
    size = batch.mean if batch else 1.0
    if arrivals.test and not arrivals.test.poisson:
        counts = " A rate counts batches." if batch and not arrivals.gaps else ""
        yield from comment(f"The log's arrivals are not Poisson.{counts}", 4)
    if arrivals.gaps:
        yield from comment(f"Gaps, for {_rate_writer(arrivals.rate)(arrivals.rate)}.", 4)
        yield from _law("arrivals", arrivals.gaps)
    elif arrivals.profile and cycle:
        rate = _rate_writer(max(arrivals.profile) / size)
        rates = [rate(value / size) for value in arrivals.profile]
        yield from _profile("arrivals", rates, cycle, on_calendar)
    else:
        yield f"    arrivals: {_rate_writer(arrivals.rate / size)(arrivals.rate / size)}"
    if batch:
        yield from _batch(batch)


def _batch(batch: Batch) -> Iterator[str]:
    origin = "Tasks with one timestamp" if batch.seen else "A stand-in for the bursts"
    yield from comment(f"{origin}: {number(batch.mean, 3)} on average.", 4)
    if len(batch.sizes) == 1:
        yield f"    batch: {batch.sizes[0]}"
    else:
        yield from _table(
            "batch",
            map(str, batch.sizes),
            (number(w, 9 if batch.seen else 5) for w in batch.weights),
        )


def _law(key: str, law: Law) -> Iterator[str]:
    mean = _time(law.mean)
    if law.dist == "empirical":
        yield from _table(key, map(number, law.values), map(number, law.weights))
    elif law.dist == "exponential":
        yield f"    {key}: {mean}"
    elif law.dist == "uniform":
        reach = min(3**0.5 * law.cv, 1.0) * law.mean
        low, high = _time(law.mean - reach), _time(law.mean + reach)
        yield f"    {key}: {{dist: uniform, min: {low}, max: {high}}}"
    else:
        shapes = {"deterministic": "", "erlang": f", k: {round((law.cv or 1) ** -2)}"}
        shape = shapes.get(law.dist, f", cv: {number(law.cv, 4)}")
        yield f"    {key}: {{dist: {law.dist}, mean: {mean}{shape}}}"


def _table(key: str, values: Iterable[str], weights: Iterable[str]) -> Iterator[str]:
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


def _profile(key: str, values: Sequence[str], cycle: Cycle, on_calendar: bool) -> Iterator[str]:
    steps = [(i * cycle.step, v) for i, v in enumerate(values) if not i or v != values[i - 1]]
    yield f"    {key}:"
    if cycle.period == WEEK and on_calendar:
        yield "      period: 1 week  # from Monday 00:00"
        yield "      profile: {"
        for day, weekday in enumerate(WEEKDAYS):
            entries = [f"{_moment(at, cycle)}: {value}," for at, value in steps if at // DAY == day]
            yield from [f"        # {weekday}", *_filled(entries)] if entries else []
        yield "      }"
    else:
        yield f"      period: {round_span(cycle.period)}"
        yield "      profile:"
        yield from (f"        {_moment(at, cycle)}: {value}" for at, value in steps)


def _filled(entries: list[str]) -> list[str]:
    lines = [" " * 7]
    for entry in entries:
        if len(lines[-1]) + len(entry) >= _WIDTH:
            lines.append(" " * 7)
        lines[-1] += f" {entry}"
    return lines


def _moment(seconds: float, cycle: Cycle) -> str:
    if cycle.step % MINUTE:
        return f"{number(seconds, 10)} s"
    hours, minutes = divmod(round(seconds / MINUTE), 60)
    if cycle.period <= DAY:
        return f'"{hours:02}:{minutes:02}"'
    return f"{hours // 24}d{hours % 24}h" + (f"{minutes}m" if minutes else "")


def _time_unit(seconds: float) -> str:
    least = (("h", 10 * HOUR), ("min", 10 * MINUTE), ("s", 0.1))
    return next((unit for unit, size in least if seconds >= size), "ms")


def _time(seconds: float) -> str:
    unit = _time_unit(seconds or 1)
    return f"{number(seconds / SECONDS[unit])} {unit}"


def _rate_writer(peak: float) -> Callable[[float], str]:
    least = (("s", 1.0), ("min", 1 / 3), ("h", 0.5 / HOUR))
    unit = next((unit for unit, size in least if peak >= size), "day")
    return lambda rate: f"{number(rate * SECONDS[unit])}/{unit}" if rate else "0"
