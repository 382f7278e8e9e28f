import math

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.analytic.single_station.reference_chains import (
    DONE,
    Passage,
    mean_of,
    one_station,
    regrouped,
    stationary,
)
from tests.support import answer, exact


def solved(model, measure, task_class=None):
    return exact(model, measure, task_class=task_class, method="birth-death")


def assert_time_matches(model, of, passage, admitted=1.0, task_class=None):
    assert solved(model, f"mean_{of}", task_class) == approx(passage.mean, rel=1e-7)
    assert solved(model, f"{of}_sd", task_class) == approx(passage.sd, rel=1e-7)
    for t in (0, 0.4, 3):
        within = admitted * (1 - passage.tail(t))
        assert solved(model, f"{of}_within({t})", task_class) == approx(within, abs=1e-9)
    assert passage.tail(solved(model, f"{of}_p99", task_class)) == approx(0.01, rel=1e-6)


@pytest.mark.parametrize(
    ("servers", "capacity", "population", "rate", "balk"),
    [
        (1, None, None, 0.7, {}),
        (2, None, None, 1, {}),  # the wait and the service fade at the same rate
        (3, None, None, 2.2, {}),
        (1, 6, None, 1, {}),
        (2, 9, None, 1, {}),
        (3, 8, None, 3, {}),
        (3, 8, None, 7, {}),
        (1, None, 5, 0.3, {}),
        (2, 6, 10, 0.4, {}),
        (2, None, 9, 0.5, {1: 0.2, 4: 0.7}),
        (2, None, None, 3, {1: 0.1, 5: 0.6}),
        (2, None, None, 3, {2: 0.9, 3: 0, 7: 1}),
    ],
)
def test_every_measure_matches_the_chain(servers, capacity, population, rate, balk):
    tasks = {"population": population, "think": 1 / rate} if population else {"arrivals": rate}
    room = {"capacity": capacity} if capacity else {}
    model = one_station(
        tasks | {"service": 1} | ({"balk": balk} if balk else {}), servers=servers, **room
    )

    def offered(n):
        return rate * (population - n if population else 1)

    def joining(n):
        share = ([0] + [balk[k] for k in sorted(balk) if k <= n])[-1]
        return offered(n) * (1 - share) * (n < (capacity or 120))

    distribution = stationary(0, lambda n: [(n + 1, joining(n)), (n - 1, min(n, servers))])
    flow, present = mean_of(distribution, joining), mean_of(distribution, lambda n: n)
    admitted = flow / mean_of(distribution, offered)
    expected = {
        "throughput": flow,
        "arrival_rate": flow / admitted,
        "blocking": 1 - admitted,
        "utilization": flow / servers,
        "idle_probability": distribution[0],
        "number_equals(4)": distribution[4],
        "number_over(2)": mean_of(distribution, lambda n: n > 2),
        "mean_number": present,
        "mean_queue": mean_of(distribution, lambda n: max(n - servers, 0)),
        "number_variance": mean_of(distribution, lambda n: (n - present) ** 2),
        "wait_probability": mean_of(distribution, lambda n: joining(n) * (n >= servers)) / flow,
    }
    assert {name: solved(model, name) for name in expected} == approx(expected, rel=1e-8, abs=1e-12)
    found = {n: probability * joining(n) / flow for n, probability in distribution.items()}
    waits = Passage(
        {n: probability for n, probability in found.items() if n >= servers},
        lambda n: [(n - 1 if n > servers else DONE, servers)],
    )
    assert_time_matches(model, "wait", waits, admitted)
    responses = Passage(found, lambda n: [(n - 1, servers) if n >= servers else (DONE, 1)])
    assert_time_matches(model, "response", responses, admitted)


@pytest.mark.parametrize("balking", [False, True])
def test_classes_match_a_chain_of_the_whole_queue(balking):
    balk = {"balk": {3: 0.6}} if balking else {}
    model = one_station(
        {"arrivals": 0.8} | balk, {"arrivals": 1.5}, servers=2, capacity=5, service=1
    )

    def moves(line):
        if len(line) < 5:
            yield line + "a", 0.8 * (0.4 if balking and len(line) >= 3 else 1)
            yield line + "b", 1.5
        yield from ((line[:i] + line[i + 1 :], 1) for i in range(min(len(line), 2)))

    distribution = stationary("", moves)
    for name in "ab":
        counts = regrouped(distribution, lambda line, name=name: line.count(name))
        mean = mean_of(counts, lambda n: n)
        assert solved(model, "mean_number", name) == approx(mean)
        served = mean_of(distribution, lambda line, name=name: line[:2].count(name))
        assert solved(model, "throughput", name) == approx(served)
        if balking:
            assert answer(model, "number_equals(2)", None, name, method="birth-death").value is None
            continue
        assert solved(model, "number_equals(2)", name) == approx(counts[2])
        assert solved(model, "number_over(1)", name) == approx(1 - counts[0] - counts[1])
        variance = mean_of(counts, lambda n: n * n) - mean**2
        assert solved(model, "number_variance", name) == approx(variance)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("discipline", ["lcfs", "random"])
def test_other_disciplines_match_the_chain_of_one_task(servers, discipline):
    rate = 0.6 * servers
    model = one_station({"arrivals": rate, "service": 1}, servers=servers, discipline=discipline)
    distribution = stationary(0, lambda n: [(n + 1, rate * (n < 90)), (n - 1, min(n, servers))])

    def moves(rivals, started):
        if rivals == "served":
            return [(DONE, 1)]
        chosen = 1 / (rivals + 1) if discipline == "random" else float(rivals == 0)
        up = (rivals + 1, rate * (rivals < 250))
        return [up, (started, servers * chosen), (rivals - 1, servers * (1 - chosen))]

    for of, started in (("wait", DONE), ("response", "served")):
        starts = regrouped(
            distribution,
            lambda n, s=started: s if n < servers else (n - servers) * (discipline == "random"),
        )
        assert_time_matches(model, of, Passage(starts, lambda n, s=started: moves(n, s)))


def test_the_response_under_processor_sharing_matches_the_chain_of_one_task():
    model = one_station({"arrivals": 0.6, "service": 1}, discipline="ps")
    passage = Passage(
        {n: 0.4 * 0.6**n for n in range(90)},
        lambda n: [(n + 1, 0.6 * (n < 200)), (n - 1, n / (n + 1)), (DONE, 1 / (n + 1))],
    )
    assert_time_matches(model, "response", passage)
    assert solved(model, "wait_probability") == 0


@pytest.mark.parametrize(("servers", "load"), [(500, 487), (10**6, 999_000), (10**6, 995_000)])
def test_many_servers_match_erlang_in_high_precision(servers, load):
    with mpmath.workdps(30):
        inverse = mpmath.quad(
            lambda x: mpmath.exp(servers * mpmath.log1p(x / load) - x),
            mpmath.linspace(0, servers - load + 20 * servers**0.5, 12),
        )
        blocked = float(1 / inverse)
    delayed = blocked / (1 - load / servers * (1 - blocked))
    tasks = {"arrivals": load, "service": 1}
    assert solved(one_station(tasks, servers=servers, capacity=servers), "blocking") == approx(
        blocked, 1e-9
    )
    for room in ({}, {"capacity": 10**9}):
        model = one_station(tasks, servers=servers, **room)
        assert solved(model, "wait_probability") == approx(delayed, rel=1e-9)
        assert solved(model, f"number_over({servers - 1})") == approx(delayed, rel=1e-9)
    for name in ("response_within(1.5)", "wait_within(0.001)", "response_sd", "idle_probability"):
        assert solved(model, name) == approx(
            solved(one_station(tasks, servers=servers), name), rel=1e-9
        )


def test_a_billion_places_at_and_over_full_load():
    room = 10**9
    full = one_station({"arrivals": 1, "service": 1}, capacity=room)
    assert solved(full, "blocking") == approx(1 / (room + 1), rel=1e-9)
    assert solved(full, "mean_number") == approx(room / 2, rel=1e-9)
    assert solved(full, "number_variance") == approx(room * (room + 2) / 12, rel=1e-9)
    assert solved(full, "response_within(2.5e8)") == approx(0.25, rel=1e-7)
    over = one_station({"arrivals": 2, "service": 1}, capacity=room)
    assert solved(over, "blocking") == approx(0.5, rel=1e-12)
    assert solved(over, "number_variance") == approx(2, rel=1e-9)
    assert solved(over, "response_sd") == approx(math.sqrt(room + 1), rel=1e-9)


def test_a_billion_sources():
    model = one_station({"population": 10**9, "think": 10**6, "service": 1}, servers=400)
    assert solved(model, "throughput") == approx(400, rel=1e-9)
    assert solved(model, "mean_response") == approx(10**9 / 400 - 10**6, rel=1e-9)
    assert solved(model, "number_variance") == approx(4e8, rel=1e-9)  # the idle ones are Poisson
    rare = one_station({"population": 10**9, "think": 2 * 10**9, "service": 1}, capacity=10)
    assert solved(rare, "blocking") == approx(0.5**11 / (1 - 0.5**11), rel=1e-6)


def test_extreme_overload_keeps_its_throughput():
    model = one_station({"arrivals": 1e20, "service": 1}, servers=3, capacity=7)
    assert solved(model, "throughput") == approx(3, rel=1e-9)
    assert solved(model, "mean_wait") == approx(4 / 3, rel=1e-9)


def test_no_think_time_keeps_everyone_at_the_station():
    model = one_station({"population": 5, "think": 0, "service": 2}, servers=2)
    assert solved(model, "number_equals(5)") == 1
    assert solved(model, "throughput") == approx(1)
    assert solved(model, "wait_sd") == approx(math.sqrt(3))


@pytest.mark.parametrize("arrivals", ["12/h", "13/h"])
def test_a_load_of_one_or_more_is_unbounded(arrivals):
    model = one_station({"arrivals": arrivals, "service": "15 min"}, servers=3)
    for name in ("mean_wait", "wait_p50", "response_sd", "mean_number", "number_variance"):
        assert solved(model, name) == math.inf
    assert solved(model, "utilization") == 1
    assert solved(model, "throughput") == approx(12 / 3600)
    assert solved(model, "wait_within(1 h)") == solved(model, "idle_probability") == 0


def test_balking_that_is_too_weak_leaves_an_overload():
    balking = {"arrivals": 1, "balk": {5: 1}}
    model = one_station({"arrivals": 4, "balk": {2: 0.5}}, balking, service=1)
    assert solved(model, "blocking") == approx(0.6)
    assert solved(model, "mean_wait") == math.inf
    assert (solved(model, "throughput", "a"), solved(model, "mean_number", "b")) == (1, 0)
    assert "no task is admitted" in answer(model, "mean_wait", None, "b", method="birth-death").note


def test_rules_without_effect_exclude_no_method():
    first, second = ({"arrivals": 0.4, "priority": rank} for rank in (1, 2))
    ignored = one_station(first, second, service=1, priorities="ignore", preemption="restart")
    assert solved(ignored, "mean_wait", "a") == approx(4)
    no_room = one_station(
        first, second, service=1, capacity=1, preemption="restart", discipline="sjf"
    )
    assert solved(no_room, "blocking", "a") == approx(0.8 / 1.8)


def test_storage_follows_the_number_present_for_one_fixed_size():
    model = one_station(
        {"arrivals": 0.5, "service": 1, "size": {"dist": "deterministic", "mean": 10}}
    )
    assert solved(model, "storage_p99") == 60  # 0.5^7 is the first tail under 1%


@given(st.integers(1, 300), st.integers(0, 5000), st.floats(0.01, 30))
def test_another_place_never_loses_more_and_flows_balance(servers, places, load):
    tasks = {"arrivals": load * servers, "service": 1}
    small, large = (
        one_station(tasks, servers=servers, capacity=servers + places + n) for n in (0, 1)
    )
    assert solved(large, "blocking") <= solved(small, "blocking") * (1 + 1e-9)
    assert solved(large, "mean_wait") >= solved(small, "mean_wait") * (1 - 1e-9)
    assert solved(small, "blocking") + solved(small, "success") == approx(1, rel=1e-12)
    assert solved(small, "throughput") <= servers * (1 + 1e-9)
