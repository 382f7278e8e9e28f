"""Fixed times: events on a boundary, simultaneous events, and rounding."""

from dataclasses import replace

import pytest

from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings
from tests.simulation.helpers import assert_covers, desk, fixed, run
from tests.support import figure, model_of

UNITS = [1, 0.1, 1 / 60, 1 / 3, 0.007, 3600]


def values(source, names, until):
    answers, _ = run(source, names, until=until, tasks=None, replications=2)
    return [answers[name].value for name in names]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("count", [24, 20_000])
def test_events_at_the_end_of_the_horizon_are_counted(unit, count):
    model = desk({"arrivals": fixed(unit), "service": fixed(unit)})
    names = ["arrival_rate", "throughput", "utilization", "wait_probability"]
    arrivals, completions, *shares = values(model, names, count * unit)
    assert [arrivals * count * unit, completions * count * unit] == pytest.approx(
        [count, count - 1], rel=1e-9
    )
    assert shares == pytest.approx([(count - 1) / count, 0], rel=1e-9)


@pytest.mark.parametrize("unit", UNITS)
def test_a_closed_loop_that_starts_at_0_is_not_counted_at_both_ends(unit):
    model = desk({"population": 1, "think": 0, "service": fixed(unit)})
    assert values(model, ["arrival_rate", "throughput"], 24 * unit) == pytest.approx([1 / unit] * 2)


@pytest.mark.parametrize("unit", UNITS)
def test_a_task_on_a_boundary_is_counted_before_it_and_waits_after_it(unit):
    # Tasks come at 1, 2, 3, ... and the station is closed from 4 to 6.
    servers = {"profile": {0: 9, 4 * unit: 0, 6 * unit: 9}, "period": 8 * unit}
    source = desk({"arrivals": fixed(unit), "service": fixed(unit)}, servers=servers)
    expected = {
        "arrival_rate": [1 / unit] * 4,
        "throughput": [0.5 / unit, 1 / unit, 0, 2 / unit],
        "mean_wait": [0, 0, 1.5 * unit, 0],
    }
    model = replace(model_of(source), horizon=8 * unit)
    windows = [(2 * n * unit, 2 * (n + 1) * unit) for n in range(4)]
    for name, wanted in expected.items():
        asked = [figure(model, name)._replace(window=window) for window in windows]
        answers = estimate(model, asked, Settings(replications=2)).answers
        assert [answers[each].value for each in asked] == pytest.approx(wanted)


def two_streams(u):
    classes = {
        "a": {"arrivals": fixed(u), "service": fixed(u)},
        "b": {"arrivals": fixed(3 * u), "service": fixed(2 * u)},
    }
    return desk(classes, capacity=1)


def patience_after_many_services(u):
    tasks = {"arrivals": fixed(700 * u), "batch": 600, "service": fixed(u)}
    return desk({"a": {**tasks, "patience": fixed(500 * u)}})


def many_preemptions(u):
    classes = {
        "a": {"arrivals": fixed(1000 * u), "service": fixed(600 * u), "priority": 2},
        "b": {"arrivals": fixed(5 * u), "service": fixed(2 * u), "priority": 1},
    }
    return desk(classes, preemption="resume")


def equal_deadlines(u):
    classes = {
        "a": {"arrivals": fixed(2 * u), "service": fixed(u), "patience": fixed(7 * u)},
        "b": {"arrivals": fixed(3 * u), "service": fixed(2 * u), "patience": fixed(6 * u)},
    }
    return desk(classes, discipline="edf")


def retries_and_breakdowns(u):
    classes = {
        "a": {"arrivals": fixed(7 * u), "service": fixed(2 * u), "retry": {"after": fixed(u)}},
        "b": {"population": 2, "think": fixed(11 * u), "service": fixed(3 * u)},
    }
    return desk(classes, capacity=1, breakdowns={"every": fixed(13 * u), "repair": fixed(u)})


def processor_sharing(u):
    classes = {
        "a": {"arrivals": fixed(4 * u), "service": fixed(2 * u)},
        "b": {"arrivals": fixed(6 * u), "service": fixed(3 * u)},
    }
    return desk(classes, discipline="ps", capacity=2)


@pytest.mark.parametrize(
    "build",
    [
        two_streams,
        patience_after_many_services,
        many_preemptions,
        equal_deadlines,
        retries_and_breakdowns,
        processor_sharing,
    ],
)
def test_simultaneous_events_do_not_depend_on_the_time_unit(build):
    def figures(unit):
        names = ["mean_response of a", "success of a", "wait_probability of a"]
        response, *shares = values(build(unit), names, 30_000 * unit)
        return [response / unit, *shares]

    exact = figures(1)  # whole numbers add up without rounding
    for unit in UNITS[1:]:
        assert figures(unit) == pytest.approx(exact, rel=1e-8), unit


def test_a_closed_loop_of_fixed_times_gets_its_verdict():
    # The three tasks share the processor for 3, and then cross the wire together for 1.
    model = {
        "stations": {
            "cpu": {"discipline": "ps", "service": fixed(1)},
            "wire": {"servers": "inf", "service": fixed(1)},
        },
        "classes": {"x": {"population": 3, "think": 0, "route": ["cpu", "wire"]}},
    }
    assert_covers(model, {"mean_response": 4, "throughput": 0.75}, widest=0.01, tasks=None)


@pytest.mark.parametrize("unit", UNITS)
def test_results_that_depend_on_rounding_errors_have_no_intervals(unit):
    route = ["stack", "cpu"]
    model = {
        "stations": {
            "cpu": {"discipline": "ps", "service": fixed(unit)},
            "stack": {"discipline": "lcfs", "preemption": "resume", "service": fixed(unit / 2)},
        },
        "classes": {
            "a": {"population": 2, "think": 0, "route": route},
            "b": {"population": 2, "think": fixed(1.5 * unit), "route": route},
        },
    }
    answers, found = run(model, ["idle_probability at cpu", "throughput"], tasks=60_000)
    assert {(answer.low, answer.high) for answer in answers.values()} == {(None, None)}
    assert not found.is_reliable
    assert not found.is_steady  # so that no verdict rests on the intervals of an earlier look
    assert "rounding errors" in found.warnings[0]


@pytest.mark.parametrize("unit", UNITS)
def test_processor_sharing_that_forgets_its_rounding_errors_stays_reliable(unit):
    answers, found = run(processor_sharing(unit), ["mean_response"], tasks=20_000)
    assert answers["mean_response"].low is not None
    assert found.is_reliable


def test_rounding_errors_that_add_up_until_they_break_a_tie_give_no_intervals():
    unit = 1 / (365.25 * 24 * 60)  # a minute, in years
    route = ["pair", "cpu"]
    model = {
        "stations": {
            "cpu": {"discipline": "ps", "service": fixed(unit)},
            "pair": {"servers": 2, "service": fixed(2.5 * unit)},
        },
        "classes": {
            "a": {"population": 3, "think": fixed(8 * unit), "route": route},
            "b": {"population": 2, "think": fixed(10 * unit), "route": route},
        },
    }
    _, found = run(model, ["mean_queue at pair"], tasks=300_000)
    assert not found.is_reliable
    assert "rounding errors" in found.warnings[0]


@pytest.mark.parametrize(("think", "is_steady"), [(1e-6, False), (0.5, True)])
def test_a_class_that_drifts_slowly_against_regular_arrivals_needs_a_long_run(think, is_steady):
    model = {
        "stations": {"desk": {"service": fixed(1)}},
        "classes": {"regular": {"arrivals": fixed(24)}, "loop": {"population": 1, "think": think}},
    }
    _, found = run(model, ["mean_wait"], tasks=100_000)
    assert found.is_steady == is_steady


def test_a_class_that_rarely_changes_its_place_in_a_stack_needs_a_long_run():
    model = {
        "stations": {"desk": {"discipline": "lcfs", "preemption": "resume", "service": 0.7}},
        "classes": {"open": {"arrivals": 0.25}, "loop": {"population": 1, "think": 1e-6}},
    }
    _, found = run(model, ["mean_number"], tasks=100_000)
    assert not found.is_steady
