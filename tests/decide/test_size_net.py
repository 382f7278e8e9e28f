"""Capacities for the links of a message net."""

import math

import numpy as np
import pytest

import qcli
from tests.support import exact, file_of

FIRST, SECOND = "network.links.0.capacity", "network.links.1.capacity"


def net(first=None, second=None, *, more_traffic=(), standards=(), **keys):
    """A>B carries 9 kbit/s and B>C 4."""
    links = [first or {"from": "A", "to": "B"}, second or {"from": "B", "to": "C"}]
    traffic = [
        {"from": "A", "to": "B", "arrivals": "5/s"},
        {"from": "A", "to": "C", "arrivals": "4/s"},
        *more_traffic,
    ]
    return {
        "time_unit": "s",
        "network": {
            "message_size": "1000 bit",
            "lengths": "redrawn",
            "links": [link | {"capacity": "1 kbit/s"} for link in links],
            "traffic": traffic,
            **keys,
        },
        "standards": list(standards),
    }


def test_a_budget_is_split_by_square_roots():
    """Kleinrock (1964): the 5 to spare go 3 to 2."""
    result = qcli.size(net(), budget="18 kbit/s")
    assert result.best == {FIRST: "12 kbit/s", SECOND: "6 kbit/s"}
    assert result.row("mean_response").value == pytest.approx(25 / 45)
    assert qcli.size(net(), budget="2250 B/s").best == result.best


def test_the_least_budget_for_a_delay():
    result = qcli.size(net(standards=[{"measure": "mean_response", "max": "200 ms"}]))
    spare = (math.sqrt(9) + math.sqrt(4)) ** 2 / (9 * 0.2)
    assert result.cost == pytest.approx((13 + spare) * 1000, rel=2e-5)
    assert (result.results[0].verdict, result.short[0].results[0].verdict) == ("pass", "fail")


def test_two_way_links_and_channels_get_a_split_that_no_other_beats():
    back = [{"from": "B", "to": "A", "arrivals": "2/s"}]
    source = net(
        {"between": ["A", "B"]}, {"from": "B", "to": "C", "channels": 3}, more_traffic=back
    )
    result, file = qcli.size(source, budget="36 kbit/s"), file_of(source)
    assert 35_999 < result.cost <= 36_000

    def delay(first):
        changes = {FIRST: f"{first} kbit/s", SECOND: f"{(36 - 2 * first) / 3} kbit/s"}
        return exact(file.build("base", changes), "mean_response")

    best = float(result.best[FIRST].split()[0])
    others = [*np.linspace(9.5, 15.5, 13), best - 0.01, best + 0.01]
    assert result.row("mean_response").value < min(map(delay, others))


def test_every_scenario_is_served():
    source = net(standards=[{"measure": "mean_response", "max": 0.5}])
    source["scenarios"] = {"busy": {"load": 2}, "degraded": {"pace": 0.8}}
    result = qcli.size(source)
    assert qcli.check(qcli.load(source, set=result.best), remedies=False).verdict == "compatible"
    assert result.row("mean_response", scenario="busy").value == pytest.approx(0.5, rel=1e-4)


def test_under_optimal_routing_a_link_that_is_not_needed_is_not_free():
    source = net(routing="optimal", standards=[{"measure": "mean_response", "max": 0.2}])
    source["network"]["links"].append({"from": "A", "to": "C", "capacity": "1 Mbit/s"})
    result = qcli.size(source)
    spare = (math.sqrt(5) + math.sqrt(4)) ** 2 / (9 * 0.2)
    assert result.cost == pytest.approx((9 + spare) * 1000, rel=1e-4)
    assert any(SECOND in warning for warning in result.warnings)


def test_a_budget_that_cannot_carry_the_traffic():
    result = qcli.size(net(), budget="12 kbit/s")
    assert (result.verdict, result.best) == ("incompatible", None)
    assert "13 kbit/s" in result.note


def test_a_delay_that_no_capacity_reaches():
    far = {"from": "A", "to": "B", "delay": "1 s"}
    result = qcli.size(net(far, standards=[{"measure": "mean_response", "max": 0.5}]))
    assert result.verdict == "incompatible"
    assert "mean_response" in result.note


def test_one_link_alone():
    source = net(standards=[{"measure": "mean_response", "max": 1}])
    source["network"]["links"][1]["capacity"] = "8 kbit/s"
    assert qcli.size(source, [FIRST]).best == {FIRST: "10.125 kbit/s"}  # 9/1.125 + 4/4 = 9
