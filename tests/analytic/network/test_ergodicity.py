"""Closed networks in which the product form is not the long-run distribution."""

from collections import Counter

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qcli
from tests.analytic.network import brute_force
from tests.support import answer, assert_simulator_agrees, exact, file_of, model_of

PRODUCT_FORM = {"method": "product-form"}
ONE = {"dist": "deterministic", "mean": 1}
DISCIPLINES = {
    "fcfs": {},
    "lcfs": {"discipline": "lcfs"},
    "preemptive": {"discipline": "lcfs", "preemption": "resume"},
}


def cpu_and_wire(classes, wire=ONE, **cpu):
    stations = {
        "cpu": {"discipline": "ps", "service": ONE, **cpu},
        "wire": {"servers": "inf", "service": wire},
    }
    return {"stations": stations, "classes": classes}


def looping(population, route=("cpu", "wire"), think=0, **more):
    return {"population": population, "think": think, "route": list(route), **more}


def test_a_standard_fails_when_fixed_times_keep_the_tasks_synchronized():
    """All three share the cpu for 3 and then spend 1 on the wire. The product form gives 3.2."""
    spec = cpu_and_wire({"x": looping(3)})
    assert "synchronized" in answer(model_of(spec), "mean_response").note
    spec["standards"] = [{"measure": "mean_response", "max": 3.5}]
    (row,) = qcli.check(file_of(spec), settings=qcli.Settings(jobs=1), remedies=False).results
    assert (row.verdict, row.value) == ("fail", pytest.approx(4, abs=0.01))


@pytest.mark.parametrize(
    "spec",
    [
        cpu_and_wire({"x": looping(1), "y": looping(1)}),
        cpu_and_wire({"x": looping(2), "y": looping(2, think=1.0)}),
        cpu_and_wire({"x": looping(2), "y": {"arrivals": 0.1, "route": ["cpu"]}}),
        cpu_and_wire({"x": looping(2)}, wire={"dist": "empirical", "values": [1, 2]}),
        cpu_and_wire({"x": looping(3)}, servers=2),
        cpu_and_wire({"x": looping(3)}, discipline="lcfs", preemption="resume"),
        cpu_and_wire({"x": looping(2, ["cpu"], ONE), "y": looping(1, ["cpu"], ONE)}),
    ],
)
def test_discrete_times_have_no_product_form(spec):
    assert answer(model_of(spec), "mean_response", task_class="x").value is None


def test_discrete_times_keep_the_figures_that_hold_for_synchronized_tasks():
    alone = model_of(cpu_and_wire({"x": looping(1)}))
    assert exact(alone, "number_equals(1)", "cpu") == pytest.approx(0.5)
    unhindered = model_of(cpu_and_wire({"x": looping(3)}, servers=3))
    assert exact(unhindered, "throughput") == pytest.approx(1.5)
    assert exact(unhindered, "number_equals(3)") == pytest.approx(1)
    # All three are there or none is, so the binomial distribution does not hold.
    assert answer(unhindered, "number_equals(3)", "cpu").value is None
    resident = model_of(cpu_and_wire({"x": looping(1), "y": looping(2, ["cpu"])}))
    assert exact(resident, "mean_response", task_class="x") == pytest.approx(3 + 1)


def test_one_continuous_time_in_the_cycle_restores_the_product_form():
    model = model_of(cpu_and_wire({"x": looping(3)}, wire=1))
    assert exact(model, "mean_response") == pytest.approx(3.2)
    assert_simulator_agrees(model, ["mean_response", "number_equals(3)"], tasks=50_000)


@pytest.mark.parametrize(
    ("discipline", "looping_tasks", "right"),
    [("lcfs", 3, 2 / 3), ("lcfs", 2, 2 / 3), ("lcfs", 1, 2 / 3), ("preemptive", 1, 1 / 2)],
)
def test_a_task_passes_those_at_the_bottom_of_the_stack(discipline, looping_tasks, right):
    """It waits for one service, or for none if it preempts, however many tasks lie below."""
    classes = {"x": {"population": 1, "think": 1}, "y": {"population": looping_tasks, "think": 0}}
    stations = {"desk": {"service": 1, **DISCIPLINES[discipline]}}
    model = model_of({"stations": stations, "classes": classes})
    assert exact(model, "mean_number", task_class="x") == pytest.approx(right)


def test_sizes_are_not_independent_where_tasks_keep_their_order():
    route = [{"at": "a", "size": 1}, "b", {"at": "a", "size": 5}, "b"]
    spec = {"stations": {"a": {"service": 1}, "b": {"service": 1}}}
    model = model_of(spec | {"classes": {"x": looping(4, route)}})
    assert answer(model, "storage_p90", "a").value is None
    assert exact(model, "mean_storage", "a") == pytest.approx(2 * 3)


def ordered_chain(stations, classes):
    """The long run from the start, with each queue as a list of (class, step of its route)."""

    def joined(state, task, step):
        at = classes[task][1][step]
        discipline, servers = stations[at]
        depth = {"fcfs": 99, "lcfs": servers, "preemptive": servers - 1}[discipline]
        queue = (*state[at][:depth], (task, step), *state[at][depth:])
        return (*state[:at], queue, *state[at + 1 :])

    def moves(state):
        for at, queue in enumerate(state):
            for place, (task, step) in enumerate(queue[: stations[at][1]]):
                rest = (*state[:at], queue[:place] + queue[place + 1 :], *state[at + 1 :])
                yield 1 / (1 + at), joined(rest, task, (step + 1) % len(classes[task][1]))

    start = ((),) * len(stations)
    for task, (population, _) in enumerate(classes):
        for _ in range(population):
            start = joined(start, task, 0)
    if all(state == start for _, state in moves(start)):
        return {start: 1.0}
    return brute_force.steady_state(start, moves)


STATIONS = st.tuples(st.sampled_from(list(DISCIPLINES)), st.sampled_from([1, 1, 2]))
CLASSES = st.tuples(st.integers(1, 2), st.lists(st.integers(0, 1), min_size=1, max_size=3))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.tuples(STATIONS, STATIONS), st.lists(CLASSES, min_size=1, max_size=2))
@example((("fcfs", 1), ("fcfs", 1)), [(2, [0, 1]), (2, [0, 1])])
@example((("preemptive", 1), ("preemptive", 1)), [(1, [0, 1]), (1, [0, 1])])
@example((("preemptive", 1), ("preemptive", 1)), [(3, [0, 0, 1])])
@example((("preemptive", 1), ("fcfs", 1)), [(1, [0]), (2, [0, 1])])
@example((("lcfs", 1), ("fcfs", 1)), [(2, [0]), (2, [0, 1])])
def test_the_product_form_is_given_only_where_it_is_the_long_run(stations, classes):
    spec = {
        "stations": {
            f"s{at}": {"service": 1 + at, "servers": servers, **DISCIPLINES[discipline]}
            for at, (discipline, servers) in enumerate(stations)
        },
        "classes": {
            f"c{task}": looping(population, [f"s{at}" for at in route])
            for task, (population, route) in enumerate(classes)
        },
    }
    model, probabilities = model_of(spec), ordered_chain(stations, classes)
    at = classes[0][1][0]
    number = Counter()
    for state, probability in probabilities.items():
        number[sum(task == 0 for task, _ in state[at])] += probability
    expected = {"mean_number": brute_force.mean(number, float), "number_equals(1)": number[1]}
    for measure, right in expected.items():
        found = answer(model, measure, f"s{at}", "c0", **PRODUCT_FORM).value
        assert found is None or found == pytest.approx(right, abs=1e-9), measure
    if (
        all(
            discipline == "fcfs" or len(set(route)) > 1
            for discipline, _ in stations
            for _, route in classes
        )
        and stations != (("preemptive", 1),) * 2
    ):
        assert exact(model, "mean_number", f"s{at}", "c0", **PRODUCT_FORM) is not None
