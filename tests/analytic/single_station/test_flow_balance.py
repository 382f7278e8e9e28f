import math

import pytest
from pytest import approx

from tests.analytic.single_station.reference_chains import fixed, one_station
from tests.support import answer, exact

HIGH_VARIANCE = {"dist": "lognormal", "mean": 1, "cv": 2}


def solved(model, measure, task_class=None):
    return exact(model, measure, task_class=task_class, method="flow-balance")


def unknown(model, measure, task_class=None):
    return answer(model, measure, None, task_class, method="flow-balance").value is None


def test_a_stable_station_does_all_its_work():
    model = one_station(
        {"arrivals": HIGH_VARIANCE, "batch": 2, "service": HIGH_VARIANCE},
        servers=5,
        discipline="sjf",
    )
    assert (solved(model, "utilization"), solved(model, "throughput")) == approx((0.4, 2))
    assert unknown(model, "mean_wait") and unknown(model, "idle_probability")


def test_overload_goes_level_by_level():
    classes = [{"priority": rank, "arrivals": HIGH_VARIANCE} for rank in (1, 2, 3)]
    model = one_station(*classes, servers=3, service=fixed(2))
    assert [solved(model, "throughput", name) for name in "abc"] == approx([1, 0.5, 0])
    assert solved(model, "mean_wait", "b") == math.inf
    assert unknown(model, "mean_wait", "a")


def test_it_claims_nothing_where_tasks_or_work_are_lost():
    tasks = {"arrivals": HIGH_VARIANCE, "service": HIGH_VARIANCE}
    full = one_station(tasks, servers=2, capacity=3)
    redone = one_station(tasks, servers=2, discipline="lcfs", preemption="restart")
    for model in (full, redone):
        assert solved(model, "offered_load") == approx(1)
        assert unknown(model, "utilization") and unknown(model, "throughput")


def test_overloaded_shortest_first_may_spare_a_short_class():
    short, long = ({"arrivals": HIGH_VARIANCE, "service": s} for s in (fixed(0.1), 5))
    model = one_station(short, long, servers=2, discipline="sjf")
    assert (solved(model, "utilization"), solved(model, "mean_wait")) == (1, math.inf)
    assert unknown(model, "mean_wait", "a") and unknown(model, "throughput")


@pytest.mark.parametrize("service", [0.25, 0.3])
def test_regular_arrivals_never_wait_up_to_a_load_of_one(service):
    model = one_station({"arrivals": fixed(0.1), "service": fixed(service)}, servers=3, capacity=3)
    assert solved(model, "blocking") == solved(model, "wait_p99") == 0
    assert solved(model, "number_equals(3)") == approx(10 * service - 2)


def test_a_load_of_one_is_unbounded_only_with_some_randomness():
    assert (
        solved(one_station({"arrivals": fixed(1), "service": HIGH_VARIANCE}), "mean_wait")
        == math.inf
    )
    assert (
        solved(one_station({"arrivals": fixed(1), "service": fixed(1.01)}), "mean_wait") == math.inf
    )
    assert unknown(
        one_station({"arrivals": fixed(2), "batch": 2, "service": fixed(1)}), "mean_wait"
    )


def test_infinite_servers_take_any_arrivals():
    model = one_station({"arrivals": HIGH_VARIANCE, "service": 3}, servers="inf")
    assert (solved(model, "mean_number"), solved(model, "response_sd")) == approx((3, 3))
    assert unknown(model, "number_variance")


def test_a_service_of_infinite_variance_delays_one_server_only():
    tasks = {"arrivals": HIGH_VARIANCE, "service": {"dist": "pareto", "shape": 1.8, "scale": 0.1}}
    assert solved(one_station(tasks), "mean_wait") == math.inf
    assert unknown(one_station(tasks, servers=2), "mean_wait")
