import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats

from qcli.analytic.selector import solve
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.mg1.priority_levels import solve_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.model.distributions import Deterministic
from tests.analytic.single_station.reference_chains import (
    DONE,
    Passage,
    fixed,
    mean_of,
    one_station,
    regrouped,
    stationary,
)
from tests.support import answer, exact, figure, model_of


def by_priority(*classes):
    """Each (rate, service) is a priority below the one before."""
    return [
        {"priority": rank, "arrivals": rate, "service": service}
        for rank, (rate, service) in enumerate(classes, 1)
    ]


def erlangs_sum(load, t):
    """P(wait <= t) in M/D/1, for a service time of 1."""
    with mpmath.workdps(40 + int(t)):
        ys = [(k, mpmath.mpf(load) * (k - mpmath.mpf(t))) for k in range(int(t) + 1)]
        return float((1 - load) * sum(y**k * mpmath.exp(-y) / mpmath.factorial(k) for k, y in ys))


@pytest.mark.parametrize("load", [0.3, 0.8, 0.99])
@pytest.mark.parametrize("t", [0.5, 0.9999, 1, 1.00001, 1.01, 2, 2.001, 3, 7.5, 60])
def test_fixed_service_is_exact_at_and_beside_its_kinks(load, t):
    model = one_station({"arrivals": load, "service": fixed(1)})
    for measure in (f"wait_within({t})", f"response_within({t + 1})"):
        assert exact(model, measure, method="mg1") == approx(erlangs_sum(load, t), abs=2e-8)


def test_a_percentile_may_be_the_fixed_service_time_itself():
    model = one_station({"arrivals": 1, "service": fixed(0.3)})
    assert exact(model, "response_p50", method="mg1") == 0.3
    assert exact(model, "response_within(0.3)", method="mg1") == approx(0.7)
    assert exact(model, "response_within(0.2999999)", method="mg1") == 0


def test_a_far_percentile_is_exact_only_while_the_error_allows():
    model = one_station({"arrivals": 0.5, "service": 1})
    for nines, qualities in ((4, {"exact"}), (10, {"approximate"}), (14, {None})):
        found = answer(model, f"response_p99.{'9' * (nines - 2)}", method="mg1")
        assert found.quality in qualities
        if found.quality:
            tolerance = 1e-6 if found.quality == "exact" else 1e-2
            assert found.value == approx(2 * nines * math.log(10), rel=tolerance)


def test_a_heavy_tail_has_percentiles_but_no_mean_wait():
    model = one_station({"arrivals": 0.2, "service": {"dist": "pareto", "shape": 1.5, "scale": 1}})
    assert exact(model, "mean_wait") == exact(model, "number_variance") == math.inf
    # Far out, one long service is the only cause: P(wait > t) is 1 / sqrt(t).
    assert exact(model, "wait_p99.9") == approx(1e6, rel=1e-3)


def test_a_distribution_with_most_of_its_mass_next_to_zero_is_no_trouble():
    tasks = {"arrivals": 1e-3, "service": {"mean": 1, "cv": 1000}}
    assert exact(one_station(tasks), "response_p50") == 0
    stack = one_station(tasks, discipline="lcfs", preemption="resample")
    assert exact(stack, "utilization") == approx(math.expm1(1e-6 * math.log1p(1e3)))


def test_lognormal_waits_solve_the_renewal_equation():
    model = one_station({"arrivals": 0.7, "service": {"dist": "lognormal", "mean": 1, "cv": 1}})
    distribution = stats.lognorm(math.sqrt(math.log(2)), scale=2**-0.5)

    def by_trapezoids(steps):
        kernel = 0.7 * distribution.sf(np.linspace(0, 3, steps + 1)) * 3 / steps
        within = np.full(steps + 1, 0.3)
        for n in range(1, steps + 1):
            past = kernel[n:0:-1] @ within[:n] - kernel[n] * within[0] / 2
            within[n] = (0.3 + past) / (1 - kernel[0] / 2)
        return within[-1]

    expected = (4 * by_trapezoids(2000) - by_trapezoids(1000)) / 3
    assert exact(model, "wait_within(3)") == approx(expected, abs=1e-10)


def priority_chain(rates, means, preemptive, most):
    """States are (the level in service, the count of each level)."""

    def moves(state):
        serving, counts = state
        for level, rate in enumerate(rates):
            more = tuple(n + (k == level) for k, n in enumerate(counts))
            starts = serving is None or (preemptive and level < serving)
            yield (level if starts else serving, more), rate * (sum(counts) < most)
        if serving is not None:
            fewer = tuple(n - (k == serving) for k, n in enumerate(counts))
            yield (next((k for k, n in enumerate(fewer) if n), None), fewer), 1 / means[serving]

    return stationary((None, (0,) * len(rates)), moves)


@pytest.mark.parametrize("preemption", ["none", "resume"])
@pytest.mark.parametrize(
    ("rates", "means", "most"),
    [((0.1, 0.4), (2, 0.2), 70), ((0.05, 0.1, 0.04), (1, 0.5, 2), 16)],
)
def test_numbers_under_priorities_match_the_chain(rates, means, most, preemption):
    model = one_station(*by_priority(*zip(rates, means, strict=True)), preemption=preemption)
    distribution = priority_chain(rates, means, preemption == "resume", most)
    for level, name in [(None, None), *enumerate("abc"[: len(rates)])]:
        counts = regrouped(distribution, lambda s, k=level: sum(s[1]) if k is None else s[1][k])
        mean = mean_of(counts, lambda n: n)
        expected = {
            "mean_number": mean,
            "number_variance": mean_of(counts, lambda n: n * n) - mean**2,
            "number_equals(0)": counts[0],
            "number_equals(3)": counts[3],
            "number_over(1)": 1 - counts[0] - counts[1],
        }
        found = {m: exact(model, m, None, name, method="mg1-priority") for m in expected}
        assert found == approx(expected, rel=1e-6)


@pytest.mark.parametrize("preemption", ["none", "resume"])
def test_the_lower_response_matches_the_chain_of_one_task(preemption):
    model = one_station(*by_priority((0.2, 1), (0.1, 2)), preemption=preemption)
    distribution = priority_chain((0.2, 0.1), (1, 2), preemption == "resume", 28)

    def moves(state):
        serving, (high, low) = state  # the task is the last of `low`
        yield (0 if preemption == "resume" else serving, (high + 1, low)), 0.2 * (high < 28)
        if serving == 0:
            yield (int(high == 1), (high - 1, low)), 1
        else:
            yield (int(high == 0), (high, low - 1)) if low > 1 else DONE, 0.5

    starts = regrouped(
        distribution, lambda s: (1 if s[0] is None else s[0], (s[1][0], s[1][1] + 1))
    )
    passage = Passage(starts, moves)
    assert exact(model, "response_sd", None, "b") == approx(passage.sd)
    assert passage.tail(exact(model, "response_p95", None, "b")) == approx(0.05)


@pytest.mark.parametrize(
    ("load", "high", "t"), [(0.5, 0.1, 16.89), (0.95, 0.855, 140), (0.7, 0.49, 5)]
)
def test_the_lower_wait_matches_its_real_integral(load, high, t):
    """Nee (1965), equation 11."""
    decay = (load - high) * (1 - load) / load

    def integrand(angle):
        rate = 1 + high - 2 * math.sqrt(high) * math.cos(angle)
        return 4 * high * math.sin(angle) ** 2 * math.exp(-rate * t) / (rate * (rate - decay))

    tail = max(load**2 - high, 0) / (load - high) * math.exp(-decay * t)
    tail += (1 - load) / math.tau * integrate.quad(integrand, 0, math.pi, epsabs=1e-12)[0]
    model = one_station(*by_priority((high, 1), (load - high, 1)))
    assert exact(model, f"wait_within({t})", None, "b") == approx(1 - tail, abs=1e-9)


@pytest.mark.parametrize("t", [1, 2.999, 3, 3.5, 40])
def test_fixed_preemptions_give_borels_staircase(t):
    model = one_station(
        {"arrivals": 0.8, "service": fixed(1)}, discipline="lcfs", preemption="resume"
    )
    within = sum(stats.poisson.pmf(n - 1, 0.8 * n) / n for n in range(1, int(t) + 1))
    assert exact(model, f"response_within({t})") == approx(within, abs=1e-9)
    assert exact(model, f"wait_within({t - 1})") == approx(within, abs=1e-9)


def test_preemption_with_fixed_service_is_exact_at_its_jumps():
    model = one_station(*by_priority((0.2, fixed(2)), (0.05, fixed(5))), preemption="resume")
    at_once = 1 - 0.4 - 0.25
    assert exact(model, "response_within(5)", None, "b") == approx(at_once / math.e, abs=1e-7)
    below, at = (exact(model, f"response_within({t})", None, "b") for t in (6.99, 7))
    assert 0 < at - below - at_once * 0.2 * 5 * math.exp(-1.4) < 0.002


SERVICES = st.sampled_from(
    [
        1,
        {"mean": 0.7, "cv": 0.4},
        {"dist": "hyperexponential", "mean": 1.2, "cv": 1.5},
        {"dist": "weibull", "mean": 0.5, "cv": 0.6},
        {"dist": "normal", "mean": 1, "sd": 0.4},
    ]
)


@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.floats(0.05, 0.2), SERVICES, st.integers(1, 3)), min_size=1, max_size=3),
    st.sampled_from(["fcfs", "lcfs"]),
    st.sampled_from(["none", "resume"]),
)
def test_inverted_tails_add_up_to_the_moments(classes, discipline, preemption):
    tasks = [{"arrivals": r, "service": s, "priority": p} for r, s, p in classes]
    if (discipline, preemption) == ("lcfs", "resume"):
        tasks[0]["priority"] = 1  # below the top level only the mean is known
    streams, _ = solve_levels(
        StationModel.of(one_station(*tasks, discipline=discipline, preemption=preemption))
    )
    stream = streams[0]
    logs = np.arange(-9, 8, 0.1)
    for of in ("wait", "response"):
        tail = getattr(stream, f"{of}_tail")
        tails = np.array([tail(t) for t in np.exp(logs)])
        mean = 0.1 * tails @ np.exp(logs) + tail(0.0) * math.exp(-9.05)
        assert mean == approx(getattr(stream, f"mean_{of}")(), rel=1e-4)
        variance = 0.2 * tails @ np.exp(2 * logs) - mean**2
        assert variance == approx(getattr(stream, f"{of}_variance")(), rel=1e-3)


@given(
    st.lists(st.tuples(st.floats(0.01, 0.15), SERVICES, st.integers(1, 4)), min_size=1, max_size=5),
    st.sampled_from(["fcfs", "lcfs", "random"]),
)
def test_priorities_only_move_waits_from_one_class_to_another(classes, discipline):
    """Kleinrock's conservation law."""
    tasks = [{"arrivals": r, "service": s, "priority": p} for r, s, p in classes]
    model, plain = (
        one_station(*tasks, discipline=discipline),
        one_station(*tasks, priorities="ignore"),
    )
    weighted = sum(
        exact(model, "offered_load", None, c.name) * exact(model, "mean_wait", None, c.name)
        for c in model.classes
    )
    assert weighted == approx(exact(plain, "offered_load") * exact(plain, "mean_wait"), rel=1e-9)


def test_overload_is_resolved_level_by_level():
    classes = by_priority((0.1, 3), (0.2, fixed(5)), (0.1, 20))
    model, preempting = one_station(*classes), one_station(*classes, preemption="resume")
    assert exact(model, "mean_wait", None, "a") == approx((0.9 + 0.14 * 12.5) / 0.7)
    assert exact(preempting, "mean_wait", None, "a") == approx(0.9 / 0.7)
    assert [exact(model, "throughput", None, name) for name in "abc"] == approx([0.1, 0.14, 0])
    assert exact(model, "wait_p5", None, "b") == exact(model, "wait_p50") == math.inf
    assert exact(model, "wait_p25") == math.inf  # exactly the share that gets through
    assert exact(model, "wait_p20") == approx(exact(model, "wait_p80", None, "a"))
    assert exact(model, "wait_within(0)", None, "a") == 0


def test_an_overloaded_lcfs_queue_does_not_claim_that_nobody_is_served_soon():
    model = one_station({"arrivals": 2, "service": fixed(1)}, discipline="lcfs")
    assert exact(model, "wait_p95") == math.inf
    assert answer(model, "wait_p10").value is answer(model, "wait_within(5)").value is None


def test_thousands_of_levels_get_their_means_and_a_class_its_percentiles():
    count = 2000
    classes = {f"c{k}": {"priority": k + 1, "arrivals": 0.9 / count} for k in range(count)}
    model = model_of({"stations": {"desk": {"service": 1}}, "classes": classes})
    means = solve(model, [figure(model, "mean_wait", None, name) for name in classes])
    assert np.mean([found.value for found in means.values()]) == approx(9)
    two = one_station(*by_priority((0.9 - 0.9 / count, 1), (0.9 / count, 1)))
    assert exact(model, "wait_p95", None, "c1999") == approx(exact(two, "wait_p95", None, "b"))


def test_too_much_inversion_is_declined_with_advice(monkeypatch):
    monkeypatch.setattr("qcli.analytic.single_station.budget._MICROSECONDS", 1000)
    classes = {f"c{k}": {"priority": k + 1, "arrivals": 0.01, "service": 1} for k in range(40)}
    assert "--class" in answer(model_of({"classes": classes}), "wait_p95").note


class TestShortestFirst:
    def test_two_lengths_are_two_priorities(self):
        lengths = {"dist": "empirical", "values": [1, 4], "weights": [3, 1]}
        for rate in (0.4, 0.8):
            model = one_station({"arrivals": rate, "service": lengths}, discipline="sjf")
            levels = one_station(*by_priority((0.75 * rate, fixed(1)), (0.25 * rate, fixed(4))))
            for name in ("mean_wait", "throughput", "utilization"):
                assert exact(model, name) == approx(exact(levels, name))

    @pytest.mark.parametrize("preemption", ["none", "resume"])
    @pytest.mark.parametrize("rate", [0.1, 0.3])
    def test_a_short_class_goes_first_even_under_overload(self, rate, preemption):
        short, long = ({"arrivals": r, "service": fixed(s)} for r, s in ((0.2, 1), (rate, 4)))
        model = one_station(short, long, discipline="sjf", preemption=preemption)
        levels = one_station(short | {"priority": 1}, long | {"priority": 2})
        for name in "ab":
            assert exact(model, "mean_wait", None, name) == approx(
                exact(levels, "mean_wait", None, name)
            )

    def test_exponential_service_matches_the_integral(self):
        def wait(x):
            return math.exp(-x) * 0.99 / (1 - 0.99 * stats.gamma.cdf(x, 2)) ** 2

        model = one_station({"arrivals": 0.99, "service": 1}, discipline="sjf")
        assert exact(model, "mean_wait") == approx(integrate.quad(wait, 0, 60)[0], rel=1e-8)

    def test_overload_serves_all_that_is_short_enough(self):
        model = one_station({"arrivals": 2, "service": 1}, discipline="sjf")
        assert exact(model, "throughput") == approx(2 * stats.expon.cdf(stats.gamma.ppf(0.5, 2)))


class TestRepeats:
    @pytest.mark.parametrize("means", [(1, 2), (0.5, 1, 1.5)])
    def test_resampling_matches_a_chain_of_phases(self, means):
        rates, most = [0.06] * len(means), {2: 40, 3: 17}[len(means)]
        services = [{"dist": "erlang", "k": 2, "mean": mean} for mean in means]
        model = one_station(*by_priority(*zip(rates, services, strict=True)), preemption="resample")

        def moves(state):
            phase, counts = state
            serving = next((k for k, n in enumerate(counts) if n), len(counts))
            for level, rate in enumerate(rates):
                more = tuple(n + (k == level) for k, n in enumerate(counts))
                yield (0 if level < serving else phase, more), rate * (sum(counts) < most)
            if any(counts):
                fewer = tuple(n - (k == serving) for k, n in enumerate(counts))
                yield (0, fewer) if phase else (1, counts), 2 / means[serving]

        distribution = stationary((0, (0,) * len(means)), moves)
        assert exact(model, "utilization") == approx(mean_of(distribution, lambda s: any(s[1])))
        for level, name in enumerate("abc"[: len(means)]):
            present = mean_of(distribution, lambda s, k=level: s[1][k])
            assert exact(model, "mean_number", None, name) == approx(present)

    @pytest.mark.parametrize(("discipline", "name"), [("fcfs", "c"), ("lcfs", "a")])
    def test_a_fixed_time_is_the_same_when_drawn_again(self, discipline, name):
        classes = by_priority((0.1, fixed(1)), (0.05, fixed(2)), (0.02, fixed(3)))
        same, fresh = (
            exact(
                one_station(*classes, preemption=kind, discipline=discipline),
                "mean_wait",
                None,
                name,
            )
            for kind in ("restart", "resample")
        )
        assert same == approx(fresh)

    def test_lost_work_overloads_a_light_load(self):
        model = one_station(*by_priority((0.5, 0.2), (0.05, fixed(5))), preemption="restart")
        assert exact(model, "offered_load") == approx(0.35)
        assert exact(model, "mean_wait", None, "b") == math.inf
        assert exact(model, "throughput", None, "b") == approx(0.9 * 0.5 / math.expm1(2.5))
        assert exact(model, "wait_p95", None, "a") == approx(math.log(2) / 4.5)

    def test_restarts_can_have_no_mean_or_no_variance(self):
        def low(service):
            return one_station(*by_priority((0.6, 0.1), (0.01, service)), preemption="restart")

        assert exact(low(1), "mean_wait", None, "b") == math.inf
        assert exact(low(1), "utilization") == approx(0.06 + 0.01 / 0.4)
        skewed = low({"dist": "lognormal", "mean": 0.1, "cv": 0.5})
        assert (exact(skewed, "throughput", None, "b"), exact(skewed, "utilization")) == (0, 1)


@pytest.mark.parametrize("unit", [1 / 60, 1, 60, 60_000])
def test_the_busy_period_transform_converges_at_high_frequencies(unit):
    rate = 0.3 / unit
    s = (0.5 + 1j * np.linspace(0, 1e5, 20_001)) / unit
    exponent = PoissonTraffic([(rate, Deterministic(unit))]).busy_period_exponent(s)
    # The busy period of M/D/1 has the Borel distribution.
    n = np.arange(1, 60)
    borel = stats.poisson.pmf(n - 1, 0.3 * n) / n
    assert exponent / rate == approx(1 - np.exp(-np.outer(s, n * unit)) @ borel, abs=1e-9)
