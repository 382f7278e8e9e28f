"""Exponential servers of unequal speed."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.analytic.network import brute_force
from tests.support import assert_simulator_agrees, exact, model_of

GROUPS = st.lists(
    st.tuples(st.integers(1, 2), st.sampled_from([0.25, 1, 3])), min_size=2, max_size=3
)


def channels(groups, pick, arrivals):
    servers = [{"count": count, "speed": speed} for count, speed in groups]
    station = {"servers": servers, "pick": pick, "service": 1}
    return model_of({"stations": {"a": station}, "classes": {"x": {"arrivals": arrivals}}})


@settings(max_examples=25)
@given(GROUPS, st.sampled_from(["first", "random"]), st.sampled_from([0.1, 0.7]))
def test_against_the_chain_of_single_servers(groups, pick, load):
    speeds = [speed for count, speed in groups for _ in range(count)]
    rate = load * sum(speeds)

    def moves(state):
        busy, waiting = state
        free = [server for server in range(len(speeds)) if server not in busy]
        taken = free[:1] if pick == "first" else free
        yield from ((rate / len(taken), (busy | {server}, 0)) for server in taken)
        yield rate * (not free and waiting < 80), (busy, waiting + 1)
        for server in busy:
            yield speeds[server], (busy, waiting - 1) if waiting else (busy - {server}, 0)

    probabilities, model = (
        brute_force.steady_state((frozenset(), 0), moves),
        channels(groups, pick, rate),
    )
    first = set(range(groups[0][0]))
    checks = {
        ("mean_number", "a"): lambda state: len(state[0]) + state[1],
        ("mean_queue", "a"): lambda state: state[1],
        ("number_equals(1)", "a"): lambda state: len(state[0]) == 1,
        ("utilization", "a"): lambda state: len(state[0]) / len(speeds),
        ("utilization", "a/1"): lambda state: len(state[0] & first) / len(first),
    }
    for asked, of in checks.items():
        found = exact(model, *asked, method="unequal-channels")
        assert found == pytest.approx(brute_force.mean(probabilities, of), rel=1e-8), asked


@pytest.mark.parametrize("pick", ["first", "random"])
def test_large_groups_of_one_speed_are_an_mmc(pick):
    pooled = model_of(
        {"stations": {"a": {"servers": 200}}, "classes": {"x": {"arrivals": 185, "service": 1}}}
    )
    found = exact(
        channels([(120, 1), (80, 1)], pick, 185), "response_p95", method="unequal-channels"
    )
    assert found == pytest.approx(exact(pooled, "response_p95"), rel=1e-7)


@pytest.mark.parametrize("arrivals", [1, 2])
def test_overload(arrivals):
    model = channels([(1, 0.75), (1, 0.25)], "first", arrivals)
    assert exact(model, "mean_wait") == math.inf
    assert exact(model, "utilization", "a/2") == exact(model, "throughput") == 1


def test_distributions_agree_with_the_simulator():
    model = channels([(1, 2), (2, 0.5)], "first", 2)
    assert_simulator_agrees(
        model, ["response_p90", "response_sd", "wait_p90", "utilization"], tasks=300_000
    )
