"""The summary of changes between scenarios never hides a class or station that loses."""

import qcli
from qcli.render.blocks import TableBlock
from qcli.render.pages.changes import change_blocks


def parts_shown(model, measure, tasks=200_000):
    """The station, class and change of each line below the totals."""
    result = qcli.simulate(model, measure, settings=qcli.Settings(tasks=tasks, jobs=1))
    tables = [b for b in change_blocks(result, show_all=False) if isinstance(b, TableBlock)]
    lines = [line for table in tables if table.headers[-1] == "change" for line in table.rows]
    return {(line[1], line[2]): line[-1] for line in lines}


def test_a_class_that_loses_by_pooling_is_shown():
    model = {
        "stations": {"a": {"servers": 6}, "b": {"servers": 4}},
        "classes": {
            "billing": {"arrivals": "50/h", "service": "5 min", "route": ["a"]},
            "tech": {"arrivals": "11/h", "service": "20 min", "route": ["b"]},
        },
        "scenarios": {
            "pooled": {
                "set": {"stations.a.servers": 10, "stations.b": None, "classes.tech.route": ["a"]}
            }
        },
    }
    shown = parts_shown(model, "mean_wait")
    assert shown["all", "billing"].startswith("+") and ("all", "tech") not in shown


def test_no_loser_is_cut_from_a_long_list():
    names = [f"c{n}" for n in range(20)]
    small = {name: {"arrivals": 0.005, "service": 2, "priority": 2} for name in names}
    model = {
        "stations": {"desk": {"preemption": "resume"}},
        "classes": {"big": {"arrivals": 2, "service": 0.2, "priority": 3}, **small},
        "scenarios": {"first": {"set": {"classes.big.priority": 1}}},
    }
    assert set(parts_shown(model, "mean_wait")) == {("all", name) for name in names}


def test_a_queue_that_becomes_unbounded_is_shown():
    model = {
        "stations": {"desk": {}},
        "classes": {"a": {"arrivals": 0.5, "service": 1}},
        "scenarios": {"more": {"load": 3}},
    }
    result = qcli.simulate(model, "mean_wait", settings=qcli.Settings(tasks=20_000, jobs=1))
    assert "unbounded" in str(list(change_blocks(result, show_all=False)))
