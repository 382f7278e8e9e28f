"""`size` for servers, capacity and speeds, against brute force and against pyworkforce."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcli
from qcli.analytic.selector import solve
from qcli.decide.core.constraints import constraints_of, min_slack
from qcli.decide.core.stability import is_stable
from tests.support import CONFIGS, run_cli

SERVERS, CAPACITY = "stations.desk.servers", "stations.desk.capacity"


def desk(arrivals, *standards, scenarios=None, tasks=None, **station):
    return {
        "stations": {"desk": station},
        "classes": {"tasks": {"arrivals": arrivals, "service": 1, **(tasks or {})}},
        "standards": list(standards),
        "scenarios": scenarios,
    }


def passes(file, changes):
    for model in (file.build(scenario, changes) for scenario in file.scenarios):
        constraints = constraints_of(model)
        if not is_stable(model):
            return False
        answers = solve(model, [constraint.query for constraint in constraints], exact_only=True)
        verdict = min_slack(constraints, answers).verdict
        assert verdict != "undecided"
        if verdict == "fail":
            return False
    return True


@pytest.mark.parametrize(
    ("calls", "handling", "target", "level", "shrinkage"),
    [(100, 3, 20, 0.8, 0.3), (20, 5, 10, 0.9, 0), (900, 4, 15, 0.95, 0.25), (3, 2, 60, 0.7, 0.1)],
)
def test_erlang_c_staffing_agrees_with_pyworkforce(calls, handling, target, level, shrinkage):
    queuing = pytest.importorskip("pyworkforce.queuing")
    peer = queuing.ErlangC(
        transactions=calls, aht=handling, asa=target / 60, interval=30, shrinkage=shrinkage
    ).required_positions(service_level=level)
    result = qcli.size(
        {
            "classes": {"calls": {"arrivals": f"{calls}/30min", "service": f"{handling} min"}},
            "standards": [{"measure": f"wait_within({target} s)", "min": level}],
        },
        shrinkage=shrinkage,
    )
    assert result.best == {"stations.stage.servers": peer["raw_positions"]}
    assert result.results[0].value == pytest.approx(peer["service_level"])
    assert [each.scheduled for each in result.staffing] == [peer["positions"]] * bool(shrinkage)


@settings(max_examples=20)
@given(
    arrivals=st.floats(0.2, 12),
    patience=st.none() | st.floats(0.3, 4),
    standards=st.lists(
        st.one_of(
            st.fixed_dictionaries({"measure": st.just(name), side: st.floats(low, high)})
            for name, side, low, high in [
                ("mean_wait", "max", 0.01, 1),
                ("wait_within(0.2)", "min", 0.5, 0.99),
                ("utilization", "min", 0.3, 0.9),
                ("utilization", "max", 0.5, 0.9),
                ("mean_response", "max", 0.8, 2),
                ("number_equals(4)", "max", 0.02, 0.2),
            ]
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_one_station_agrees_with_brute_force(arrivals, patience, standards):
    scenarios = {"busy": {"load": 1.2}}
    file = qcli.load(desk(arrivals, *standards, scenarios=scenarios, tasks={"patience": patience}))
    least = next((count for count in range(1, 45) if passes(file, {SERVERS: count})), None)
    result = qcli.size(file)
    assert result.best == (least and {SERVERS: least})
    assert result.verdict == ("compatible" if least else "incompatible")


@settings(max_examples=12)
@given(
    times=st.tuples(*[st.floats(0.3, 2.5)] * 3),
    costs=st.tuples(*[st.sampled_from([1, 1.5, 4, 20])] * 3),
    allowed=st.floats(0.02, 2),
)
def test_a_network_gets_the_least_total_cost(times, costs, allowed):
    """Jackson: each station is M/M/c, so the waits are tabulated once and added up."""
    stations = {
        name: {"service": time, "cost": cost}
        for name, time, cost in zip("abc", times, costs, strict=True)
    }
    classes = {"tasks": {"arrivals": 1, "route": list("abc")}}
    standards = [{"measure": "mean_wait", "max": allowed}]
    result = qcli.size({"stations": stations, "classes": classes, "standards": standards})

    def wait(load, servers):
        top = load**servers / math.factorial(servers) * servers / (servers - load)
        busy = top / (top + sum(load**n / math.factorial(n) for n in range(servers)))
        return busy * load / (servers - load)

    waits = [{c: wait(load, c) for c in range(int(load) + 1, 14)} for load in times]
    cheapest = min(
        sum(cost * count for cost, count in zip(costs, counts, strict=True))
        for counts in itertools.product(*waits)
        if sum(table[count] for table, count in zip(waits, counts, strict=True)) <= allowed
    )
    assert result.cost == pytest.approx(cheapest)
    assert all(short.results[0].verdict == "fail" for short in result.short)


def test_erlang_b_trunks():
    """The tables give 18 trunks for 10 erlangs at 1%."""
    source = desk(10, {"measure": "blocking", "max": "1%"}, servers=2, capacity=2)
    assert qcli.size(source).best == {SERVERS: 18, CAPACITY: 18}


def test_a_buffer():
    result = qcli.size(desk(1, {"measure": "blocking", "max": 0.01}), [CAPACITY])
    assert result.best == {CAPACITY: 99}  # it loses 1/(K + 1)
    assert result.short[0].set == {CAPACITY: 98}


def test_a_buffer_for_a_standard_that_more_capacity_first_helps_and_then_hurts():
    file = qcli.load(desk(0.98, {"measure": "wait_within(60)", "min": 0.985}))
    least = next(buffer for buffer in range(1, 200) if passes(file, {CAPACITY: buffer}))
    assert least > 30
    assert not passes(file, {CAPACITY: 200})
    assert qcli.size(file, [CAPACITY]).best == {CAPACITY: least}


def test_servers_and_capacity_together():
    standards = {"measure": "blocking", "max": 0.01}, {"measure": "mean_wait", "max": 0.1}
    file = qcli.load(desk(8, *standards))
    grid = ({SERVERS: c, CAPACITY: c + buffer} for c in range(1, 20) for buffer in range(30))
    assert qcli.size(file, [SERVERS, CAPACITY]).best == next(p for p in grid if passes(file, p))


def test_a_speed():
    """Murphy (1962): the service rate must reach (λ + √(λ² + 4λ/w))/2."""
    result = qcli.size(desk(0.8, {"measure": "mean_wait", "max": 1}), ["stations.desk.speed"])
    assert result.best["stations.desk.speed"] == pytest.approx((0.8 + 3.84**0.5) / 2, rel=1e-5)
    assert (result.results[0].verdict, result.short[0].results[0].verdict) == ("pass", "fail")


def test_a_very_large_station():
    result = qcli.size(desk(20_000, {"measure": "wait_probability", "max": 0.2}))
    assert (result.results[0].verdict, result.short[0].results[0].verdict) == ("pass", "fail")
    assert 20_140 < result.best[SERVERS] < 20_160  # Halfin and Whitt: 1.06 square roots spare


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (
            desk(3, {"measure": "mean_wait", "max": 0.05}, {"measure": "utilization", "min": 0.7}),
            ["mean_wait needs at least stations.desk.servers=6", "utilization fails"],
        ),
        (desk(3, {"measure": "mean_response", "max": 0.9}), ["mean_response", "no longer helps"]),
        (desk(3, {"measure": "utilization", "min": 0.8}), ["utilization", "servers=4"]),
        (desk(9, {"measure": "blocking", "max": 0.01}, capacity=5), ["blocking", "capacity"]),
    ],
)
def test_it_says_which_standard_cannot_be_met_and_why(source, words):
    result = qcli.size(source)
    assert (result.verdict, result.best) == ("incompatible", None)
    assert all(word in result.note for word in words), result.note


def test_the_command():
    path = CONFIGS / "call-centre.yaml"
    done = run_cli("size", path, "--format", "json")
    ((name, count),) = done.json["best"].items()
    assert done.code == run_cli("standards-check", path, "--set", f"{name}={count}").code == 0
    assert run_cli("standards-check", path, "--set", f"{name}={count - 1}").code == 1
    assert run_cli("size", path, "--format", "csv").out.splitlines()[1].endswith(f",{count}")
    assert run_cli("size", path, "--set", "standards.1.min=80%").code == 1
    assert max(map(len, run_cli("size", path).out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--vary", "classes.calls.arrivals"], "qcli sweep"),
        (["--vary", "stations.agent.servers"], 'Did you mean "agents"'),
        (["--vary", "stations.agents.servers=1..5"], "only a path"),
        (["--vary", "stations.agents.capacity.cals"], 'Did you mean "calls"'),
        (["--vary", "pace", "--vary", "stations.agents.servers"], "one speed at a time"),
        (["--shift", "8h"], "profile"),
        (["--shift", "soon"], "not a time"),
        (["--shrinkage", "30"], "Did you mean 30%"),
        (["--shrinkage", "100%"], "under 100%"),
        (["--budget", "1 Mbit/s"], "message net"),
        (["--set", "standards=null"], "no standards"),
    ],
)
def test_bad_input(flags, words):
    done = run_cli("size", CONFIGS / "call-centre.yaml", *flags)
    assert (done.code, done.out) == (2, "")
    assert words in done.err


def test_the_people_to_schedule_stand_beside_the_servers_and_not_the_capacity():
    flags = ["--arrivals", "3", "--service", "1", "--shrinkage", "50%"]
    flags += ["--set", "standards=[{measure: blocking, max: 5%}]"]
    flags += ["--vary", "stations.stage.capacity", "--vary", "stations.stage.servers"]
    lines = run_cli("size", "M/M/2/5", *flags).out.splitlines()
    buffer, servers = (line.split() for line in lines if line.startswith("stations."))
    assert len(buffer) == 3
    assert int(servers[3]) == 2 * int(servers[2])
