"""Servers, classes and priorities."""

import numpy as np
import pytest

from qcli.fitting.estimation import limits
from tests.fitting.support import estimated
from tests.tables.logs import poisson, serve, text_of

SOURCES = [({}, "server column"), ({"server": ""}, "overlap")]


def desk(hourly, days, servers, **more):
    random = np.random.default_rng(1)
    arrivals = poisson(random, hourly, days)
    return serve(arrivals, random.exponential(300, len(arrivals)), servers, **more)


@pytest.mark.parametrize(("columns", "source"), SOURCES)
@pytest.mark.parametrize("hourly", [[40], [2] * 8 + [45] * 16])
def test_a_constant_staff_is_one_number(tmp_path, hourly, columns, source):
    servers = estimated(tmp_path, desk(hourly, 6, 5), columns=columns)[0].station.servers
    assert (servers.count, servers.profile, servers.source) == (5, (), source)
    assert servers.availability > 0.99


@pytest.mark.parametrize(("columns", "source"), SOURCES)
def test_shifts_are_found_by_the_hour(tmp_path, columns, source):
    shifts = [(8, 18), (8, 18), (8, 13), (10, 16), (10, 16)]
    staff = [sum(first <= hour < last for first, last in shifts) for hour in range(24)]
    tasks = desk([1 + 9 * count for count in staff], 10, shifts)
    servers = estimated(tmp_path, tasks, columns=columns)[0].station.servers
    assert (list(servers.profile), servers.source) == (staff, source)


def test_long_tasks_that_run_past_closing_time_are_not_staff(tmp_path):
    random = np.random.default_rng(1)
    arrivals = poisson(random, [0.8], 60)
    tasks = serve(arrivals, random.exponential(3600, len(arrivals)), [(9, 17)] * 3)
    assert estimated(tmp_path, tasks)[0].station.servers.profile == (0,) * 9 + (3,) * 8 + (0,) * 7


def test_wrap_up_shows_as_servers_that_are_not_serving(tmp_path):
    servers = estimated(tmp_path, desk([45], 5, 6, wrap_up=100))[0].station.servers
    assert servers.count == 6
    assert servers.availability == pytest.approx(300 / 400, abs=0.04)


def test_with_no_queue_the_overlap_is_only_a_lower_bound(tmp_path):
    found, report = estimated(tmp_path, desk([20], 2, 50), columns={"server": ""})
    assert found.station.servers.lower_bound and not found.station.servers.profile
    assert "--servers N" in report.warnings[0]


def test_a_delay_that_every_task_has_is_not_taken_for_a_queue(tmp_path):
    tasks = [task._replace(arrival=task.arrival - 20) for task in desk([25], 8, 5)]
    assert estimated(tmp_path, tasks, columns={"server": ""})[0].station.servers.count == 5


def ranked(folder, values, kinds=("a",), **options):
    rows = [[t, 1, values[t % len(values)], kinds[t % len(kinds)]] for t in range(3000)]
    text = text_of([["arrival", "service", "priority", "class"], *rows])
    found, report = estimated(folder, text, **options)
    return {tasks.name: tasks.priority for tasks in found.classes}, " ".join(report.warnings), found


@pytest.mark.parametrize(
    ("values", "options", "order"),
    [
        (["P10", "P2", "P1"], {}, ["P1", "P2", "P10"]),
        (["Low", "Urgent", "Normal"], {}, ["Urgent", "Normal", "Low"]),
        (["0", "1", "2"], {"priorities": ["2"]}, ["2", "0/1"]),
    ],
)
def test_the_order_of_priorities(tmp_path, values, options, order):
    expected = {f"a priority {name}": rank for rank, name in enumerate(order, 1)}
    assert ranked(tmp_path, values, **options)[0] == expected


def test_an_order_that_is_not_known_is_not_guessed(tmp_path):
    priorities, warnings, _ = ranked(tmp_path, ["gold", "silver"])
    assert priorities == {"a": None} and "--priorities gold,silver" in warnings


def test_a_class_with_one_priority_keeps_its_name(tmp_path):
    assert ranked(tmp_path, ["2", "1"], ["mail", "phone"])[0] == {"phone": 1, "mail": 2}


def test_thousands_of_classes_are_merged_and_no_task_is_lost(tmp_path):
    priorities, warnings, found = ranked(tmp_path, ["1", "2"], [f"c{n}" for n in range(2500)])
    assert len(priorities) == limits.CLASSES and "2,500 classes" in warnings
    assert sum(tasks.tasks for tasks in found.classes) == 3000
