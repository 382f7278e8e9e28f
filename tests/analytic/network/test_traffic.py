"""Visit counts, overload and the bottleneck."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcli.analytic.network.bottleneck import saturation
from tests.support import answer, assert_simulator_agrees, exact, model_of

NEXT = {"a": {"c": 0.5}, "b": {}, "c": {"b": 0.25}}
STOPS = st.sampled_from(["a", "b", "c", {"at": "a", "size": 3}, {"at": "b", "size": 7}])


@st.composite
def routes(draw, depth=2, least=1):
    route = []
    for _ in range(draw(st.integers(least, 2))):
        kind = draw(st.sampled_from(["repeat", "choose", "visit"] if depth else ["visit"]))
        if kind == "repeat":
            counts = {
                "dist": "empirical",
                "values": draw(st.sampled_from([[0, 1], [1, 3], [0, 2, 3]])),
            }
            route.append({"repeat": counts, "route": draw(routes(depth - 1))})
        elif kind == "choose":
            ways = [{"p": p, "route": draw(routes(depth - 1, 0))} for p in (0.3, 0.7)]
            route.append({"choose": ways})
        else:
            route.append(draw(STOPS))
    return route


def unrolled(route, state, storage):
    """Follows {(last station, size): probability} through a route, one round at a time."""
    for step in route:
        after = Counter()
        if isinstance(step, str) or "at" in step:
            name = step if isinstance(step, str) else step["at"]
            for (_, size), probability in state.items():
                size = size if isinstance(step, str) else step["size"]
                after[name, size] += probability
                storage[name] += probability * size
        else:
            counts = step.get("repeat", {}).get("values", ())
            branches = [(1 / len(counts), step["route"] * count) for count in counts]
            for p, branch in branches or [(way["p"], way["route"]) for way in step["choose"]]:
                after.update(unrolled(branch, {k: p * v for k, v in state.items()}, storage))
        state = after
    return state


@given(routes())
def test_visits_and_sizes_match_the_unrolled_route(route):
    stations = {name: {"servers": "inf", "service": 1, "next": to} for name, to in NEXT.items()}
    tasks = {"arrivals": 1, "size": 1, "route": ["b", *route]}
    model, storage = model_of({"stations": stations, "classes": {"x": tasks}}), Counter()
    for (name, size), probability in unrolled(tasks["route"], {(None, 1): 1.0}, storage).items():
        while NEXT[name]:
            ((name, share),) = NEXT[name].items()
            probability *= share
            storage[name] += probability * size
    for name in NEXT:
        assert exact(model, "mean_storage", name) == pytest.approx(storage[name], abs=1e-10)


@pytest.mark.parametrize(("count", "stride"), [(40, 7), (1300, 7), (2600, 1013), (2600, 1)])
def test_each_way_to_solve_the_traffic_equations(count, stride):
    """A ring from which a fiftieth leaves at each visit, against summing the visits one by one."""
    onward = [((i + 1) % count, (i * stride + 2) % count) for i in range(count)]
    stations = {
        f"s{i}": {"service": 0.1, "next": {f"s{j}": 0.49 * pair.count(j) for j in pair}}
        for i, pair in enumerate(onward)
    }
    classes = {name: {"arrivals": 0.1, "route": [at]} for name, at in (("x", "s0"), ("y", "s9"))}
    model = model_of({"stations": stations, "classes": classes})
    here, visits, targets = np.eye(2, count), np.zeros((2, count)), np.ravel(onward)
    here[1] = np.roll(here[0], 9)
    for _ in range(1300):
        visits += here
        here = np.array([np.bincount(targets, 0.49 * row.repeat(2), count) for row in here])
    responses = 1 / (10 - 0.1 * visits.sum(axis=0))
    assert exact(model, "mean_response", None, "y") == pytest.approx(
        visits[1] @ responses, rel=1e-8
    )
    assert exact(model, "arrival_rate", "s11", "x") == pytest.approx(0.1 * visits[0, 11], rel=1e-8)


def tandem(arrivals, first, second, **more):
    stations = {"a": {**first, "next": {"b": 1}}, "b": second}
    return model_of({"stations": stations, "classes": {"x": {"arrivals": arrivals, **more}}})


@pytest.mark.parametrize("arrivals", [1, 3])
def test_a_saturated_station_passes_on_what_it_can_serve(arrivals):
    model = tandem(arrivals, {"service": 1}, {"service": 0.5})
    assert exact(model, "mean_response", "a") == exact(model, "mean_response") == math.inf
    assert exact(model, "response_p50") == math.inf
    assert exact(model, "throughput") == pytest.approx(1)
    assert exact(model, "mean_response", "b") == pytest.approx(1)  # an M/M/1 at half load


def test_behind_saturated_deterministic_service_only_the_flows_are_exact():
    model = tandem(3, {"service": {"dist": "deterministic", "mean": 1}}, {"service": 0.5})
    assert exact(model, "utilization", "b") == pytest.approx(0.5)
    assert answer(model, "mean_wait", "b").quality == "approximate"


def test_a_deterministic_queue_at_a_load_of_one_is_not_called_unbounded():
    steady = {"service": {"dist": "deterministic", "mean": 1}}
    assert answer(tandem(3, steady, steady), "mean_wait", "b").value is None


@pytest.mark.parametrize("back", [0.5, 0.999])
def test_overload_on_a_loop(back):
    model = tandem(2, {"service": 1}, {"service": 0.5, "next": {"a": back}})
    assert exact(model, "arrival_rate", "a") == pytest.approx(2 + back, rel=1e-8)
    assert exact(model, "throughput") == pytest.approx(1 - back, rel=1e-6)


def test_overload_is_certain_where_the_flows_of_its_loop_are_not():
    model = tandem(0.6, {"service": 1}, {"service": 0.1}, route=["a", "b", "a"])
    assert exact(model, "mean_response") == math.inf
    assert answer(model, "throughput").quality == "approximate"


def test_an_urgent_class_stays_finite_beside_an_overloaded_one():
    model = model_of("""
        stations: {a: {service: 1, next: {b: 1}}, b: {servers: inf, service: 2}}
        classes: {high: {priority: 1, arrivals: 0.5}, low: {priority: 2, arrivals: 2}}""")
    assert exact(model, "mean_response", None, "high") == pytest.approx(1 / 0.5 + 1 + 2)
    assert exact(model, "mean_response", None, "low") == math.inf
    assert exact(model, "throughput", None, "low") == pytest.approx(0.5)


def test_a_loop_that_is_unstable_below_full_load_is_not_called_exact():
    """Rybko and Stolyar's network: each station is at 70%, and both queues grow without bound."""
    route = "[{{at: {}, service: 0.1, priority: 2}}, {{at: {}, service: 0.6, priority: 1}}]"
    model = model_of(f"""
        stations: {{a: {{preemption: resume}}, b: {{preemption: resume}}}}
        classes:
          x: {{arrivals: 1, route: {route.format("a", "b")}}}
          y: {{arrivals: 1, route: {route.format("b", "a")}}}""")
    for found in (answer(model, "throughput"), answer(model, "mean_response")):
        assert found.quality == "approximate"
        assert "unstable" in found.note
    assert not saturation(model).exact


def test_flows_and_success_agree_with_the_simulator():
    model = model_of("""
        stations:
          a: {service: {mean: 0.3, cv: 2}, next: {a: 0.2, b: 0.5}}
          b: {servers: 2, service: {dist: uniform, min: 0, max: 1}}
        classes:
          x: {arrivals: {mean: 4, cv: 0.5}, batch: 2, success: 0.9, reward: 3}
          y: {arrivals: 0.3, route: [{repeat: {dist: normal, mean: 2, sd: 1}, route: [b]}, a]}""")
    measures = ["utilization", "throughput", "success", "reward_share", "idle_probability"]
    assert_simulator_agrees(model, measures, tasks=150_000)


@pytest.mark.parametrize(
    ("first", "load"),
    [
        ({"servers": 3, "speed": 0.5}, 1.5),
        ({"servers": [{"count": 1, "speed": 1.5}, {"count": 2, "speed": 0.25}]}, 2),
        ({"interrupt_cost": 0.25}, 0.8),
        ({"breakdowns": {"every": 9, "repair": 1}}, 0.9),
        ({"servers": {"profile": {0: 1, 5: 2}, "period": 10}, "at_shift_end": "hand_back"}, 1.5),
    ],
)
def test_the_load_at_which_the_bottleneck_saturates(first, load):
    found = saturation(tandem(1, {"service": 1, **first}, {"service": 0.1}))
    assert (found.station, found.load, found.exact) == ("a", pytest.approx(load), True)


def test_shortest_can_saturate_all_its_stations():
    model = model_of("""
        stations: {a: {service: 1}, b: {service: 0.25}}
        classes: {x: {arrivals: 2, route: [{shortest: [a, b]}]}, y: {arrivals: 0.5, route: [a]}}""")
    assert saturation(model).load == pytest.approx(5 / 2.5)


def test_nothing_saturates_where_tasks_are_lost():
    assert saturation(tandem(1, {"service": 1, "capacity": 3}, {"service": 0.1})) is None


def test_the_bottleneck_of_populations_is_the_busiest_station():
    model = model_of("""
        stations: {a: {service: 1}, b: {service: 0.5}}
        classes:
          x: {population: 1, think: 9, route: [a]}
          y: {population: 9, think: 1, route: [b]}""")
    assert saturation(model)[:2] == ("b", None)
