import csv
import io
import math
import subprocess
import sys

import pytest

import qcli
from qcli.evaluate.peaks import summarize_backlog
from qcli.measures.query import Answer
from tests.support import CONFIGS, run_cli

DAY = CONFIGS / "call-centre-day.yaml"
MM1 = ["M/M/1", "--arrivals", "0.5", "--service", "1"]
STEADY_HAND = ["M/D/1", "--arrivals", "0.5", "--service", "1", "--precision", "10%", "--jobs", "1"]


def test_a_day_by_default_is_one_period_in_its_own_steps():
    result = run_cli("transient", DAY, "--format", "json").json
    assert (result["until"], result["step"], result["start"]) == (1440, 60, "empty")
    assert {row["quality"] for row in result["results"]} == {"exact"}
    assert "run" not in result
    assert {row["time"] for row in result["results"] if row["measure"] == "mean_queue"} == set(
        range(0, 1441, 60)
    )
    assert min(row["time"] for row in result["results"] if row["measure"] == "mean_wait") == 60


def test_peaks_are_the_worst_rows():
    result = qcli.transient(DAY, ["mean_queue", "wait_within(1 min)"], start="steady")
    for peak in result.peaks:
        rows = [row for row in result.results if row.measure == peak.measure]
        worst = (max if peak.measure == "mean_queue" else min)(rows, key=lambda row: row.value)
        assert (peak.time, peak.value) == (worst.time, worst.value)
    assert {peak.extreme for peak in result.peaks} == {"highest", "lowest"}


def test_a_large_backlog_clears_at_the_spare_capacity():
    """999 wait at first; 95% of the excess over the normal 0.5 goes at 0.5 a unit of time."""
    (backlog,) = run_cli("transient", *MM1, "--start", 1000, "--format", "json").json["backlogs"]
    assert (backlog["outcome"], backlog["peak"], backlog["peak_time"]) == ("cleared", 999, 0)
    assert backlog["normal"] == pytest.approx(0.5)
    assert backlog["time_to_clear"] == pytest.approx(0.95 * 998.5 / 0.5, rel=0.03)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--start", 50, "--until", 10], "It has not cleared by 10."),
        (["--start", 50, "--until", 900, "--step", 300], "It has cleared by 300; a shorter --step"),
        ([], "No backlog builds up beyond the normal 0.500"),
        (["--set", "load=4"], "It has not cleared"),
    ],
)
def test_the_backlog_in_words(flags, words):
    assert words in " ".join(run_cli("transient", *MM1, *flags).out.split())


@pytest.mark.parametrize(
    ("queue", "outcome", "cleared_at"),
    [
        ([1, 21, 11, 1, 1, 1, 1], "cleared", 2.9),
        ([1, 21, 18, 15, 12, 9, 6], "not_cleared", None),
        ([1, 21, 1, 15, 0, 0, 0], "cleared", 1.95),
        ([1, 20, 16, 19, 0, 0, 0], "cleared", 3 + 18 / 19),
        ([0, 0, 0, 0, 0, 0, 0], "none", None),
        ([0, 2, 2, 2, 2, 2, 2], "none", None),
    ],
)
def test_a_backlog_whose_normal_level_is_not_known(queue, outcome, cleared_at):
    found = summarize_backlog(
        "base", range(7), [Answer(n, "exact") for n in queue], None, cyclic=False
    )
    assert (found.outcome, found.cleared_at) == (outcome, pytest.approx(cleared_at))


def test_a_backlog_that_does_not_fit_is_warned_of():
    finished = run_cli("transient", "M/M/1/5", *MM1[1:], "--start", 50)
    assert "capacity is only 5" in finished.err
    assert "with 4.00 waiting" in finished.out


def test_other_models_are_simulated_with_intervals():
    flags = ["--until", 6, "--step", 2, "--measure", "mean_number"]
    result = run_cli("transient", *STEADY_HAND, *flags, "--format", "json").json
    last = result["results"][-1]
    assert last["quality"] == "simulated"
    assert last["low"] < last["value"] < last["high"]
    assert result["run"]["replications"] > 1
    page = run_cli("transient", *STEADY_HAND, *flags, "--plot").out
    assert "phase-type" in page
    assert "· interval" in page


def test_simulation_can_be_forced_and_fills_in_what_the_chain_lacks():
    settings = qcli.Settings(precision=0.2, jobs=1)
    model = {"classes": {"a": {"arrivals": 0.5, "service": 1}}}
    asked = {"measures": ["mean_wait", "wait_sd"], "until": 4, "step": 2, "settings": settings}
    mixed = qcli.transient(model, **asked)
    assert {(row.measure, row.quality) for row in mixed.results} == {
        ("mean_wait", "exact"),
        ("wait_sd", "simulated"),
    }
    assert {row.quality for row in qcli.transient(model, simulate=True, **asked).results} == {
        "simulated"
    }


def test_the_crisis_fits_the_screen_and_is_drawn(tmp_path):
    picture = tmp_path / "crisis.svg"
    flags = ["--measure", "mean_queue", "--plot", "--plot-file", picture]
    code, out, _ = run_cli("transient", CONFIGS / "crisis.yaml", *flags)
    assert code == 0
    assert max(map(len, out.splitlines())) <= 80
    assert "The backlog peaks at 05:00" in out
    assert "<svg" in picture.read_text()


def test_scenarios_share_a_timeline_and_csv_has_the_time():
    flags = ["--measure", "mean_queue", "--until", "0.7", "--step", "0.1", "--format", "csv"]
    rows = list(
        csv.DictReader(io.StringIO(run_cli("transient", CONFIGS / "call-centre.yaml", *flags).out))
    )
    assert len({row["scenario"] for row in rows}) == 3
    assert {row["time"] for row in rows} == {f"0.{tenth}" for tenth in range(8)}
    assert all(math.isfinite(float(row["value"])) for row in rows)


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--start", "full"], 2, "Use empty, steady, or a number"),
        (["--start", "2.5"], 2, "whole number"),
        (["--step", "0"], 2, "--step: must be more than 0"),
        (["--until", "2h"], 2, "has a unit"),
        (["--until", "100", "--step", "1e-6"], 2, "Use a longer step"),
        (["--start", "steady", "--set", "load=2"], 3, "no steady state"),
    ],
)
def test_refusals(flags, code, words):
    finished = run_cli("transient", *MM1, *flags)
    assert (finished.code, finished.out) == (code, "")
    assert words in " ".join(finished.err.split())


def test_one_station_needs_neither_scipy_nor_numba():
    script = (
        f"import sys, qcli; qcli.transient({str(DAY)!r});"
        "print({'scipy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("after", [0.0, 0.5, 0.8])
@pytest.mark.parametrize("speed", [1, 0.25])
def test_by_default_it_runs_on_until_a_surge_is_worked_off(after, speed):
    """100 tasks more than the server can take, worked off at the spare capacity."""
    surge = {"profile": {"0": 0.5, "10": 11, "20": after}}
    model = {
        "stations": {"desk": {"speed": speed}},
        "classes": {"a": {"arrivals": surge, "service": speed}},
    }
    result = qcli.transient(model, ["mean_queue"])
    [backlog] = result.backlogs
    assert backlog.outcome == "cleared"
    assert backlog.cleared_at == pytest.approx(20 + 100 / (1 - after), rel=0.5)
    assert result.until < 5 * backlog.cleared_at


def curve_of(values, noise=None):
    if noise is None:
        return [Answer(value, "exact") for value in values]
    return [Answer(v, "simulated", low=v * (1 - noise), high=v * (1 + noise)) for v in values]


@pytest.mark.parametrize(
    ("queue", "normal", "cyclic", "outcome"),
    [
        ([1, 1, 17, 28, 8.5, 2, 1.2, 1.1], None, False, "cleared"),  # to under 5% of the peak
        ([3, 3.1, 3.1, 12, 20, 9, 4, 3], None, True, "cleared"),  # to the level of the night
        ([0, 1, 9, 50, 45, 45, 45, 45], None, True, "not_cleared"),  # the staff has gone home
        ([0, 1, 9, 50, 50, 50, 50, 50], None, True, "not_cleared"),
        ([1, 28, 9, 1, 1, 4, 8, 12], math.inf, False, "cleared"),  # an overload comes later
        ([1, 28, 9, 1, 1, 4, 8, 12], 98.0, False, "cleared"),
        ([0, 3, 4.5, 4.8, 4.9, 4.95, 4.97, 4.98, 4.99], None, False, "none"),
        ([0, 1, 2, 3, 4, 5, 6, 7, 8], None, False, "not_cleared"),
    ],
)
@pytest.mark.parametrize("noise", [None, 0.01])
def test_the_outcome_of_a_backlog(queue, normal, cyclic, outcome, noise):
    curve = curve_of(queue, noise)
    found = summarize_backlog(
        "base", range(len(queue)), curve, normal, cyclic=cyclic, whole_cycle=cyclic
    )
    assert found.outcome == outcome


def surge(profile, **station):
    return {"stations": {"d": station}, "classes": {"a": {"arrivals": profile, "service": 0.1}}}


def test_a_simulated_surge_clears_to_the_level_before_it():
    """Two links in series. At 30 s the curve is still falling, but it is 95% of the way back."""
    links = [{"between": list(ends), "capacity": "10 kbit/s"} for ends in ("AB", "BC")]
    flow = {"from": "A", "to": "C", "arrivals": {"profile": {0: "5/s", 10: "12/s", 20: "5/s"}}}
    network = {"message_size": "1000 bit", "links": links, "traffic": [flow]}
    settings = qcli.Settings(replications=2000, jobs=1)
    for until in (30, 40):
        asked = {"start": "steady", "until": until, "step": 5, "settings": settings}
        (backlog,) = qcli.transient(
            {"time_unit": "s", "network": network}, ["mean_queue"], **asked
        ).backlogs
        assert backlog.outcome == "cleared"
        assert backlog.cleared_at == pytest.approx(29.69, abs=0.3)


def test_a_day_that_drains_by_its_last_row_has_cleared():
    day = surge({"profile": {0: 12, 8: 7}, "period": 24})
    for start in ("empty", "steady"):
        (backlog,) = qcli.transient(day, ["mean_queue"], step=4, start=start).backlogs
        assert (backlog.outcome, backlog.peak_time) == ("cleared", 8)


@pytest.mark.parametrize("last", [9.9, 12])
def test_a_change_after_the_last_row_does_not_set_the_normal_level(last):
    model = surge({"profile": {0: 5, 10: 12, 20: 5, 1000: last}})
    (backlog,) = qcli.transient(model, ["mean_queue"], until=40, step=1).backlogs
    assert (backlog.outcome, backlog.normal) == ("cleared", pytest.approx(0.5))


def test_a_queue_that_is_left_without_staff_has_not_cleared():
    model = surge({"profile": {0: 15, 10: 0}}, servers={"profile": {0: 1, 11: 0}})
    (backlog,) = qcli.transient(model, ["mean_queue"], until=40, step=1).backlogs
    assert backlog.outcome == "not_cleared"


def test_a_surge_between_two_rows_is_not_denied():
    arrivals = "classes: {a: {service: 0.1, arrivals: {profile: {0: 5, 10: 12, 20: 5}}}}"
    out = run_cli("transient", "-", "--until", 200, "--step", 100, stdin=arrivals.encode()).out
    assert "a profile changes between them" in " ".join(out.split())


def test_a_large_finite_buffer_has_a_steady_state_under_overload():
    model = surge(20, capacity=5000)
    result = qcli.transient(model, ["mean_number"], until=1, step=1, start="steady")
    assert [row.value for row in result.results] == pytest.approx([4999] * len(result.results))


def test_a_backlog_is_limited_by_the_station_that_it_enters():
    model = surge(1, capacity=5, next="e")
    model["stations"]["e"] = {}
    result = qcli.transient(model, ["mean_queue"], until=1, step=1, start=9)
    assert "capacity is only 5 tasks" in " ".join(result.warnings)
