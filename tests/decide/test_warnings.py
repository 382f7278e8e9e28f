"""What `size` and `standards-check` say beside an answer, and how they treat signed values."""

import shlex
import signal
import sys
import time
from dataclasses import replace

import pytest

import qcli
from qcli.decide.core import evaluator, evidence, point_evaluator
from qcli.decide.core.overrides import as_flags
from qcli.decide.search.factor import FeasibleInterval
from qcli.measures.query import Answer
from qcli.render.pages.standards_check import check_blocks
from qcli.simulation import estimate
from tests.support import run_cli

ONE_THREAD = qcli.Settings(jobs=1, time_limit=300)
SERVERS, CAPACITY = "stations.desk.servers", "stations.desk.capacity"


def calls(scenario=None, servers=14):
    """Erlang C at 10 erlangs: 14 servers give 88.8% and 13 give 79.6%."""
    return {
        "stations": {"desk": {"servers": servers}},
        "classes": {"calls": {"arrivals": "200/h", "service": "3 min"}},
        "standards": [{"measure": "wait_within(20 s)", "min": "80%"}],
        "scenarios": scenario and {"other": scenario},
    }


def urgent_and_routine(routine, standard, **station):
    return {
        "stations": {"desk": {"preemption": "resume", **station}},
        "classes": {
            "urgent": {"priority": 1, "arrivals": 0.2, "service": 1},
            "routine": {"priority": 2, "arrivals": routine, "service": 1},
        },
        "standards": [standard],
    }


URGENT_WAIT = {"measure": "mean_wait", "class": "urgent", "max": 1}


def test_a_range_says_where_a_class_without_a_standard_overloads(tmp_path):
    path = tmp_path / "model.json"
    path.write_text(str(urgent_and_routine(0.3, URGENT_WAIT)))
    text = " ".join(run_cli("standards-check", path).out.split())
    assert "The standards still hold with up to 150% more arrivals" in text
    assert 'At a load of 2, "desk" is already overloaded' in text
    assert "At a pace" not in text  # that range ends at 0.558, and the desk saturates at 0.5


def test_a_very_uncertain_end_of_a_range_is_shown_by_its_interval():
    result = qcli.check(urgent_and_routine(0.1, URGENT_WAIT))
    ranges = result.scenarios[0].feasible_range.ranges
    low, high = ranges["load"].nearest
    ranges["load"].intervals[0] = FeasibleInterval(
        low, high._replace(error=1.5, confidence_interval=(2.5, 4.0))
    )
    assert "(the limit is at a load between 2.5 and 4)," in str(list(check_blocks(result)))


def test_a_range_that_ends_before_any_overload_says_nothing():
    (scenario,) = qcli.check(urgent_and_routine(0.1, URGENT_WAIT)).scenarios
    assert (scenario.max_load, scenario.range_overload) == (pytest.approx(2.5), None)


def test_a_range_that_ends_at_saturation_holds_no_overload():
    """The cost of an interruption does not grow as the pace falls."""
    source = urgent_and_routine(0.3, {"measure": "offered_load", "min": 0.1}, interrupt_cost=0.4)
    (scenario,) = qcli.check(source).scenarios
    assert (scenario.min_pace, scenario.range_overload) == (pytest.approx(0.625), None)


def test_an_overload_that_flows_cannot_show_is_found_from_the_queues():
    """The gate passes 0.5 x load x (1 - Erlang B), which is over 1 from a load of 2.83."""
    source = {
        "stations": {"gate": {"servers": 2, "capacity": 2, "service": 1}, "desk": {"service": 1}},
        "classes": {"x": {"arrivals": 0.5, "route": ["gate", "desk"]}},
        "standards": [{"measure": "blocking", "station": "gate", "max": 0.6}],
    }
    (scenario,) = qcli.check(source, settings=ONE_THREAD).scenarios
    assert '"desk" is already overloaded' in scenario.range_overload


def test_a_size_that_overloads_a_class_without_a_standard_says_so():
    result = qcli.size(urgent_and_routine(2, URGENT_WAIT))
    assert result.best == {SERVERS: 1}
    assert any('"desk" is overloaded' in warning for warning in result.warnings)


def test_a_station_upstream_of_a_standard_is_not_left_overloaded():
    source = {
        "stations": {"a": {"service": 2.5, "next": {"b": 1}}, "b": {"service": 1.5}},
        "classes": {"x": {"arrivals": 1}},
        "standards": [{"measure": "utilization", "station": "b", "max": 0.8}],
    }
    assert list(qcli.size(source).best.values()) == [3, 2]


def test_a_remedy_that_leaves_an_overload_says_so():
    source = urgent_and_routine(0.9, URGENT_WAIT | {"max": 0.5}, preemption="none")
    effects = {each.description: each.side_effects for each in qcli.check(source).remedies}
    assert '"desk" is overloaded' in effects["let urgent tasks preempt"][0]
    assert effects["1 more server"] == ()


def test_a_remedy_that_breaks_another_scenario_says_so():
    source = calls({"load": 1.3})
    source["standards"].append({"measure": "utilization", "min": "70%"})
    (more, *_) = qcli.check(source).remedies
    assert more.set == {SERVERS: 17}
    assert 'fails in "base"' in more.side_effects[0]


def test_staffing_hours_that_have_no_servers_draws_a_warning():
    servers = {"profile": {"0 h": 0, "1 h": 4}, "period": "2 h"}
    source = calls(servers=servers)
    source["classes"]["calls"] |= {"arrivals": "20/h", "patience": "3 min"}
    (warning,) = qcli.size(source).warnings
    assert '"desk" in 00:00–01:00' in warning
    assert shlex.split(warning.split("qcli sweep ")[1]) == ["--vary", f"{SERVERS}.profile.1 h=1..7"]
    servers["profile"]["0 h"] = 1
    assert not qcli.size(source).warnings


def test_size_warns_when_it_replaces_a_plain_value():
    result = qcli.size(calls({"set": {SERVERS: 12}}))
    (warning,) = result.warnings
    assert result.best == {SERVERS: 14}
    assert '"other"' in warning
    assert f"{SERVERS}: -2" in warning
    (warning,) = qcli.size(qcli.load(calls(), set={SERVERS: 12})).warnings
    assert warning.startswith("--set gives")


@pytest.mark.parametrize(
    ("scenario", "needed"),
    [
        ({"set": {SERVERS: "-2"}}, 16),
        ({"set": {SERVERS: "-50%"}}, 27),  # 13.5 rounds up
        ({"set": {SERVERS: "+2"}}, 14),
        ({"load": "+15%"}, 15),
    ],
)
def test_signed_changes_apply_on_top_of_the_answer(scenario, needed):
    result = qcli.size(calls(scenario))
    assert (result.best, result.proved) == ({SERVERS: needed}, True)
    assert not any("replaces" in warning for warning in result.warnings)


def test_a_loss_system_is_sized_for_absences():
    """Erlang B gives 18 servers for 10 erlangs at 1%."""
    source = calls({"set": {SERVERS: "-2", CAPACITY: "-2"}})
    source["stations"]["desk"]["capacity"] = 14
    source["standards"] = [{"measure": "blocking", "max": "1%"}]
    assert qcli.size(source).best == {SERVERS: 20, CAPACITY: 20}


def test_a_day_is_sized_for_absences():
    def staff(scenario):
        source = calls(scenario, servers=5)
        arrivals = {"profile": {"0 h": "20/h", "1 h": "60/h"}, "period": "2 h"}
        source["classes"]["calls"] |= {"arrivals": arrivals, "patience": "3 min"}
        source["standards"][0]["per"] = "1 h"
        return [each.servers for each in qcli.size(source).staffing]

    assert staff({"set": {SERVERS: "-3"}}) == [count + 3 for count in staff(None)]


@pytest.mark.parametrize(
    ("scenario", "given", "servers"),
    [
        ({"set": {SERVERS: "-2"}}, [], 16),
        ({"set": {SERVERS: 12}}, [f"{SERVERS}=-1"], 15),
        ({"set": {"classes.calls.arrivals": "+15%"}, "pace": "-5%"}, ["load=+5%"], 17),
        ({"set": {"stations.desk.speed": "-20%"}, "load": 0.99}, [], 16),
    ],
)
def test_remedies_pass_when_pasted_under_signed_values(scenario, given, servers):
    def check(more=(), **options):
        file = qcli.load(calls(scenario), set=[*given, *more], scenarios=["other"])
        return qcli.check(file, **options)

    remedies = check().remedies
    assert (len(remedies), remedies[0].set) == (3, {SERVERS: servers})
    assert remedies[0].description.startswith(f"{servers - int(now(scenario))} more server")
    for remedy in remedies:
        pasted = shlex.split(" ".join(as_flags(remedy.set)))[1::2]
        assert check(pasted, remedies=False).verdict == "compatible", remedy


def now(scenario):
    written = scenario["set"].get(SERVERS)
    return written if isinstance(written, int) else 14


@pytest.mark.skipif(sys.platform == "win32", reason="it has no interval timer")
@pytest.mark.parametrize("command", [qcli.size, qcli.check])
def test_the_time_limit_ends_a_slow_exact_solution_in_a_search(monkeypatch, command):
    def slow(*arguments):
        time.sleep(30)
        pytest.fail("the solution was not interrupted")

    monkeypatch.setattr(point_evaluator, "solve_constraints", slow)
    monkeypatch.setattr(evaluator, "_EXACT_GRACE", 0.0)
    result = command(calls(servers=11), settings=qcli.Settings(time_limit=0.3))
    assert result.verdict == ("undecided" if command is qcli.size else "incompatible")
    assert "time limit" in " ".join([*result.warnings, getattr(result, "note", None) or ""])
    assert signal.getsignal(signal.SIGALRM) is signal.SIG_DFL


@pytest.mark.parametrize("limit", [1e-3, 1e3])
def test_no_verdict_rests_on_a_run_that_has_not_reached_steady_state(monkeypatch, limit):
    real = estimate.estimate

    def never_steady(*arguments, **options):
        found = real(*arguments, **options)
        answers = {key: each._replace(low=None, high=None) for key, each in found.answers.items()}
        return replace(found, answers=answers, is_steady=False)

    monkeypatch.setattr(estimate, "estimate", never_steady)
    monkeypatch.setattr(
        evidence, "solve", lambda _, queries, **k: dict.fromkeys(queries, Answer(None))
    )
    source = calls() | {"standards": [{"measure": "mean_wait", "max": f"{limit} s"}]}
    result = qcli.check(source, settings=ONE_THREAD)
    assert (result.verdict, result.scenarios[0].max_load) == ("undecided", None)
    assert (result.results[0].low, result.results[0].high) == (None, None)
