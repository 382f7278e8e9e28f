"""Remedies work as they are printed, and are no larger than they need be."""

import os
import shlex
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcli
from qcli.decide.check.verdicts import check_scenarios
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.overrides import as_flags
from tests.support import CONFIGS

PATIENT = qcli.Settings(jobs=1, time_limit=600)
SLOW = {"473-l", "crisis"}
UNTIL = {"crisis": "8 h"}  # its profiles have no period


def verdict_with(source, scenario, changes, given=(), until=None):
    """As if the flags were pasted after the command, and with other random numbers."""
    pasted = shlex.split(" ".join(as_flags(changes)))[1::2]
    file = qcli.load(source, set=[*given, *pasted], scenarios=[scenario], until=until)
    (scenario_check,) = check_scenarios(Evaluator(replace(PATIENT, seed=2)), file.models())
    return scenario_check.verdict


def remedies_of(source):
    found = qcli.check(source, settings=PATIENT).remedies
    for remedy in found:
        assert verdict_with(source, remedy.scenario, remedy.set) == "pass", remedy
    return [remedy.set for remedy in found]


def desk(classes, *standards, **station):
    return {"stations": {"desk": station}, "classes": classes, "standards": list(standards)}


def one_class(arrivals):
    return {"tasks": {"arrivals": arrivals, "service": 1}}


def two_classes(**second):
    return {
        "a": {"arrivals": 0.3, "service": 1, "priority": 1},
        "b": {"arrivals": 0.4, "service": 1, **second},
    }


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_remedy_for_every_shipped_scenario_passes(path):
    if path.stem in SLOW and not os.environ.get("QCLI_SLOW_TESTS"):
        pytest.skip("it takes minutes: set QCLI_SLOW_TESTS=1")
    until = UNTIL.get(path.stem)
    scenario_checks = check_scenarios(Evaluator(PATIENT), qcli.load(path, until=until).models())
    for scenario in (each.model.scenario for each in scenario_checks if each.verdict == "fail"):
        file = qcli.load(path, scenarios=[scenario], until=until)
        found = qcli.check(file, settings=PATIENT).remedies
        assert found, scenario
        for remedy in found:
            assert verdict_with(path, scenario, remedy.set, until=until) == "pass", remedy


def test_servers_pace_and_load():
    found = remedies_of(desk(one_class(0.8), {"measure": "mean_wait", "max": 1}))
    assert found == [{"stations.desk.servers": 2}, {"pace": 1.38}, {"load": 0.625}]


def test_a_minimum_is_fixed_by_fewer_servers_or_more_load():
    found = remedies_of(desk(one_class(3), {"measure": "utilization", "min": 0.5}, servers=9))
    assert found == [{"stations.desk.servers": 6}, {"load": 1.5}]


def test_a_larger_buffer():
    """M/M/1/K at a load of 1 loses 1/(K + 1)."""
    found = remedies_of(desk(one_class(1), {"measure": "blocking", "max": 0.05}, capacity=3))
    assert {"stations.desk.capacity": 19} in found


def test_the_capacity_of_a_loss_system_grows_with_its_servers():
    source = desk(one_class(5), {"measure": "blocking", "max": 0.01}, servers=5, capacity=5)
    assert {"stations.desk.servers": 11, "stations.desk.capacity": 11} in remedies_of(source)


def test_another_order_and_less_of_one_class():
    found = remedies_of(desk(two_classes(), {"measure": "mean_wait", "class": "b", "max": 2}))
    assert {"classes.a.priority": 2, "classes.b.priority": 1} in found
    # Cobham: b waits (x + 0.4) / ((1 - x)(0.6 - x)), which is 2 at x = 0.2118.
    assert {"classes.a.arrivals": 0.211} in found


def test_preemption():
    found = remedies_of(desk(two_classes(), {"measure": "mean_wait", "class": "a", "max": 0.5}))
    assert {"stations.desk.preemption": "resume"} in found


def test_a_contradiction_gets_a_combination():
    standards = {"measure": "idle_probability", "max": 0.3}, {"measure": "mean_wait", "max": 1}
    (found,) = remedies_of(desk(one_class(0.8), *standards))
    assert found.keys() == {"load", "pace"}


def test_one_station_of_a_network():
    source = {
        "stations": {"a": {"service": 0.2, "next": {"b": 1}}, "b": {"service": 0.9}},
        "classes": {"tasks": {"arrivals": 1}},
        "standards": [{"measure": "mean_response", "max": 3}],
    }
    found = remedies_of(source)
    assert {"stations.b.servers": 2} in found
    assert {"stations.b.speed": 1.23} in found  # 1/(1.2273/0.9 - 1) + 1/4 = 3
    assert not any(path.startswith("stations.a") for changes in found for path in changes)


def test_it_says_when_nothing_was_found():
    standards = {"measure": "mean_wait", "max": 1}, {"measure": "mean_wait", "min": 2}
    result = qcli.check(desk(one_class(0.8), *standards))
    assert (result.remedies, result.without_remedy) == ((), ("base",))


def test_a_remedy_goes_on_top_of_the_scenario_and_of_earlier_flags():
    source = desk(one_class(0.4), {"measure": "mean_wait", "max": 1})
    source["scenarios"] = {"busy": {"load": 1.5}}
    given = ["load=1.25", "pace=0.9"]
    found = qcli.check(qcli.load(source, set=given, scenarios=["busy"])).remedies
    assert len(found) == 3
    assert all(verdict_with(source, "busy", each.set, given) == "pass" for each in found)


@settings(max_examples=25)
@given(
    load=st.floats(0.5, 2),
    servers=st.integers(1, 30),
    share=st.floats(0.5, 0.99),
    time=st.floats(0, 1),
)
def test_a_slightly_smaller_change_is_not_enough(load, servers, share, time):
    standard = {"measure": f"wait_within({time:.3f})", "min": share}
    source = desk(one_class(load * servers), standard, servers=servers)
    smaller = {
        "stations.desk.servers": lambda count: count - 1,
        "pace": lambda pace: pace / 1.011,
        "load": lambda load: load * 1.011,
    }
    found = remedies_of(source)
    assert len(found) == (0 if verdict_with(source, "base", {}) == "pass" else 3)
    for ((path, value),) in map(dict.items, found):
        assert verdict_with(source, "base", {path: smaller[path](value)}) == "fail"


def test_an_hour_with_arrivals_and_nobody_on_duty_is_staffed():
    """One server at load 0.3 has a mean wait of 0.43; no number at other times fixes the gap."""
    servers = {"profile": {"0": 1, "10": 0}, "period": 20}
    source = desk(one_class(0.3), {"measure": "mean_wait", "max": 0.5, "per": 10}, servers=servers)
    [remedy] = remedies_of(source)
    assert remedy["stations.desk.servers"]["profile"] == {"0": 2, "10": 1}
