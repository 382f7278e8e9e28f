"""The index, the chain and the optimum, each against a plain computation from its definition."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from qcli.errors import InputError
from qcli.policy.rule import Action, rule_for
from tests.support import answer, exact, model_of


def under(discipline, classes, **station):
    return model_of(
        {"stations": {"desk": {"discipline": discipline, **station}}, "classes": classes}
    )


def fixed(time):
    return {"dist": "deterministic", "mean": time}


RATES, DECAYS, REWARDS = (0.8, 1.5), (1.0, 0.5), (3.0, 1.0)
GAMMA = {"mean": 1, "cv": 2}


def two_classes(**more):
    keys = zip("ab", RATES, DECAYS, REWARDS, strict=True)
    return {n: {"arrivals": a, "patience": 1 / d, "reward": r, **more} for n, a, d, r in keys}


def index_by_quadrature(expires, completion, others, allot):
    """Of a task of class b with gamma service."""
    distribution = stats.gamma(0.25, scale=4)

    def held(s):
        s += DECAYS[1] * (expires == "in_service")
        tail = distribution.sf if completion == "noticed" else np.ones_like
        return integrate.fixed_quad(
            lambda u: 4 * u**3 * np.exp(-s * u**4) * tail(u**4), 0, allot**0.25, n=60
        )[0]

    decay = DECAYS[1] * (expires != "in_queue")
    gain = (1 + 4 * decay) ** -0.25 * stats.gamma.cdf(allot, 0.25, scale=4 / (1 + 4 * decay))
    terms = zip(REWARDS, others, DECAYS, RATES, strict=True)
    return gain / (1 + sum(r * (m * d * held(d) + a * (held(0) - held(d))) for r, m, d, a in terms))


@pytest.mark.parametrize("completion", ["noticed", "unnoticed"])
@pytest.mark.parametrize("expires", ["in_queue", "in_service", "unnoticed"])
def test_the_cut_off_has_the_highest_index(expires, completion):
    classes = two_classes(service=GAMMA, expires=expires, completion=completion)
    action = rule_for(under("smart_fcfs", classes)).choose((2, 4), oldest=1)
    rivals = [action.allot * 0.999, action.allot * 1.001, *np.geomspace(1e-3, 30, 9)]
    index = [index_by_quadrature(expires, completion, (2, 3), t) for t in (action.allot, *rivals)]
    assert action.task_class == 1
    assert index[0] > max(index[1:])


@given(
    st.sampled_from(["smart_fcfs", "myopic", "optimal"]),
    st.tuples(*[st.integers(0, 3) | st.integers(0, 10**9)] * 2).filter(any),
)
def test_any_counts_get_an_action_that_can_be_taken(discipline, waiting):
    rule = rule_for(under(discipline, two_classes(service=1, completion="unnoticed")))
    action = rule.choose(waiting, int(np.argmax(waiting)))
    assert waiting[action.task_class] > 0
    assert 0 < action.allot < math.inf


@pytest.mark.parametrize("discipline", ["myopic", "optimal"])
def test_what_the_file_fixes_is_kept(discipline):
    classes = two_classes(service=GAMMA)
    classes["a"] |= {"allot": 0.123}
    classes["b"] |= {"allot": "never"}
    rule = rule_for(under(discipline, classes))
    assert rule.choose((5, 0), 0) == Action(0, 0, 0.123)
    assert rule.choose((0, 5), 1) == Action(1, 0, math.inf)


def test_a_fixed_service_is_never_cut_short_at_any_speed():
    model = under("myopic", two_classes(service=fixed(0.7), completion="unnoticed"), speed=3)
    assert 0.7 / 3 <= rule_for(model).choose((0, 50), 1).allot < 0.7 / 3 + 1e-9


def test_ties_go_to_the_first_class():
    twin = {"arrivals": 1, "patience": 1, "service": fixed(1)}
    assert rule_for(under("myopic", {"a": twin, "b": twin})).choose((2, 2), 1).task_class == 0


def best_rate_by_value_iteration(options, top=15):
    """`options` holds (class, time, success); every service takes just that time."""

    def moves(kind, time):
        stays, counts = math.exp(-DECAYS[kind] * time), np.arange(top)
        newcomers = stats.poisson.pmf(counts, RATES[kind] * (1 - stays) / DECAYS[kind])
        rows = np.array([np.convolve(stats.binom.pmf(counts, n, stays), newcomers) for n in counts])
        return rows[:, :top] / rows[:, :top].sum(axis=1, keepdims=True)

    matrices = [(moves(0, time), moves(1, time)) for _, time, _ in options]
    values = np.zeros((top, top))
    for _ in range(5000):
        rates = np.full((top, top), -np.inf)
        for (kind, time, success), (first, second) in zip(options, matrices, strict=True):
            ahead = np.roll(first @ values @ second.T, 1, axis=kind)
            worth = (
                REWARDS[kind] * success * math.exp(-DECAYS[kind] * time) + ahead - values
            ) / time
            np.moveaxis(worth, kind, 0)[0] = -np.inf
            rates = np.maximum(rates, worth)
        rates[0, 0] = RATES[0] * values[1, 0] + RATES[1] * values[0, 1]
        if np.ptp(rates) < 1e-10:
            return rates.mean()
        values += 0.1 * (rates - rates[0, 0])
    raise AssertionError("value iteration did not settle")


def test_the_optimum_against_value_iteration():
    options = [(0, 0.6, 1.0), (0, 0.2, 0.55), (1, 0.9, 0.9), (1, 0.3, 0.45)]
    classes = two_classes(expires="unnoticed")
    for kind, time, success in options:
        option = {"name": f"in {time}", "service": fixed(time), "success": success}
        classes["ab"[kind]].setdefault("options", []).append(option)
    best = exact(under("optimal", classes), "reward_share", method="policy-mdp")
    assert best == pytest.approx(
        best_rate_by_value_iteration(options) / np.dot(RATES, REWARDS), rel=1e-7
    )
    assert exact(under("myopic", classes), "reward_share") < best - 1e-4


def test_three_priorities_against_the_chain_in_continuous_time():
    from scipy.sparse import dok_array
    from scipy.sparse.linalg import spsolve

    rates, patience_rates, services, top = (0.5, 0.4, 0.6), (2.0, 1.5, 3.0), (1.0, 0.5, 2.0), 9
    counts = list(itertools.product(range(top), repeat=3))
    states = [(None, counts[0]), *itertools.product(range(3), counts)]
    number = {state: index for index, state in enumerate(states)}

    def changed(waiting, kind, by):
        return tuple(n + by * (k == kind) for k, n in enumerate(waiting))

    flows = dok_array((len(states), len(states)))
    for (serving, waiting), here in number.items():
        moves = [((k, waiting), rates[k]) for k in range(3)]
        if serving is not None:
            moves = [((serving, changed(waiting, k, 1)), rates[k]) for k in range(3)]
            moves += [
                ((serving, changed(waiting, k, -1)), patience_rates[k] * waiting[k])
                for k in range(3)
            ]
            first = next((k for k in range(3) if waiting[k]), None)
            moves.append(((first, changed(waiting, first, -1)), 1 / services[serving]))
        moves = [(number[state], rate) for state, rate in moves if state in number]
        flows[here, here] = -sum(rate for _, rate in moves)
        for there, rate in moves:
            flows[there, here] += rate
    flows = flows.tocsc()
    probabilities = np.append(1.0, spsolve(flows[1:, 1:], -flows[1:, [0]].toarray()))
    probabilities /= probabilities.sum()
    classes = {
        name: {
            "arrivals": rates[k],
            "patience": 1 / patience_rates[k],
            "service": services[k],
            "priority": k + 1,
        }
        for k, name in enumerate("abc")
    }
    model = under("fcfs", classes)
    for k, name in enumerate("abc"):
        present = np.array([waiting[k] + (serving == k) for serving, waiting in states])
        for measure, is_time_average in (("mean_number", present), ("number_over(1)", present > 1)):
            found = exact(model, measure, None, name, method="policy-chain")
            assert found == pytest.approx(probabilities @ is_time_average, rel=1e-6)


@pytest.mark.parametrize(("count", "arrivals"), [(1, 5000), (12, 1)])
def test_a_model_that_is_too_large_is_refused_with_the_reason(count, arrivals):
    classes = {f"c{k}": {"arrivals": arrivals, "service": 1, "patience": 1} for k in range(count)}
    with pytest.raises(InputError, match=r"too large.*discipline: myopic"):
        rule_for(under("optimal", classes))
    assert "too large" in answer(under("myopic", classes), "success").note
    assert rule_for(under("myopic", classes)).choose((1,) * count, 0).task_class == 0
