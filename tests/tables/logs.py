"""Synthetic logs with known parameters, from a simulation that shares no code with qcli."""

import csv
import datetime
import heapq
import io
import math
from typing import NamedTuple

import numpy as np

from qcli.tables.log.tasks import read_log
from qcli.tables.options import ReadingOptions
from qcli.tables.reading_report import ReadingReport

HOUR, DAY = 3600, 86400
MONDAY = datetime.datetime(2026, 3, 9)
HEADER = ["arrival", "start", "end", "class", "server", "outcome"]


class Task(NamedTuple):
    arrival: float
    start: float | None
    end: float
    kind: str
    server: str


def poisson(random, hourly, days):
    """`hourly` has a rate for each hour of its period."""
    rates = np.resize(hourly, round(24 * days))
    hours = np.repeat(np.arange(len(rates)), random.poisson(rates))
    return np.sort(hours + random.random(len(hours))) * HOUR


def serve(arrivals, services, servers, patience=None, kinds=None, wrap_up=0.0):
    """First come, first served. `servers` is a count, or each one's hours of the day."""
    hours = [(0, math.inf)] * servers if isinstance(servers, int) else servers
    free, tasks = [(0.0, number) for number in range(len(hours))], []

    def earliest(time, number):
        first, last = hours[number]
        day, clock = divmod(time, DAY)
        return max(time, (day + (clock >= last * HOUR)) * DAY + first * HOUR)

    for index, arrival in enumerate(arrivals):
        kind = kinds[index] if kinds is not None else "calls"
        start, idle_since, number = min((earliest(max(t, arrival), n), t, n) for t, n in free)
        if patience is not None and start > arrival + patience[index]:
            tasks.append(Task(arrival, None, arrival + patience[index], kind, ""))
            continue
        free.remove((idle_since, number))
        heapq.heappush(free, (start + services[index] + wrap_up, number))
        tasks.append(Task(arrival, start, start + services[index], kind, f"agent {number}"))
    return tasks


def moment(seconds):
    return MONDAY + datetime.timedelta(seconds=int(seconds))


def rows_of(tasks, stamp=lambda seconds: str(moment(seconds))):
    return [
        [
            stamp(task.arrival),
            "" if task.start is None else stamp(task.start),
            stamp(task.end),
            task.kind,
            task.server,
            "abandoned" if task.start is None else "served",
        ]
        for task in tasks
    ]


def text_of(rows, separator=","):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator="\n").writerows(rows)
    return out.getvalue()


def saved(folder, content, name="log.csv"):
    """`content` is bytes, text, or tasks."""
    if isinstance(content, list):
        content = text_of([HEADER, *rows_of(content)])
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, **options):
    """Read a log with these reading options, and return it with the reading report."""
    report = ReadingReport("log.csv")
    log = read_log(saved(folder, content), ReadingOptions(**options), report, lambda *_: None)
    return log, report


def arrivals_only(times, stamp=lambda seconds: str(moment(seconds))):
    return "arrival\n" + "".join(f"{stamp(time)}\n" for time in times)
