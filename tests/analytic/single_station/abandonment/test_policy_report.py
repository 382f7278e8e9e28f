import math
import re

import pytest

from qcli import analyze, load
from qcli.measures.policy import PolicyEntry
from qcli.policy.rule import rule_for
from qcli.render.blocks import TableBlock
from qcli.render.pages.policy import policy_blocks
from tests.support import CONFIGS, run_cli

CELL = CONFIGS / "targeting-cell.yaml"
OPTIONS = """
stations: {desk: {discipline: myopic}}
classes:
  a:
    arrivals: 0.95
    patience: 1
    expires: unnoticed
    options:
      - {name: slow, service: {mean: 0.5, cv: 0}, success: 0.8}
      - {name: fair, service: {mean: 0.25, cv: 0}, success: 0.7}
      - {name: quick, service: {mean: 0.15, cv: 0}, success: 0.6}
"""


def test_the_entries_are_what_the_simulator_is_told():
    model = load(CELL).build()
    entries = run_cli("analyze", CELL, "--format", "json").json["policy"]
    assert len(entries) > 50
    for entry in entries:
        action = rule_for(model).choose(tuple(entry["waiting"].values()), 0)
        assert model.classes[action.task_class].name == entry["class"]
        assert (entry["allot"] or math.inf, entry["option"]) == (action.allot, None)


def test_each_rule_earns_what_it_does_when_it_is_asked_for():
    plain = {"stations.analyst.discipline": "fcfs"}
    changes = {
        "fcfs": plain,
        "priority: launcher, site": plain | {"classes.launcher.priority": 1},
        "myopic": {"stations.analyst.discipline": "myopic"},
        "optimal": {},
    }
    rules = analyze(CELL).rules
    assert [rule.rule for rule in rules] == list(changes)
    for rule in rules:
        asked = analyze(load(CELL, set=changes[rule.rule]), ["reward_share"]).row("reward_share")
        assert rule.reward_share == pytest.approx(asked.value)
        assert rule.shortfall == pytest.approx(rules[-1].reward_share - asked.value, abs=1e-12)


def test_one_class_gets_an_action_for_each_count():
    shown = run_cli("analyze", "-", stdin=OPTIONS).out
    assert re.search(r"^1 +fair, to the end\n2\+ +quick, to the end$", shown, re.MULTILINE)


def test_a_policy_that_is_no_priority_order_gets_thresholds():
    entries = [
        PolicyEntry(
            scenario="base",
            waiting={"a": a, "b": b},
            task_class="b" if not a or (a < 3 and b >= 2 * a) else "a",
            option=None,
            allot=None,
            share=None,
        )
        for a in range(7)
        for b in range(7)
        if a or b
    ]
    (table,) = (b for b in policy_blocks(entries, (), None, False) if isinstance(b, TableBlock))
    assert table.rows == [
        ["1", "2 or more wait"],
        ["2", "4 or more wait"],
        ["3+", "never, up to 6 waiting"],
    ]


@pytest.mark.parametrize("count", [2, 3, 7])
def test_the_printed_policy_stays_short_for_many_states(count):
    tasks = "{arrivals: 0.2, service: {mean: 1, cv: 2}, patience: %d, completion: unnoticed}"
    classes = ", ".join(f"c{k}: {tasks % (k + 1)}" for k in range(count))
    source = f"stations: {{desk: {{discipline: myopic}}}}\nclasses: {{{classes}}}"
    card = run_cli("analyze", "-", stdin=source).out.partition("When the server is free")[2]
    assert 8 < len(card.splitlines()) < 45
    assert max(map(len, card.splitlines())) <= 80


def test_optimal_is_refused_where_it_is_out_of_reach():
    done = run_cli("analyze", CELL, "--set", "load=1e5", "--set", "classes.*.patience=1e4")
    assert (done.code, done.out) == (2, "")
    assert "too large" in done.err
