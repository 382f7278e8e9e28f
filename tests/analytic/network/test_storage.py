"""Storage at a station, at a node and in all."""

import math

import pytest

from tests.support import answer, assert_simulator_agrees, exact, model_of

LENGTH = {"dist": "exponential", "mean": 10}


def sized(stations, *sizes, **keys):
    classes = {
        f"c{k}": {"arrivals": 0.6 / len(sizes), "size": size, "route": list(stations), **keys}
        for k, size in enumerate(sizes)
    }
    return model_of({"stations": stations, "classes": classes})


def test_exponential_sizes_at_an_mm1_sum_to_an_exponential():
    model = sized({"a": {"service": 1}}, LENGTH)
    assert exact(model, "storage_p99") == pytest.approx(10 / 0.4 * math.log(0.6 / 0.01))
    assert exact(model, "storage_p30") == 0


@pytest.mark.parametrize(("capacity", "tasks"), [({}, 9), ({"capacity": 4}, 4)])
def test_one_size_scales_the_number_present(capacity, tasks):
    assert exact(sized({"a": {"service": 1, **capacity}}, 50), "storage_p99") == 50 * tasks


def test_whole_sizes_over_two_stations_match_a_direct_sum():
    model = sized({"a": {"service": 1}, "b": {"service": 1}}, 2, 5)
    probabilities = {}
    for n in range(80):
        for large in range(n + 1):
            probability = (n + 1) * 0.4**2 * 0.6**n * math.comb(n, large) / 2**n
            probabilities[2 * n + 3 * large] = probabilities.get(2 * n + 3 * large, 0) + probability
    least = min(
        x for x in probabilities if sum(p for y, p in probabilities.items() if y <= x) >= 0.95
    )
    assert exact(model, "storage_p95") == least


def test_a_size_that_caused_queueing_upstream_is_not_independent():
    model = sized({"a": {"service": {"per_size": 0.1}}, "b": {"service": 1}}, LENGTH)
    assert exact(model, "mean_number", "b") == pytest.approx(1.5)
    assert answer(model, "mean_storage", "b").quality == "approximate"
    assert answer(model, "storage_p90", "b").value is None


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_service_by_size_agrees_with_the_simulator(discipline):
    model = sized({"a": {"service": {"per_size": 0.1}, "discipline": discipline}}, LENGTH)
    assert_simulator_agrees(
        model, ["mean_storage", "storage_p90", "response_p90"][: 3 if discipline == "fcfs" else 2]
    )


def test_service_by_size_under_preemption_agrees_with_the_simulator():
    model = model_of("""
        stations: {a: {service: {per_size: 0.1}, preemption: resume}}
        classes:
          x: {priority: 1, arrivals: 0.5, size: {dist: uniform, min: 0, max: 10}}
          y: {priority: 2, arrivals: 0.3, size: {mean: 12, cv: 0.7}}""")
    assert_simulator_agrees(model, ["mean_storage", "mean_wait"], tasks=300_000)


def test_the_storage_of_a_node_agrees_with_the_simulator():
    model = model_of("""
        network:
          message_size: 100
          links: [{from: A, to: B, capacity: 200}, {from: A, to: C, capacity: 100}]
          traffic: [{from: A, to: B, arrivals: 1}, {from: A, to: C, arrivals: 0.6}]""")
    assert exact(model, "storage_p90", "A") > exact(model, "storage_p90", "A>C")
    assert_simulator_agrees(model, ["mean_storage", "storage_p90"])
