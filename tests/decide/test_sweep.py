import contextlib
import csv
import io
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcli
from qcli.decide.core.vary import parse_vary
from tests.support import CONFIGS, run_cli

MM1 = {
    "classes": {"a": {"arrivals": 0.5, "service": 1}},
    "standards": [{"measure": "mean_wait", "max": 2}],
}
NO_FORMULA = {
    "stations": {"stage": {"servers": 2, "discipline": "sjf"}},
    "classes": {"a": {"arrivals": 1.4, "service": {"dist": "lognormal", "mean": 1, "cv": 1}}},
}


def whole_system(result, measure):
    return [
        row
        for row in result.results
        if (row.measure, row.station, row.task_class) == (measure, None, None)
    ]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("1..4", (1, 2, 3, 4)),
        ("0.1..0.3:3", (0.1, 0.2, 0.3)),
        ("2min..4min", ("2min", "3min", "4min")),
        ("30s..2min:2", ("30s", "120s")),
        ("1..2/h:3", ("1/h", "1.5/h", "2/h")),
        ("fcfs, sjf", ("fcfs", "sjf")),
        ("1,2.5,00:30,4 min", (1, 2.5, "00:30", "4 min")),
        ("{mean: 1, cv: 2},3", ({"mean": "1", "cv": "2"}, 3)),
    ],
)
def test_values(values, expected):
    assert parse_vary(f"a.b={values}").values() == expected


@given(st.text("0123456789.,:e/min{}[]=", max_size=10))
def test_any_values_are_read_or_refused(text):
    with contextlib.suppress(qcli.InputError):
        assert parse_vary(f"load={text}").values()


def test_exact_points_follow_the_formula_into_overload():
    result = qcli.sweep(MM1, "load=0.5..2:4")
    rows = whole_system(result, "mean_wait")
    assert [row.point for row in rows] == [{"load": load} for load in (0.5, 1, 1.5, 2)]
    assert [row.value for row in rows] == pytest.approx([1 / 3, 1, 3, None])
    assert [point.verdict for point in result.points] == ["pass", "pass", "fail", "fail"]
    assert result.run is None


def test_csv_has_a_column_for_each_path():
    vary = ["--vary", "stations.agents.servers=14,15", "--vary", "classes.calls.service=2min..3min"]
    done = run_cli(
        "sweep",
        CONFIGS / "call-centre.yaml",
        "--scenario",
        "base",
        *vary,
        "--measure",
        "utilization",
        "--format",
        "csv",
    )
    rows = [row for row in csv.DictReader(io.StringIO(done.out)) if not row["class"]]
    found = {
        (row["stations.agents.servers"], row["classes.calls.service"]): float(row["value"])
        for row in rows
    }
    assert found == pytest.approx(
        {(str(c), f"{s}min"): 10 / 3 * s / c for c in (14, 15) for s in (2, 3)}
    )


def test_points_without_a_formula_share_their_random_numbers():
    result = qcli.sweep(
        NO_FORMULA,
        "pace=1..1.004:5",
        "mean_wait",
        settings=qcli.Settings(tasks=20_000, variance_reduction=False),
    )
    rows = whole_system(result, "mean_wait")
    assert {row.quality for row in rows} == {"simulated"}
    assert rows[0].value - rows[-1].value < rows[0].high - rows[0].low
    assert [row.value for row in rows] == sorted((row.value for row in rows), reverse=True)


def test_a_corner_that_is_no_model_has_no_values_but_a_bad_value_is_refused():
    result = qcli.sweep(
        MM1, ["stations.stage.servers=1,3", "stations.stage.capacity=2,3"], "blocking"
    )
    assert [row.value is None for row in whole_system(result, "blocking")] == [
        False,
        False,
        True,
        False,
    ]
    assert "less than servers" in result.warnings[0]
    with pytest.raises(qcli.InputError, match="not a number"):
        qcli.sweep(MM1, "stations.stage.servers=1,two")


def test_an_interrupted_sweep_keeps_its_finished_points():
    def interrupt(text, done):
        if done >= 0.3:
            raise KeyboardInterrupt

    result = qcli.sweep(MM1, "load=0.1..1:10", settings=qcli.Settings(progress=interrupt))
    assert (len(whole_system(result, "mean_wait")), result.complete) == (3, False)
    assert "3 of 10 points" in result.warnings[0]


def test_the_region_plot_shows_where_the_standards_hold(tmp_path):
    vary = [
        "--vary",
        "load=1..4",
        "--vary",
        "pace=1,3",
        "--plot",
        "--plot-file",
        tmp_path / "p.png",
    ]
    done = run_cli("sweep", "-", *vary, stdin=str(MM1))
    assert [row[::8] for row in re.findall(r"┤([█·]+)\n", done.out)] == ["████", "█···"]
    assert "╌ max 2" in done.out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


OFFICE = {
    "time_unit": "min",
    "classes": {
        "a": {"arrivals": {"profile": {"0": 0, "60": 1, "120": 0.2}, "period": 180}, "service": 3}
    },
    "standards": [{"measure": "wait_within(1)", "min": 0.8, "per": 60}],
}


def test_a_standard_by_interval_is_judged_as_standards_check_judges_it():
    """The first hour has no arrivals, which is no reason to simulate or to doubt."""
    result = qcli.sweep(OFFICE, "stations.stage.servers=4,5")
    assert result.run is None
    assert [point.verdict for point in result.points] == ["fail", "pass"]
    for worst, servers in zip(result.worst, (4, 5), strict=True):
        checked = qcli.check(OFFICE | {"stations": {"stage": {"servers": servers}}}, remedies=False)
        assert worst.value == pytest.approx(checked.results[0].value)


def test_the_worst_interval_is_shown_and_plotted_against_its_bound(tmp_path):
    (path := tmp_path / "office.json").write_text(json.dumps(OFFICE))
    shown = run_cli("sweep", path, "--vary", "stations.stage.servers=4,5", "--plot").out
    assert "worst 1h: wait_within(1)" in shown and "min 80%" in shown


def test_a_bound_that_is_varied_is_not_drawn_as_a_level(tmp_path):
    (path := tmp_path / "one.json").write_text(json.dumps(MM1))
    assert "max 2" in run_cli("sweep", path, "--vary", "load=1,1.2", "--plot").out
    assert "max 2" not in run_cli("sweep", path, "--vary", "standards.0.max=3,4", "--plot").out


def test_a_standard_on_a_class_that_never_comes_holds():
    classes = MM1["classes"] | {"b": {"arrivals": 1, "service": 1}}
    model = {"classes": classes, "standards": [{"measure": "mean_wait", "class": "b", "max": 2}]}
    result = qcli.sweep(model, "classes.b.arrivals=0,0.4")
    assert [point.verdict for point in result.points] == ["pass", "fail"]


def test_the_bar_counts_points_while_one_is_simulated():
    reports = []
    settings = qcli.Settings(tasks=20_000, jobs=1, progress=lambda *report: reports.append(report))
    qcli.sweep(NO_FORMULA, "load=0.5,1", ["mean_wait"], settings=settings)
    shown = dict.fromkeys(report for report in reports if not report[0].startswith("Compiling"))
    assert list(shown)[2:] == [(f"{done} of 2 points", done / 2) for done in range(3)]


PAIR = {
    "stations": {"s": {}},
    "classes": {
        name: {"arrivals": 0.25, "service": 1, "priority": rank}
        for rank, name in enumerate("ab", 1)
    },
}


def test_a_class_that_does_not_move_with_the_total_is_shown():
    def page(vary):
        return run_cli("sweep", "-", "--vary", vary, "--measure", "mean_wait", stdin=str(PAIR)).out

    assert "do not move with the total of all classes: mean_wait a, mean_wait b." in page(
        "classes.a.priority=1..3"
    )
    assert "mean_wait a" not in page("load=0.5,1")


def test_a_specific_path_wins_over_a_general_one_in_either_order():
    flags = ["classes.a.arrivals=0.1,", "classes.*.arrivals=0.3,"]
    for vary in (flags, flags[::-1]):
        assert qcli.sweep(PAIR, vary, "utilization").row("utilization").value == pytest.approx(0.4)
    with pytest.raises(qcli.InputError, match="Name it once"):
        qcli.sweep(PAIR, ["classes.a.arrivals=0.1,", 'classes."a".arrivals=0.3,'])


def test_a_scenario_whose_value_is_overridden_is_named():
    source = PAIR | {"scenarios": {"two": {"set": {"stations.s.servers": 2}}}}
    (warning,) = qcli.sweep(source, "stations.s.servers=1..2", "utilization").warnings
    assert 'overrides what the scenario "two" sets' in warning
    assert not qcli.sweep(source, "stations.s.servers=+0..+1", "utilization").warnings


@pytest.mark.parametrize(
    ("vary", "values", "utilizations"),
    [
        ("load=-10%..+20%:4", ["-10%", "+0%", "+10%", "+20%"], [0.225, 0.25, 0.275, 0.3]),
        ("stations.s.servers=-1..+1", ["-1", "+0", "+1"], [0.5, 0.25, 0.5 / 3]),
        ("stations.s.servers=0..+1", ["+0", "+1"], [0.25, 0.5 / 3]),
    ],
)
def test_a_signed_range_gives_changes(vary, values, utilizations):
    found = qcli.sweep(PAIR | {"stations": {"s": {"servers": 2}}}, vary, "utilization")
    rows = [row for row in found.results if row.task_class is None]
    assert [value for row in rows for value in row.point.values()] == values
    assert [row.value for row in rows] == pytest.approx(utilizations)


def test_a_range_with_one_signed_end_is_refused():
    with pytest.raises(qcli.InputError, match="only one end has a sign"):
        qcli.sweep(PAIR, "load=-10%..110%:3")
