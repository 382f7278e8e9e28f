"""Input that could be misread is refused or draws a warning."""

import pytest

from tests.support import model_of, run_cli

DESK = ("M/M/2", "--arrivals", "12/h")


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        (("analyze", *DESK, "--service", "3min,5min"), "--service"),
        (("analyze", *DESK, "--service", "3min", "--measure", "wait_within(1min,5s)"), "--measure"),
        (("simulate", *DESK, "--service", "3min", "--until", "4h,8h"), "--until"),
        (("simulate", *DESK, "--service", "3min", "--time-limit", "1m,5s"), "--time-limit"),
        (("simulate", *DESK, "--service", "3min", "--precision", "1%,2%"), "--precision"),
        (("size", "-", "--shift", "4h,8h"), "--shift"),
        (("validate", "-", "--set", "classes.*.service=3min,5min"), "--set"),
    ],
)
def test_a_comma_after_a_unit_is_refused_in_flags(arguments, flag):
    day = """
      classes: {a: {arrivals: {profile: {0: 1/h, 8 h: 2/h}, period: 24 h}, service: 3 min}}
      standards: [{measure: mean_wait, max: 1 min}]
    """
    done = run_cli(*arguments, stdin=day)
    assert done.code == 2
    assert flag in done.err
    assert "comma after a unit" in done.err


def test_a_comma_after_a_unit_is_refused_in_a_flow_mapping():
    done = run_cli("validate", "-", stdin="classes: {a: {arrivals: 1/h, service: 3min,5min}}")
    assert done.code == 2
    assert 'classes.a.service: "3min,5min" has a comma after a unit' in done.err


@pytest.mark.parametrize(
    ("values", "split"),
    [
        ("[1,5, 2,5]", "1,5"),
        ("[2 min, 1,5 min]", "1,5 min"),
        ("[1,5 min]", "1,5 min"),
        ("[1,5]", None),
        ("[1,2,3, 4,5,6]", None),
        ("[1.5,2, 3]", None),
        ("[1, 5, 2]", None),
    ],
)
def test_a_list_split_at_a_decimal_comma_draws_a_warning(values, split):
    service = f"{{dist: empirical, values: {values}}}"
    model = model_of(f"time_unit: min\nclasses: {{a: {{arrivals: 0.1, service: {service}}}}}")
    expected = [f'model.yaml:2: "{split}"'] if split else []
    assert [warning.partition(" is read as two")[0] for warning in model.warnings] == expected


def test_a_markdown_fence_is_named():
    done = run_cli("validate", "-", stdin="```yaml\nclasses: {a: {arrivals: 1, service: 1}}\n```")
    assert (done.code, done.err.partition(".")[0]) == (2, "<stdin>:1: is a Markdown code fence")


def test_a_repeated_flag_draws_a_warning_if_its_values_differ():
    asked = ("analyze", *DESK, "--measure", "offered_load", "--format", "json")
    done = run_cli(*asked, "--service", "3min", "--service", "5min", "--format", "json")
    assert done.json["results"][0]["value"] == pytest.approx(1)
    assert done.err == (
        "warning: --service is given 2 times but takes one value. Only the last is used: 5min\n"
    )


def test_a_fraction_in_a_flag_draws_a_warning():
    done = run_cli("validate", "M/M/1", "--arrivals", "1/8", "--service", "1/4", "--format", "json")
    assert [warning[:34] for warning in done.json["warnings"]] == [
        '--service: "1/4" is read as a rate'
    ]


@pytest.mark.parametrize("flag", ["--precision", "--confidence", "--time-limit"])
def test_an_empty_value_is_not_taken_for_the_default(flag):
    done = run_cli("simulate", *DESK, "--service", "3min", flag, "")
    assert (done.code, done.err.partition(";")[0]) == (2, f"{flag}: is empty")
