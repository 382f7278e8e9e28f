"""One-station solvers at the edges of their conditions: right, or not labelled exact."""

import math

import pytest

from tests.support import answer, assert_simulator_agrees, exact, model_of


def station(classes, **keys):
    return model_of({"stations": {"desk": keys}, "classes": classes})


def fixed(time):
    return {"dist": "deterministic", "mean": time}


BULK_AND_SINGLE = {
    "bulk": {"arrivals": 0.05, "batch": 10, "service": 1},
    "single": {"arrivals": 0.2, "service": 1},
}


@pytest.mark.parametrize(
    ("discipline", "bulk", "single"),
    [("fcfs", 43 / 3, 59 / 6), ("lcfs", 52 / 3, 7 / 3), ("random", 586 / 39, 316 / 39)],
)
def test_the_discipline_moves_waiting_time_between_batch_classes(discipline, bulk, single):
    model = station(BULK_AND_SINGLE, discipline=discipline)
    assert exact(model, "mean_wait", task_class="bulk") == pytest.approx(bulk)
    assert exact(model, "mean_wait", task_class="single") == pytest.approx(single)
    assert exact(model, "mean_wait") == pytest.approx(274 / 21)


@pytest.mark.parametrize("discipline", ["lcfs", "random"])
def test_batch_classes_with_unequal_services_agree_with_the_simulator(discipline):
    sizes = {"dist": "empirical", "values": [1, 8]}
    classes = {
        "bulk": {"arrivals": 0.1, "batch": sizes, "service": fixed(0.5)},
        "pairs": {"arrivals": 0.03, "batch": 2, "service": 3},
        "single": {"arrivals": 0.1, "service": {"dist": "uniform", "min": 0, "max": 2}},
    }
    model = station(classes, discipline=discipline)
    measures = ["mean_wait", "mean_number", "wait_probability"]
    assert_simulator_agrees(model, measures, method="mg1-batch", widest=0.05)


def test_an_isolated_station_keeps_its_discipline_for_batches():
    stations = {"desk": {"discipline": "lcfs", "next": "after"}, "after": {"servers": "inf"}}
    model = model_of({"stations": stations, "classes": BULK_AND_SINGLE})
    assert exact(model, "mean_wait", "desk", "single") == pytest.approx(7 / 3)


def rarely_long(probability, time):
    parts = [(1 - probability, 1), (probability, time)]
    return {
        "dist": "mixture",
        "parts": [{"p": p, "dist": "exponential", "mean": m} for p, m in parts],
    }


def pollaczek_khinchine(rate, probability, time):
    """The mean and the standard deviation of the wait in M/G/1 with `rarely_long` service."""
    m1, m2, m3 = (math.factorial(k) * (1 - probability + probability * time**k) for k in (1, 2, 3))
    mean = rate * m2 / (2 * (1 - rate * m1))
    return mean, math.sqrt(mean**2 + rate * m3 / (3 * (1 - rate * m1)))


# Each model is M/G/1 but for a limit that is never reached.
LIKE_MG1 = [
    ("ph-ph-c", {}, {}),
    ("mg1k", {}, {"capacity": 10**9}),
    ("level-crossing", {"allot": 1e25}, {}),
    ("policy-chain", {"allot": 1e25}, {}),
]


@pytest.mark.parametrize(("method", "task_keys", "station_keys"), LIKE_MG1)
@pytest.mark.parametrize(("probability", "time"), [(1e-20, 1e8), (1e-22, 1e7), (0.1, 3)])
def test_a_rare_long_service_is_counted_or_the_figure_is_not_exact(
    method, task_keys, station_keys, probability, time
):
    tasks = {"arrivals": 0.5, "service": rarely_long(probability, time), **task_keys}
    model = station({"a": tasks}, **station_keys)
    mean, deviation = pollaczek_khinchine(0.5, probability, time)
    for measure, expected in (("mean_wait", mean), ("wait_sd", deviation)):
        found = answer(model, measure, method=method)
        if found.quality == "exact":
            assert found.value == pytest.approx(expected, rel=1e-6)
    if probability > 1e-6:
        assert exact(model, "mean_wait", method=method) == pytest.approx(mean)


def test_level_crossing_does_not_call_a_truncated_mean_exact():
    model = station({"a": {"arrivals": 0.5, "service": rarely_long(1e-28, 1e13), "allot": 1e25}})
    assert answer(model, "mean_wait", method="level-crossing").quality != "exact"


def test_the_deadline_series_counts_all_of_a_rare_long_service():
    model = station({"a": {"arrivals": 0.5, "service": rarely_long(1e-15, 1e7), "patience": 1e22}})
    found = answer(model, "mean_wait", method="deadline-series")
    assert found.value is None or found.value == pytest.approx(1.1, rel=0.01)
    assert exact(model, "mean_wait") == pytest.approx(1.1)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_phase_type_waits_do_not_depend_on_the_time_unit(unit):
    service = {"dist": "erlang", "k": 2, "mean": unit}
    model = station({"a": {"arrivals": 0.5 / unit, "service": service}})
    assert exact(model, "mean_wait", method="ph-ph-c") == pytest.approx(
        0.75 * unit, rel=1e-10, abs=0
    )


@pytest.mark.parametrize("measure", ["success", "throughput", "response_within(0.3)"])
def test_a_fixed_service_that_just_fits_is_not_lost_to_rounding(measure):
    """In floating point, 3 times 1/10 is more than 0.3."""
    keys = {"arrivals": 1, "patience": 5, "allot": 0.3}
    rounded = station({"a": {"service": fixed(3), **keys}}, speed=10)
    plain = station({"a": {"service": fixed(0.3), **keys}})
    assert exact(rounded, measure) == pytest.approx(exact(plain, measure))
    assert exact(rounded, measure) > 0.7


def test_a_deviation_that_is_lost_in_rounding_is_approximate():
    """The wait is 1,000 less an exponential time of rate 500, with probability 2/3."""
    model = station({"a": {"arrivals": 1500, "service": 1, "patience": fixed(1000)}}, servers=1000)
    found = answer(model, "wait_sd", method="mmc-patience")
    assert found.quality == "approximate"
    assert found.value == pytest.approx(math.sqrt(8 / 9) / 500, rel=1e-2)


def test_tasks_that_all_leave_at_a_fixed_deadline_have_no_spread():
    tasks = {"arrivals": 1, "service": fixed(2), "patience": fixed(0.7), "expires": "in_service"}
    assert exact(station({"a": tasks}), "response_sd") == 0


def test_short_tasks_that_exactly_fill_the_server_starve_longer_ones():
    classes = {
        "short": {"arrivals": 1, "service": {"dist": "uniform", "min": 0, "max": 2}},
        "long": {"arrivals": 0.1, "service": fixed(5)},
    }
    model = station(classes, discipline="sjf")
    assert exact(model, "mean_wait", task_class="short") == math.inf
    assert exact(model, "throughput", task_class="short") == pytest.approx(1)
    assert exact(model, "throughput", task_class="long") == 0


def test_percentiles_near_the_end_of_a_bounded_patience_are_exact():
    patience = {"dist": "uniform", "min": 0.5, "max": 1.5}
    service = {"dist": "erlang", "k": 3, "mean": 1}
    model = station({"a": {"arrivals": 1, "service": service, "patience": patience}})
    assert_simulator_agrees(model, ["wait_p90"], method="level-crossing")


def test_the_phase_type_solver_takes_a_single_phase():
    model = station({"a": {"arrivals": 4.95, "service": 1}}, servers=5)
    erlang_c = exact(model, "mean_wait", method="birth-death")
    assert exact(model, "mean_wait", method="ph-ph-c") == pytest.approx(erlang_c)


def test_level_crossing_counts_work_beyond_its_range_under_a_very_heavy_tail():
    """The second class is too rare to matter, so the server is busy for 0.6 * 1.1 of the time."""
    classes = {
        "heavy": {"arrivals": 0.6, "service": {"dist": "pareto", "shape": 1.1, "scale": 0.1}},
        "rare": {"arrivals": 1e-9, "service": 1, "patience": 1},
    }
    model, alone = station(classes), station({"heavy": classes["heavy"]})
    assert exact(model, "wait_probability") == pytest.approx(0.66)
    assert exact(model, "wait_p90", task_class="heavy") == pytest.approx(exact(alone, "wait_p90"))
    for measure in ("wait_p99", "response_p99"):
        assert answer(model, measure, task_class="heavy").quality != "exact"
