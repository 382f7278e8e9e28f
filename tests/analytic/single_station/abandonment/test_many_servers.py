import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from tests.support import answer, exact, model_of


def centre(servers, arrivals, patience, capacity=None, discipline="fcfs", **more):
    station = {"servers": servers, "discipline": discipline}
    station |= {"capacity": capacity} if capacity else {}
    calls = {"arrivals": arrivals, "service": 1, "patience": patience, **more}
    return model_of({"stations": {"desk": station}, "classes": {"calls": calls}})


def birth_death(servers, arrivals, patience, top, rate=1.0):
    n = np.arange(1, top + 1)
    leaving = np.minimum(n, servers) * rate + np.maximum(n - servers, 0) / patience
    logs = np.append(0, np.cumsum(np.log(arrivals / leaving).astype(np.longdouble)))
    probabilities = np.exp(logs - logs.max())
    return (probabilities / probabilities.sum()).astype(float)


def assert_matches_birth_death(servers, arrivals, patience, capacity):
    model = centre(servers, arrivals, patience, capacity)
    most = max(arrivals - servers, 0) * patience
    top = capacity or int(servers + most + 12 * math.sqrt(arrivals * patience) + 200)
    probabilities, n = birth_death(servers, arrivals, patience, top), np.arange(top + 1)
    mean, queue = probabilities @ n, probabilities @ np.maximum(n - servers, 0)
    dropped, near = probabilities[-1] if capacity else 0.0, round(mean)
    expected = {
        "mean_number": mean,
        "mean_queue": queue,
        "number_variance": probabilities @ (n - mean) ** 2,
        "blocking": dropped,
        "abandonment": queue / patience / arrivals,
        "throughput": mean - queue,
        "idle_probability": probabilities[0],
        "wait_probability": probabilities[servers : capacity or None].sum() / (1 - dropped),
        f"number_equals({near})": probabilities[near],
        f"number_over({near})": probabilities[near + 1 :].sum(),
    }
    for measure, value in expected.items():
        found = answer(model, measure, method="erlang-a")
        if found.quality == "exact" or measure != "number_variance":
            assert found.quality == "exact", measure
            assert found.value == pytest.approx(value, rel=1e-7, abs=1e-10), measure


@pytest.mark.parametrize(
    ("servers", "arrivals", "patience", "capacity"),
    [
        (1, 2, 1, None),
        (1, 1, 1e6, None),
        (3, 1e-6, 2, None),
        (5000, 5000, 3, None),
        (5000, 4000, 0.01, None),
        (5000, 50000, 5, None),
        (200000, 201000, 2, None),
        (4, 9, 2, 4),
        (4, 9, 2, 5),
        (100, 300, 50, 3000),
    ],
)
def test_against_the_birth_death_chain(servers, arrivals, patience, capacity):
    assert_matches_birth_death(servers, arrivals, patience, capacity)


@settings(max_examples=20)
@given(st.integers(1, 300), st.floats(-2, 1), st.floats(-3, 2), st.none() | st.integers(0, 60))
def test_any_centre_against_the_birth_death_chain(servers, load, patience, buffer):
    capacity = None if buffer is None else servers + buffer
    assert_matches_birth_death(servers, servers * 10**load, 10**patience, capacity)


@pytest.mark.parametrize("expires", ["in_queue", "in_service", "unnoticed"])
def test_waits_and_responses_against_the_chain_of_one_caller(expires):
    servers, arrivals, patience, capacity, t = 3, 4.0, 2.0, 9, 0.8
    model = centre(servers, arrivals, patience, capacity, expires=expires)
    decay, places = 1 / patience, capacity - servers
    rate = 1 + decay * (expires == "in_service")
    probabilities = birth_death(servers, arrivals, patience, capacity, rate)
    # State 0 is in service, and state k is the kth place in the queue.
    start = np.append(probabilities[:servers].sum(), probabilities[servers:-1]) / (
        1 - probabilities[-1]
    )
    onward = servers * rate + decay * np.arange(places)
    moves = np.diag(onward, -1) - np.diag(np.append(rate, onward + decay))
    stay, later = np.linalg.inv(-moves), expm(moves * t)
    queue = np.linalg.inv(-moves[1:, 1:])
    starts_by_t = start[0] + start[1:] @ queue @ (np.eye(places) - later[1:, 1:])[:, 0] * onward[0]
    response, wait = start @ stay.sum(axis=1), start[1:] @ queue.sum(axis=1)
    in_time = (start @ stay)[0] * (1 / (1 + decay) if expires == "unnoticed" else 1)
    expected = {
        "mean_response": response,
        "response_sd": math.sqrt(2 * start @ stay @ stay.sum(axis=1) - response**2),
        "wait_sd": math.sqrt(2 * start[1:] @ queue @ queue.sum(axis=1) - wait**2),
        f"wait_within({t})": (1 - probabilities[-1]) * starts_by_t,
        f"response_within({t})": (1 - probabilities[-1])
        * (start @ stay @ (np.eye(places + 1) - later))[0],
        "success": (1 - probabilities[-1]) * in_time,
    }
    for measure, value in expected.items():
        assert exact(model, measure, method="erlang-a") == pytest.approx(value, rel=1e-7), measure
    slow = exact(model, "response_p90", method="erlang-a")
    assert (start @ expm(moves * slow)).sum() == pytest.approx(0.1, rel=1e-7)
    long = exact(model, "wait_p90", method="erlang-a")
    assert (start[1:] @ expm(moves[1:, 1:] * long)).sum() == pytest.approx(0.1, rel=1e-7)


def test_classes_of_unlike_patience_against_the_chain_of_their_order():
    rates, patience_rates, servers, buffer = (1.5, 2.0), (2.0, 0.0), 2, 4
    model = model_of(
        "stations: {desk: {servers: 2, capacity: 6, service: 1}}\n"
        "classes: {hasty: {arrivals: 1.5, patience: 0.5}, calm: {arrivals: 2}}"
    )
    queues = [q for length in range(buffer + 1) for q in itertools.product((0, 1), repeat=length)]
    states = [(busy, ()) for busy in range(servers)] + [(servers, q) for q in queues]
    moves = np.zeros((len(states), len(states)))
    for row, (busy, queue) in enumerate(states):
        changes = [((busy, queue[1:]) if queue else (busy - 1, ()), busy)]
        for kind, rate in enumerate(rates):
            changes.append(((busy + 1, ()) if busy < servers else (busy, (*queue, kind)), rate))
        changes += [
            ((busy, queue[:i] + queue[i + 1 :]), patience_rates[k]) for i, k in enumerate(queue)
        ]
        for state, rate in changes:
            if state in states:
                moves[row, states.index(state)] += rate
                moves[row, row] -= rate
    moves[:, 0] = 1
    probabilities = np.linalg.inv(moves)[0]
    for kind, name in enumerate(("hasty", "calm")):
        queue = probabilities @ [queue.count(kind) for _, queue in states]
        assert exact(model, "mean_queue", None, name, method="erlang-a") == pytest.approx(queue)
    full = probabilities @ [len(queue) == buffer for _, queue in states]
    assert exact(model, "blocking", method="erlang-a") == pytest.approx(full)


@pytest.mark.parametrize(("servers", "arrivals"), [(1, 0.5), (10, 12.0), (2000, 1990.0)])
def test_fixed_patience_against_its_closed_form(servers, arrivals):
    limit = 0.3
    model = centre(servers, arrivals, {"dist": "deterministic", "mean": limit})
    erlang_b = 1.0
    for count in range(1, servers):
        erlang_b = arrivals * erlang_b / (count + arrivals * erlang_b)
    growth = math.exp((arrivals - servers) * limit)
    within, beyond = (growth - 1) / (arrivals - servers), growth / servers
    total = 1 / erlang_b + arrivals * (within + beyond)
    found = answer(model, "abandonment")
    assert (found.quality, found.method) == ("exact", "mmc-patience")
    assert found.value == pytest.approx(arrivals * beyond / total, rel=1e-8)
    assert exact(model, f"wait_within({limit})") == pytest.approx(1 - found.value, rel=1e-8)


def test_equal_rates_of_service_and_patience_make_the_number_poisson():
    model = centre(1, 2, 1)
    assert exact(model, "mean_number") == pytest.approx(2)
    assert exact(model, "abandonment") == pytest.approx((1 + math.exp(-2)) / 2)


def test_infinite_servers_lose_tasks_only_in_service():
    model = centre("inf", 30, 3, expires="in_service")
    assert exact(model, "success") == pytest.approx(0.75)
    assert exact(model, "number_variance") == pytest.approx(22.5)
    assert exact(model, "wait_probability") == 0


def test_another_order_of_service_has_the_same_means_and_no_percentiles():
    in_turn, stacked = (centre(3, 4, 2, 9, order) for order in ("fcfs", "lcfs"))
    for measure in ("abandonment", "mean_wait", "mean_response", "throughput", "number_over(4)"):
        assert exact(stacked, measure) == pytest.approx(exact(in_turn, measure))
    for measure in ("wait_p90", "wait_within(1)", "response_within(1)", "wait_sd"):
        assert answer(stacked, measure, method="erlang-a").value is None


@pytest.mark.parametrize("calm", [2, 5])
def test_tasks_that_never_abandon_can_overload_the_station(calm):
    model = model_of(
        "stations: {desk: {servers: 2, service: 1}}\n"
        f"classes: {{hasty: {{arrivals: 1, patience: 0.5}}, calm: {{arrivals: {calm}}}}}"
    )
    assert exact(model, "mean_wait", None, "calm") == math.inf
    assert exact(model, "wait_p95", None, "calm") == math.inf
    assert exact(model, "throughput", None, "calm") == pytest.approx(2)
    assert exact(model, "abandonment", None, "hasty") == 1
    assert exact(model, "mean_wait", None, "hasty") == 0.5
    assert exact(model, "wait_within(100)") == 0
