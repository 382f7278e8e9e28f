import itertools
import math

import pytest
from pytest import approx
from scipy import stats

from tests.analytic.single_station.reference_chains import (
    fixed,
    mean_of,
    one_station,
    regrouped,
    stationary,
)
from tests.support import answer, exact

SKEWED = {"dist": "lognormal", "mean": 2, "cv": 1.5}


def test_infinite_servers_hold_a_poisson_number():
    model = one_station(
        {"arrivals": 3, "service": SKEWED}, {"arrivals": 1, "service": 4}, servers="inf"
    )
    assert answer(model, "mean_number").method == "infinite-server"
    assert exact(model, "number_equals(8)") == approx(stats.poisson.pmf(8, 10))
    assert exact(model, "number_over(30)", None, "a") == approx(
        stats.poisson.sf(30, 6), abs=0, rel=1e-9
    )
    assert exact(model, "response_p95", None, "b") == approx(4 * math.log(20))
    assert exact(model, "wait_p99") == 0
    vast = one_station({"arrivals": 1e9, "service": fixed(1)}, servers="inf")
    assert exact(vast, "number_over(1000000000)") == approx(stats.poisson.sf(1e9, 1e9))
    assert (exact(vast, "response_p50"), exact(vast, "response_sd")) == (1, 0)


def test_a_tail_with_no_mean_still_has_percentiles():
    model = one_station(
        {"arrivals": 1, "service": {"dist": "pareto", "shape": 0.1, "scale": 1}}, servers="inf"
    )
    assert exact(model, "mean_number") == math.inf
    assert exact(model, "response_p99.9") == approx(1e30)


@pytest.mark.parametrize(
    ("station", "rate_of"),
    [
        ({"servers": 3, "capacity": 3}, lambda n: 1),
        ({"servers": 2, "capacity": 5, "discipline": "ps"}, lambda n: min(1, 2 / n)),
    ],
)
def test_only_the_mean_matters_in_a_chain_of_phases(station, rate_of):
    erlang = {"dist": "erlang", "k": 2, "mean": 2}
    model = one_station(
        {"arrivals": 0.7, "service": erlang}, {"arrivals": 1.1, "service": 0.5}, **station
    )

    def moves(state):
        early, late, quick = state
        if sum(state) < station["capacity"]:
            yield from (((early + 1, late, quick), 0.7), ((early, late, quick + 1), 1.1))
        pace = rate_of(sum(state) or 1)
        yield (early - 1, late + 1, quick), early * pace
        yield (early, late - 1, quick), late * pace
        yield (early, late, quick - 1), 2 * quick * pace

    distribution = stationary((0, 0, 0), moves)
    assert exact(model, "blocking") == approx(regrouped(distribution, sum)[station["capacity"]])
    assert exact(model, "mean_number", None, "a") == approx(
        mean_of(distribution, lambda s: s[0] + s[1])
    )
    assert exact(model, "number_equals(1)", None, "b") == approx(
        mean_of(distribution, lambda s: s[2] == 1)
    )


@pytest.mark.parametrize("servers", [1, 4, 12, "inf"])
def test_several_populations_match_their_chain(servers):
    room = {} if servers == "inf" else {"capacity": servers}
    model = one_station(
        {"population": 5, "think": 3, "service": SKEWED},
        {"population": 1, "think": fixed(1), "service": 4},
        {"arrivals": 2, "service": fixed(1)},
        servers=servers,
        **room,
    )

    def offered(state):
        return (5 - state[0]) / 3, 1 - state[1], 2

    def moves(state):
        for i, step in itertools.product(range(3), (1, -1)):
            up = offered(state)[i] * (sum(state) < room.get("capacity", 30))
            rate = up if step == 1 else state[i] / (2, 4, 1)[i]
            yield tuple(n + step * (k == i) for k, n in enumerate(state)), rate

    distribution = stationary((0, 0, 0), moves)
    assert exact(model, "number_equals(1)") == approx(regrouped(distribution, sum)[1])
    for i, name in enumerate("abc"):
        rate = mean_of(distribution, lambda s, i=i: offered(s)[i])
        lost = mean_of(distribution, lambda s, i=i: offered(s)[i] * (sum(s) == servers))
        assert exact(model, "arrival_rate", None, name) == approx(rate)
        assert exact(model, "blocking", None, name) == approx(lost / rate)
        assert exact(model, "number_over(0)", None, name) == approx(
            mean_of(distribution, lambda s, i=i: s[i] > 0)
        )


def test_a_population_split_in_two_is_the_same_population():
    def finite_source(size):
        return {"population": size, "think": 1, "service": SKEWED}

    whole = one_station(finite_source(100_000), servers=2000, capacity=2000)
    split = one_station(finite_source(30_000), finite_source(70_000), servers=2000, capacity=2000)
    for name in ("blocking", "throughput", "number_variance"):
        assert exact(split, name) == approx(exact(whole, name), rel=1e-9)


def test_sources_that_stay_synchronized_get_no_formula():
    tasks = {"population": 3, "think": fixed(2), "service": fixed(1)}
    assert answer(one_station(tasks, capacity=1), "blocking", method="erlang-loss").value is None


def test_overloaded_sharing_finishes_more_of_the_short_tasks():
    model = one_station({"arrivals": 2, "service": fixed(1)}, discipline="ps")
    growth = 2 - exact(model, "throughput")
    assert growth == approx(2 * (1 - math.exp(-growth)))
    assert 1 < growth < 2
    assert (exact(model, "utilization"), exact(model, "mean_response")) == (1, math.inf)
