"""Decisions that rest on simulation, held against the exact figures that are kept from them."""

import pytest

import qcli
from qcli.analytic import selector
from qcli.decide.core import evidence
from qcli.decide.core.constraints import constraints_of
from qcli.decide.core.sequential_test import SequentialTest
from qcli.measures.query import Answer
from qcli.simulation import estimate
from tests.support import answer, model_of, run_cli

ONE_THREAD = qcli.Settings(jobs=1, time_limit=300)
WAIT = 0.6**2 / (1 - 0.6**2)  # of M/M/2 at 60%


def desk(*standards, arrivals=1.2, service=1):
    return {
        "stations": {"desk": {"servers": 2}},
        "classes": {"tasks": {"arrivals": arrivals, "service": service}},
        "standards": list(standards),
    }


@pytest.fixture
def no_theory(monkeypatch):
    def solve(model, queries, **options):
        return dict.fromkeys(queries, Answer(None, note="withheld"))

    monkeypatch.setattr(evidence, "solve", solve)


def test_an_approximation_never_decides():
    source = desk(arrivals=0.8, service={"dist": "lognormal", "mean": 1, "cv": 1.5})
    source["stations"]["desk"]["servers"] = 3
    source["standards"] = [{"measure": "mean_wait", "max": 10}]
    assert answer(model_of(source), "mean_wait").quality == "approximate"
    result = qcli.check(source, remedies=False, settings=qcli.Settings(jobs=1, time_limit=1))
    assert result.results[0].quality == "simulated"


def test_verdicts_ranges_and_remedies_agree_with_theory(no_theory, monkeypatch):
    source = desk({"measure": "mean_wait", "max": 1 / 3})
    result = qcli.check(source, settings=ONE_THREAD)
    (row,), (scenario,) = result.results, result.scenarios
    assert (row.quality, row.verdict, result.run.stopped_by) == ("simulated", "fail", "verdict")
    assert 1 / 3 < row.low <= WAIT <= row.high
    assert scenario.range_quality == "simulated"
    assert scenario.range_error < 0.02
    assert scenario.max_load == pytest.approx(0.5 / 0.6, rel=2 * scenario.range_error + 0.002)
    assert [remedy.quality for remedy in result.remedies] == ["simulated"] * 3
    monkeypatch.setattr(evidence, "solve", selector.solve)
    for remedy in result.remedies:
        assert qcli.check(qcli.load(source, set=remedy.set)).verdict == "compatible"


def test_size_agrees_with_theory(no_theory):
    source = desk({"measure": "wait_within(0.1)", "min": 0.85}, arrivals=3.99)
    first = qcli.size(source, settings=ONE_THREAD)
    assert first.best == {"stations.desk.servers": 7}  # Erlang C gives 90% with 7, 77% with 6
    assert first.short[0].results[0].verdict == "fail"


def test_the_same_seed_gives_the_same_output_on_any_number_of_threads(no_theory):
    source = desk({"measure": "mean_wait", "max": 0.1})
    one, two = (qcli.size(source, settings=qcli.Settings(jobs=n, time_limit=300)) for n in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_a_standard_on_the_true_value_is_undecided_at_the_time_limit(no_theory):
    standards = f"standards=[{{measure: mean_wait, max: {WAIT}}}]"
    model = ("M/M/2", "--arrivals", "1.2", "--service", "1", "--set", standards)
    flags = ("--time-limit", "0.5s", "--confidence", "99.99%", "--jobs", "1", "--format", "json")
    done = run_cli("standards-check", *model, *flags)
    assert (done.code, done.json["verdict"]) == (3, "undecided")
    assert done.json["run"]["stopped_by"] == "time_limit"


def test_the_looks_together_spend_no_more_than_the_risk():
    (constraint,) = constraints_of(model_of(desk({"measure": "mean_wait", "max": 1})))
    test, spent = SequentialTest([[constraint]], risk=0.05), []

    def intervals(confidence):
        spent.append(1 - confidence)
        return {constraint.query: Answer(1.0, "simulated", low=0.9, high=1.1)}

    assert not any(test.is_decided(intervals) for _ in range(1000))
    assert 0.049 < sum(spent) <= 0.05


def test_ctrl_c_keeps_what_is_known(no_theory, monkeypatch):
    real, runs = estimate.estimate, []

    def interrupted_later(*arguments, **options):
        if runs:
            raise KeyboardInterrupt
        runs.append(real(*arguments, **options))
        return runs[0]

    monkeypatch.setattr(estimate, "estimate", interrupted_later)
    standards = "standards=[{measure: mean_wait, max: 0.1}]"
    model = ("M/M/2", "--arrivals", "1.2", "--service", "1", "--set", standards)
    done = run_cli("standards-check", *model, "--jobs", "1")
    assert done.code == 130
    assert "FAIL" in done.out
    assert "Ctrl-C" in done.err


def test_a_deadlock_leaves_one_scenario_undecided_and_the_others_judged():
    full = {"capacity": 1, "when_full": "block", "service": 1}
    source = {
        "stations": {"a": full | {"next": {"b": 1}}, "b": full},
        "classes": {"tasks": {"arrivals": 0.5}},
        "standards": [{"measure": "mean_response", "max": 100}],
        "scenarios": {"loop": {"set": {"stations.b.next": {"a": 0.5}}}},
    }
    result = qcli.check(source, settings=ONE_THREAD)
    assert [each.verdict for each in result.scenarios] == ["compatible", "undecided"]
    assert "deadlock" in result.results[1].note.lower()
