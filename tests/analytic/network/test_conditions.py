"""Open and mixed networks at the limits of the theorems that solve them."""

import math

import pytest

import qcli
from qcli.analytic.network.bottleneck import saturation
from tests.support import answer, assert_simulator_agrees, exact, file_of, model_of

RANDOM_SIZE = {"dist": "exponential", "mean": 1}


def fixed(time):
    return {"dist": "deterministic", "mean": time}


def network(stations, **classes):
    return model_of({"stations": stations, "classes": classes})


def into_overload(gate=0.1, **station):
    stations = {"gate": {"service": gate}, "desk": {"service": 1, **station}}
    return network(stations, x={"arrivals": 1.2, "route": ["gate", "desk"]})


def test_overloaded_lcfs_still_serves_most_tasks():
    model = into_overload(fixed(0.1), discipline="lcfs")
    for measure, station in (("wait_within(2)", "desk"), ("response_within(3)", None)):
        assert answer(model, measure, station, method="product-form").value is None
    assert exact(model, "wait_probability") == 1
    assert exact(model, "wait_sd") == math.inf
    assert exact(into_overload(), "response_within(3)") == 0


@pytest.mark.parametrize(
    "station", [{"discipline": "ps"}, {"discipline": "lcfs", "preemption": "resume"}]
)
def test_tasks_start_at_once_at_an_overloaded_shared_server(station):
    model = into_overload(**station)
    assert exact(model, "wait_probability", "desk") == 0
    assert answer(model, "wait_probability").value in (None, pytest.approx(0.12))


def test_an_overloaded_shared_server_passes_on_the_smaller_tasks():
    """Those that finish have a mean size of 1/2, so b is 25% busy and not 50%."""
    stations = {
        "a": {"service": {"per_size": 1}, "discipline": "ps"},
        "b": {"service": {"per_size": 0.5}},
        "c": {"service": 1, "servers": "inf"},
    }
    model = network(stations, x={"arrivals": 2, "size": RANDOM_SIZE, "route": ["a", "c", "b"]})
    assert exact(model, "throughput", "a") == pytest.approx(1)
    assert exact(model, "mean_number", "c") == pytest.approx(1)
    assert answer(model, "utilization", "b").quality != "exact"
    assert answer(model, "mean_storage", "c").quality != "exact"


def test_overloaded_lcfs_favours_a_regular_stream():
    """Simulation gives the regular class 56% of the throughput."""
    stations = {
        "desk": {"service": 1, "discipline": "lcfs"},
        "walk": {"servers": "inf", "service": fixed(1), "next": "desk"},
    }
    poisson = {"arrivals": 1, "route": ["walk"]}
    regular = network(stations, x=poisson | {"arrivals": fixed(1)}, y=poisson)
    assert answer(regular, "throughput", "desk", "x").quality != "exact"
    assert exact(regular, "utilization", "desk") == 1
    alike = network(stations, x=poisson, y=poisson)
    assert exact(alike, "throughput", "desk", "x") == pytest.approx(0.5)


def test_storage_under_preemptive_lcfs_needs_one_server():
    """With two servers, the response is not in proportion to the size: 5.9, not 6.86."""
    desk = {"service": {"per_size": 1}, "discipline": "lcfs", "preemption": "resume"}
    two = network({"desk": desk | {"servers": 2}}, x={"arrivals": 1.5, "size": RANDOM_SIZE})
    assert answer(two, "mean_storage").quality != "exact"
    one = network({"desk": desk}, x={"arrivals": 0.5, "size": RANDOM_SIZE})
    assert exact(one, "mean_storage") == pytest.approx(2)


def test_interruptions_that_never_begin_overload_nothing():
    stations = {"desk": {"service": fixed(0.8), "interrupt_cost": 0.5}}
    regular = network(stations, x={"arrivals": fixed(1)})
    for measure in ("mean_wait", "number_over(1)", "wait_within(1)"):
        assert answer(regular, measure).value is None
    assert not saturation(regular).exact
    poisson = network(stations, x={"arrivals": 1})
    assert exact(poisson, "mean_wait") == math.inf
    assert saturation(poisson)[1:] == (pytest.approx(1 / 1.3), {}, True)


def test_a_priority_that_is_never_served_does_not_make_fixed_times_random():
    model = network(
        {"desk": {}},
        x={"arrivals": fixed(1), "priority": 1, "route": [{"at": "desk", "service": fixed(1)}]},
        y={"arrivals": 1, "priority": 2, "service": 1},
    )
    assert answer(model, "mean_wait", task_class="x").value is None
    assert exact(model, "mean_wait", task_class="y") == math.inf


def test_overloaded_groups_do_not_serve_each_priority_at_their_mean_speed():
    stations = {
        "gate": {"service": fixed(0.01)},
        "desk": {
            "servers": [{"count": 1, "speed": 4}, {"count": 1}],
            "service": 1,
            "preemption": "resume",
        },
    }
    route = ["gate", "desk"]
    model = network(
        stations,
        x={"arrivals": 1, "priority": 1, "route": route},
        y={"arrivals": 10, "priority": 2, "route": route},
    )
    assert answer(model, "utilization", "desk", "x").quality != "exact"
    assert exact(model, "utilization", "desk") == exact(model, "utilization", "desk/1") == 1


def test_an_influence_can_overtake_by_way_of_a_closed_class():
    """From p through u, round the cycle to v, and on to r, without passing q."""
    model = network(
        {name: {"service": 1} for name in "pqruv"},
        x={"arrivals": 0.1, "route": ["p", "q", "r"]},
        y={"arrivals": 0.6, "route": ["p", "u"]},
        z={"arrivals": 0.6, "route": ["v", "r"]},
        closed={"population": 3, "think": 0, "route": ["v", "u"]},
    )
    assert answer(model, "response_p90", task_class="x", method="product-form").value is None
    assert exact(model, "mean_response", task_class="x") == pytest.approx(2 / 0.3 + 1 / 0.9)


def test_infinite_servers_keep_their_service_distribution_with_many_classes():
    stations = {"walk": {"servers": "inf", "service": fixed(1)}, "desk": {"service": 1}}
    classes = {f"c{index}": {"arrivals": 1e-4, "route": ["walk", "desk"]} for index in range(1001)}
    assert exact(network(stations, **classes), "response_p95", "walk") == pytest.approx(1)


def test_the_stations_that_are_solved_in_isolation_do_not_depend_on_their_order():
    names = [f"s{index}" for index in range(22)]
    stations = {name: {"service": fixed(1), "servers": 2} for name in names}
    classes = {
        f"c{index}": {"arrivals": 1 + index / 100, "route": [name]}
        for index, name in enumerate(names)
    }
    rows = [
        qcli.analyze(file_of({"stations": dict(order), "classes": classes}), ["mean_wait"]).results
        for order in (stations.items(), reversed(stations.items()))
    ]
    first, second = ({(r.station, r.task_class): r.quality for r in each} for each in rows)
    assert first == second
    assert set(first.values()) == {"exact", "approximate"}


def test_shortest_does_not_even_out_the_stations_behind_it():
    """At this load, c is 48% busy. The split that evens out a and b would give 17%."""
    stations = {"a": {"service": 1, "next": "c"}, "b": {"service": 0.2}, "c": {"service": 10}}
    tasks = {"arrivals": 0.1, "route": [{"shortest": ["a", "b"]}]}
    assert saturation(network(stations, x=tasks)) is None
    stations["b"]["next"] = "c"
    assert saturation(network(stations, x=tasks)) == ("c", pytest.approx(1), {}, True)


def test_the_bottleneck_of_several_populations_is_exact_only_if_their_throughputs_are():
    def bottleneck(service):
        stations = {"a": {"service": 1}, "b": {"service": service}}
        classes = {
            "x": {"population": 2, "think": 1, "route": ["a"]},
            "y": {"population": 2, "think": 3, "route": ["a", "b"]},
        }
        result = qcli.analyze(file_of({"stations": stations, "classes": classes}), ["utilization"])
        whole = [row for row in result.results if row.task_class is None]
        (found,) = result.bottlenecks
        assert found.station == max(whole, key=lambda row: row.value).station
        return found.quality

    assert bottleneck(4) == "exact"
    assert bottleneck(fixed(4)) == "approximate"


def test_many_classes_with_service_by_size():
    classes = {f"c{size}": {"arrivals": 0.02, "size": size} for size in range(1, 8)}
    model = network({"desk": {"service": {"per_size": 1}}}, **classes)
    assert_simulator_agrees(model, ["mean_response", "mean_storage"], tasks=50_000)


def test_an_open_class_that_a_population_leaves_too_little_time_gets_no_value():
    model = network(
        {"desk": {"service": {"dist": "empirical", "values": [0.5, 1.5]}}},
        x={"arrivals": 0.3, "priority": 1},
        y={"arrivals": 0.2, "priority": 2},
        z={"population": 3, "think": 2, "priority": 1},
    )
    assert answer(model, "mean_wait", task_class="y", method="approximate-mva").value is None
