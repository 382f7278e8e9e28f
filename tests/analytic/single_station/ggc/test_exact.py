"""The exact solvers against closed forms, a brute-force chain, and each other."""

import math

import mpmath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.numerics.erlang import erlang_c
from tests.analytic.single_station.ggc.cases import (
    MEASURES,
    assert_number_follows,
    brute_force,
    distribution,
    figures,
    queue,
    station_with,
    to_exact_digits,
    value,
)
from tests.support import answer, exact, model_of

FIXED, RANDOM, ERLANG_4 = ("gamma", 0), ("gamma", 1), ("gamma", 0.5)
BURSTY = ("hyperexponential", 2)


@pytest.mark.parametrize(
    ("servers", "load", "interarrival", "service", "capacity"),
    [
        (1, 0.8, ERLANG_4, BURSTY, 6),
        (2, 1.0, BURSTY, ERLANG_4, 7),
        (3, 2.5, ERLANG_4, BURSTY, 8),
        (3, 0.7, BURSTY, BURSTY, 3),
        (2, 0.5, ERLANG_4, ERLANG_4, None),
        (3, 0.4, RANDOM, BURSTY, None),
    ],
)
def test_phase_type_follows_a_chain_of_named_servers(
    servers, load, interarrival, service, capacity
):
    model = queue(
        servers, load, interarrival, service, **({"capacity": capacity} if capacity else {})
    )
    places = capacity or (20 if service == ERLANG_4 else 70)
    assert_number_follows(model, "ph-ph-c", brute_force(model, places))


@pytest.mark.parametrize("interarrival", [RANDOM, ERLANG_4, BURSTY])
@pytest.mark.parametrize(
    ("servers", "load"), [(1, 0.6), (2, 0.5), (5, 0.05), (6, 0.9999), (150, 0.9)]
)
def test_gmc_agrees_with_phase_type(servers, load, interarrival):
    model, measures = queue(servers, load, interarrival), [*MEASURES, f"number_over({servers - 1})"]
    assert figures(model, "gmc", measures) == to_exact_digits(figures(model, "ph-ph-c", measures))


@pytest.mark.parametrize("service", [RANDOM, ERLANG_4, BURSTY])
@pytest.mark.parametrize(
    ("capacity", "load"), [(1, 0.5), (2, 0.001), (5, 0.7), (12, 1.0), (9, 30), (150, 1.02)]
)
def test_mg1k_agrees_with_phase_type(capacity, load, service):
    model = queue(1, load, service=service, capacity=capacity)
    assert figures(model, "mg1k") == to_exact_digits(figures(model, "ph-ph-c"))


def test_a_tiny_blocking_keeps_its_precision():
    model = queue(1, 0.3, service=ERLANG_4, capacity=30)
    blocking = exact(model, "blocking", method="mg1k")
    assert 0 < blocking < 1e-20
    assert blocking / exact(model, "blocking", method="ph-ph-c") == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("service", [FIXED, ("lognormal", 0.8), ("weibull", 1.5)])
def test_a_huge_capacity_acts_as_unlimited(service):
    model = queue(1, 0.7, service=service, capacity=10**9)
    assert exact(model, "mean_wait", method="mg1k") == to_exact_digits(
        0.7 * (1 + service[1] ** 2) / 0.6
    )


def test_mg1k_with_fixed_service_and_a_large_capacity_is_md1():
    roomy, endless = queue(1, 0.8, service=FIXED, capacity=90), queue(1, 0.8, service=FIXED)
    assert figures(roomy, "mg1k") == to_exact_digits(figures(endless, "mdc"))


def test_md1_with_two_places_by_hand():
    # No task arrives in a service with probability exp(-load); one that does waits for the rest.
    model, idle = queue(1, 2, service=FIXED, capacity=2), math.exp(-2)
    assert exact(model, "blocking", method="mg1k") == to_exact_digits(1 - 1 / (idle + 2))
    assert exact(model, "wait_p50", method="mg1k") == to_exact_digits(1 - math.log(2) / 2)


@pytest.mark.parametrize(("load", "t"), [(0.8, 1.0), (0.8, 3.5), (0.999, 40.25), (0.01, 0.5)])
def test_md1_follows_erlangs_sum(load, t):
    with mpmath.workdps(80):
        terms = [(k, load * (k - mpmath.mpf(t))) for k in range(int(t) + 1)]
        within = (1 - load) * sum(y**k * mpmath.exp(-y) / mpmath.factorial(k) for k, y in terms)
    found = exact(queue(1, load, service=FIXED), f"wait_within({t})", method="mdc")
    assert found == pytest.approx(float(within), rel=1e-9)


@pytest.mark.parametrize(
    ("servers", "load"), [(2, 0.5), (5, 0.9), (20, 0.3), (50, 0.95), (10_000, 0.99)]
)
def test_mdc_follows_crommelins_series(servers, load):
    from scipy.special import gammainc

    offered, queued, log_free = servers * load, 0.0, 0.0
    for n in range(1, 3000):
        at_least = gammainc(n * servers, n * offered)
        queued += offered * at_least - servers * gammainc(n * servers + 1, n * offered)
        log_free -= at_least / n
    found = figures(queue(servers, load, service=FIXED), "mdc", ["mean_queue", "wait_probability"])
    assert list(found.values()) == pytest.approx([queued, -math.expm1(log_free)], rel=1e-6, abs=0)


def test_a_million_servers():
    model = queue(10**6, 0.999)
    assert exact(model, "wait_probability", method="gmc") == to_exact_digits(
        erlang_c(10**6, 0.999 * 10**6)
    )
    fixed = exact(queue(10**6, 1 - 1e-7, service=FIXED), "mean_wait", method="mdc")
    assert fixed == pytest.approx(5, rel=1e-3)  # half of M/M/c's, in heavy traffic


def test_dm1_follows_its_root():
    sigma = -mpmath.lambertw(-mpmath.exp(-1.25) * 1.25).real / 1.25
    assert exact(queue(1, 0.8, FIXED), "mean_wait") == to_exact_digits(float(sigma / (1 - sigma)))


@pytest.mark.parametrize("service", [RANDOM, ERLANG_4])
def test_batches_follow_a_brute_force_chain(service):
    sizes = {"dist": "empirical", "values": [1, 2, 5], "weights": [5, 3, 2]}
    tasks = {"arrivals": 0.2, "batch": sizes, "service": distribution(service[0], 1, service[1])}
    model = station_with({"tasks": tasks})
    assert_number_follows(model, "mg1-batch", brute_force(model, 150))


def test_geometric_batches_are_bursty_interarrival_times():
    # Tasks of a geometric batch are arrivals whose interarrival time is 0, or else exponential.
    sizes = {"dist": "empirical", "values": list(range(1, 60))}
    sizes["weights"] = [0.5**n for n in range(1, 60)]
    parts = [
        {"p": 0.5, "dist": "deterministic", "mean": 0},
        {"p": 0.5, **distribution("gamma", 3, 1)},
    ]
    batches = station_with({"tasks": {"arrivals": 1 / 3, "batch": sizes, "service": 1}})
    interarrival = station_with(
        {"tasks": {"arrivals": {"dist": "mixture", "parts": parts}, "service": 1}}
    )
    assert figures(batches, "mg1-batch") == to_exact_digits(figures(interarrival, "gmc"))


def test_batches_of_fixed_services_keep_their_jumps():
    # A batch of 3 waits as a task of length 3 does in M/D/1; then come 0, 1 or 2 services.
    model = queue(1, 0.6, service=FIXED, batch=3)
    whole = station_with({"tasks": {"arrivals": 0.2, "service": distribution("gamma", 3, 0)}})
    for t in (0, 1, 1.5, 4.5):
        shares = [value(whole, f"wait_within({t - n})", "mdc") for n in range(3) if n <= t]
        found = exact(model, f"wait_within({t})", method="mg1-batch")
        assert found == pytest.approx(sum(shares) / 3, abs=1e-9)


def test_poisson_classes_pool_and_keep_their_own_service():
    classes = {
        "short": {"arrivals": 2, "service": 0.2},
        "long": {"arrivals": 0.1, "service": distribution("gamma", 4, 0.5)},
    }
    model = station_with(classes, capacity=8)
    for name in (None, *classes):
        for measure in ("mean_response", "response_p90", "response_sd", "throughput"):
            expected = exact(model, measure, task_class=name, method="mg1k")
            found = exact(model, measure, task_class=name, method="ph-ph-c")
            assert found == to_exact_digits(expected)


@pytest.mark.parametrize("discipline", ["lcfs", "random"])
def test_another_discipline_keeps_the_means_and_gives_no_percentile(discipline):
    model, in_order = queue(3, 0.8, FIXED, discipline=discipline), queue(3, 0.8, FIXED)
    assert exact(model, "mean_wait") == exact(in_order, "mean_wait")
    assert value(model, "wait_p95") is None


@pytest.mark.parametrize("load", [1, 1.5])
def test_overload_is_unbounded(load):
    model = queue(3, load, ("weibull", 2), ("lognormal", 2))
    found = figures(model, None, ["mean_wait", "wait_p95", "throughput", "wait_within(9)"])
    assert list(found.values()) == [math.inf, math.inf, pytest.approx(3), 0]


def test_nobody_waits_when_all_is_on_time():
    found = figures(queue(2, 1, FIXED, FIXED), None, ["mean_wait", "number_equals(2)"])
    assert list(found.values()) == [0, 1]
    assert exact(queue(1, 1, FIXED, FIXED, capacity=1), "blocking") == 0


def test_an_infinite_variance_leaves_one_server_no_mean_wait():
    service = {"dist": "pareto", "shape": 1.5, "scale": 0.1}
    model = station_with({"tasks": {"arrivals": distribution("gamma", 1, 0.5), "service": service}})
    assert exact(model, "mean_wait") == math.inf


def test_phase_type_declines_when_too_large():
    found = answer(queue(50, 0.9, ERLANG_4, ERLANG_4), "mean_wait", method="ph-ph-c")
    assert found.value is None
    assert "too many states" in found.note


@settings(max_examples=25)
@given(
    servers=st.integers(1, 6),
    load=st.floats(0.01, 20),
    places=st.integers(0, 15),
    interarrival=st.sampled_from([RANDOM, ERLANG_4, ("hyperexponential", 6)]),
)
def test_another_place_loses_fewer_and_delays_more(servers, load, places, interarrival):
    small, large = (
        figures(
            queue(servers, load, interarrival, BURSTY, capacity=servers + room),
            "ph-ph-c",
            MEASURES[:2] + MEASURES[-2:],
        )
        for room in (places, places + 1)
    )
    assert large["blocking"] <= small["blocking"] + 1e-12
    assert large["mean_wait"] >= small["mean_wait"] - 1e-12
    assert large["utilization"] == to_exact_digits(load * (1 - large["blocking"]))


def test_a_long_full_queue_has_a_precise_standard_deviation():
    short, long = (queue(1, 3, service=FIXED, capacity=places) for places in (40, 15_000))
    assert exact(long, "wait_sd") == to_exact_digits(exact(short, "wait_sd"))


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        ("mdc", {"servers": 2}),
        ("mg1k", {"capacity": 4}),
        ("mg1-batch", {"batch": 2}),
        ("lindley", {"interarrival": ERLANG_4}),
    ],
)
def test_a_fixed_service_is_within_its_own_length_whatever_the_rounding(method, shape):
    model = queue(**{"servers": 1, **shape}, load=0.3, service=FIXED)
    a_hair_short = f"response_within({1 - 2e-16!r})"
    at_once = value(model, "wait_within(0)", method)
    assert at_once > 0.3
    assert value(model, a_hair_short, method) == pytest.approx(at_once)
    assert value(model, "response_within(0.999999)", method) == 0


def test_a_service_of_no_time_delays_nobody_in_its_batch():
    """Pairs at a load of 0.2. Half of the second tasks follow a service of no time."""
    service = {"dist": "empirical", "values": [0, 2]}
    model = model_of({"classes": {"a": {"arrivals": 0.1, "batch": 2, "service": service}}})
    assert exact(model, "wait_probability") == pytest.approx(1 - 0.8 * (0.5 + 0.5 * 0.5))
    assert exact(model, "wait_within(0)") == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("measure", "expected"), [("wait_p99", 28.87216), ("response_p99", 30.30138)]
)
def test_a_percentile_on_a_flat_tail_is_labelled_approximate(measure, expected):
    # A rare, long service holds the tail near 1%, so an error of 2e-11 in it moves p99 by 5e-6.
    # The expected values are from the matrix-exponential formula for M/PH/1, at 50 digits.
    classes = {
        "usual": {"arrivals": 0.5 * (1 - 1e-8), "service": 1},
        "rare": {"arrivals": 0.5e-8, "service": 1e6},
    }
    found = answer(station_with(classes), measure, method="ph-ph-c")
    assert found.quality == "approximate"
    assert found.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("short", [1, 1e-3, 1e-6])
@pytest.mark.parametrize("measure", ["mean_wait", "wait_sd", "number_variance"])
def test_stiff_phases_give_no_wrong_exact_moment(measure, short):
    classes = {
        "usual": {"arrivals": 0.295 * (1 - 1e-8), "service": 0.8},
        "rare": {"arrivals": 0.295e-8, "service": 1000},
        "short": {"arrivals": 0.283, "service": short},
    }
    model = station_with(classes)
    expected = exact(model, measure, method="mg1")
    found = answer(model, measure, method="ph-ph-c")
    assert found.value == pytest.approx(expected, rel=1e-7 if found.quality == "exact" else 1e-2)


def test_a_tail_beside_a_kink_is_exact_in_every_time_unit():
    # A response of 2 after a service of 0.154 is a wait of 1.846; two fixed services take 1.848.
    def within(unit):
        fixed = {"dist": "deterministic", "mean": 0.924 * unit}
        times = [0.154 * unit, 0.308 * unit, 0.616 * unit]
        varied = {"dist": "empirical", "values": times, "weights": [2, 2, 1]}
        classes = {
            "pairs": {"arrivals": 0.4 / unit, "batch": 2, "service": fixed},
            "singles": {"arrivals": 0.503 / unit, "service": varied},
        }
        return exact(station_with(classes), f"response_within({2 * unit!r})", task_class="singles")

    found = [within(unit) for unit in (1, 1 / 1440, 1.3, 60)]
    assert found == pytest.approx([found[0]] * 4, abs=1e-10)


def test_rounding_in_states_where_every_service_is_long_is_not_labelled_exact():
    # Rounding moves this standard deviation by about 1e-4 from one time unit to another.
    classes = {
        "usual": {"arrivals": 0.885, "service": 0.8},
        "rare": {"arrivals": 0.885e-8, "service": 1e5},
        "other": {"arrivals": 0.283, "service": 1},
    }
    model = model_of({"stations": {"desk": {"servers": 3}}, "classes": classes})
    assert answer(model, "wait_sd", method="ph-ph-c").quality != "exact"


def test_the_label_of_a_stiff_moment_does_not_depend_on_the_order_of_the_classes():
    classes = {
        "usual": {"arrivals": 0.692847, "service": 0.8},
        "rare": {"arrivals": 1.149e-6, "service": 1000},
    }
    models = (
        model_of({"stations": {"desk": {"servers": 2}}, "classes": dict(order(classes.items()))})
        for order in (list, reversed)
    )
    first, second = (answer(model, "number_variance", method="ph-ph-c") for model in models)
    assert first.value == pytest.approx(1.01138, rel=1e-4)
    assert first == second
