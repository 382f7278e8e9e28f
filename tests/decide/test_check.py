"""Verdicts, reasons and the command, on models whose figures are exact."""

import csv
import io
import subprocess
import sys

import pytest

import qcli
from tests.support import CONFIGS, run_cli

WAIT = {"measure": "mean_wait", "max": "10 min"}


def desk(*standards, arrivals="8/h", **more):
    """M/M/1 with a service time of 6 minutes."""
    classes = {"tasks": {"arrivals": arrivals, "service": "6 min"}}
    return {"time_unit": "min", "classes": classes, "standards": list(standards), **more}


def check_command(*flags, arrivals="8/h", standards="[{measure: mean_wait, max: 10 min}]"):
    model = ("M/M/1", "--arrivals", arrivals, "--service", "6min")
    return run_cli("standards-check", *model, "--set", f"standards={standards}", *flags)


def test_a_row_has_the_figure_bounds_margin_and_verdict():
    result = qcli.check(desk(WAIT, {"measure": "utilization", "min": 0.5, "max": 0.85}))
    wait, busy = result.to_dict()["results"]
    assert (wait["value"], wait["margin"]) == pytest.approx((24, -14))
    assert (wait["min"], wait["max"], wait["verdict"]) == (None, 10, "fail")
    assert (busy["margin"], busy["verdict"]) == (pytest.approx(0.05), "pass")
    assert (result.verdict, result.run) == ("incompatible", None)


@pytest.mark.parametrize(
    ("factor", "verdict"),
    [(1, "compatible"), (1 - 5e-10, "compatible"), (1 - 1e-8, "incompatible")],
)
def test_bounds_are_inclusive_up_to_rounding(factor, verdict):
    ceiling = {"measure": "mean_wait", "max": 24 * factor}
    floor = {"measure": "mean_wait", "min": 24 / factor}
    for standard in (ceiling, floor):
        assert qcli.check(desk(standard), remedies=False).verdict == verdict


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (desk(WAIT, arrivals="2/h"), None),
        (desk(WAIT), "incompatible"),
        (desk(WAIT, arrivals="10/h"), "overloaded"),
        (desk(WAIT, arrivals="30/h"), "overloaded"),
        (desk(WAIT, {"measure": "utilization", "min": "70%"}), "contradictory"),
        (desk({"measure": "mean_response", "max": "5 min"}), "contradictory"),
        (desk({"measure": "number_equals(2)", "min": "15%"}), "contradictory"),  # at most 4/27
    ],
)
def test_the_reason(model, reason):
    (scenario,) = qcli.check(model, remedies=False).scenarios
    assert scenario.reason == reason
    assert (scenario.max_load is None) == (reason == "contradictory")


def test_a_contradiction_names_both_standards():
    (scenario,) = qcli.check(desk(WAIT, {"measure": "utilization", "min": "70%"})).scenarios
    assert "utilization needs a load of at least 0.875" in scenario.note
    assert "mean_wait allows at most 0.7812" in scenario.note


def test_an_infinite_variance_is_no_overload():
    model = desk(WAIT, arrivals="1/h")
    model["classes"]["tasks"]["service"] = {"dist": "pareto", "shape": 1.5, "scale": 1}
    result = qcli.check(model, remedies=False)
    assert result.results[0].unbounded
    assert result.scenarios[0].reason == "contradictory"


def test_an_unbounded_figure_fails_with_no_margin():
    (row,) = qcli.check(desk(WAIT, arrivals="12/h")).to_dict()["results"]
    assert (row["value"], row["margin"], row["note"]) == (None, None, "unbounded")
    assert row["verdict"] == "fail"


def test_a_top_priority_can_hold_while_a_lower_one_is_unbounded():
    result = qcli.check(
        {
            "stations": {"desk": {"preemption": "resume"}},
            "classes": {
                "flash": {"priority": 1, "arrivals": 0.2, "service": 1},
                "routine": {"priority": 2, "arrivals": 2, "service": 1},
            },
            "standards": [{"measure": "mean_wait", "class": "flash", "max": 1}],
        }
    )
    assert result.verdict == "compatible"
    assert result.scenarios[0].max_load == pytest.approx(2.5)  # flash alone is M/M/1
    assert any("flash hold" in text and "without bound" in text for text in result.warnings)


def test_a_class_that_never_arrives_meets_its_standard():
    model = desk({"measure": "mean_wait", "class": "none", "max": 1})
    model["classes"]["none"] = {"arrivals": 0, "service": 1}
    (row,) = qcli.check(model).results
    assert (row.verdict, row.value, row.method) == ("pass", None, None)


def test_every_scenario_is_judged_and_the_worst_decides():
    scenarios = {"quiet": {"load": 0.5}, "crisis": {"load": 2}}
    result = qcli.check(desk(WAIT, arrivals="6/h", scenarios=scenarios))
    assert [each.reason for each in result.scenarios] == [None, None, "overloaded"]
    assert result.verdict == "incompatible"
    assert {remedy.scenario for remedy in result.remedies} == {"crisis"}


def test_exit_codes():
    assert check_command(arrivals="2/h").code == 0
    assert check_command().code == 1
    without = run_cli("standards-check", "M/M/1", "--arrivals", "1", "--service", "0.5")
    assert without.code == 2
    assert "no standards" in without.err


def test_the_json_has_the_promised_fields():
    content = check_command("--format", "json").json
    assert content["command"] == "standards-check"
    ranges = {"min_load", "max_load", "min_pace", "max_pace"}
    assert content["scenarios"][0].keys() >= {"scenario", "verdict", "reason", *ranges}
    assert content["remedies"][0].keys() >= {"scenario", "description", "set"}
    assert check_command("--format", "json", "--no-remedies").json["remedies"] == []


def test_the_csv_has_a_row_for_each_standard():
    (row,) = csv.DictReader(io.StringIO(check_command("--format", "csv").out))
    assert (row["verdict"], float(row["max"])) == ("fail", 600)


def test_the_table_fits_80_columns():
    page = run_cli("standards-check", CONFIGS / "call-centre.yaml").out
    assert "--set stations.agents.servers=16" in page
    assert max(map(len, page.splitlines())) <= 80


def test_exact_verdicts_do_not_load_the_simulator():
    script = (
        f"import qcli, sys; qcli.check({desk(WAIT)}); qcli.size({desk(WAIT)});"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
