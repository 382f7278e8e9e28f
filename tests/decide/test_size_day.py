"""Standards and staff interval by interval, and rosters."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcli
from qcli.decide.check.verdicts import check_scenarios
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.size.roster import cover_with_shifts, to_schedule
from qcli.decide.size.staffing import IntervalStaffing
from tests.support import CONFIGS, run_cli

SERVERS = "stations.desk.servers"
ANSWERED = {"measure": "wait_within(2 min)", "min": "80%", "per": "1 h"}
SMALL_WAITING_ROOM = {"stations": {"desk": {"capacity": 5}}}


def day(rates, *standards, servers=1, **tasks):
    """So many tasks in each hour, of 20 minutes each."""
    profile = {f"{hour:02}:00": f"{rate}/h" for hour, rate in enumerate(rates)}
    arrivals = {"profile": profile, "period": f"{len(rates)} h"}
    return {
        "time_unit": "min",
        "stations": {"desk": {"servers": servers}},
        "classes": {"tasks": {"arrivals": arrivals, "service": 20, **tasks}},
        "standards": list(standards),
    }


def hourly(staff):
    return {"profile": {f"{h} h": n for h, n in enumerate(staff)}, "period": f"{len(staff)} h"}


def verdict(source, servers):
    models = qcli.load(source, set={SERVERS: servers}).models()
    (scenario_check,) = check_scenarios(Evaluator(qcli.Settings(jobs=1)), models)
    return scenario_check.verdict


def test_the_intervals_that_fail_are_named():
    """With infinite servers the mean number is known: it nears the load at rate 1/service."""
    crowd = {"measure": "mean_number", "max": 5, "per": "1 h"}
    file = qcli.load(day([3, 30, 3], crowd, servers="inf"), until="3 h")
    (row,) = qcli.check(file, remedies=False).results
    at_first_hour = 1 - math.exp(-3)
    expected = 10 - (10 - at_first_hour) * (1 - math.exp(-3)) / 3
    assert [(each.start, each.end, each.verdict) for each in row.intervals] == [(60, 120, "fail")]
    assert row.value == row.intervals[0].value == pytest.approx(expected, rel=1e-5)


def test_the_table_names_them_on_the_clock(tmp_path):
    path = tmp_path / "day.json"
    path.write_text(str(day([1, 20, 20, 1], ANSWERED, servers=4, patience=5)))
    done = run_cli("standards-check", path, "--no-remedies")
    assert done.code == 1
    assert "fails in 01:00–0" in done.out


def test_an_interval_with_nobody_in_it_meets_its_standards():
    busy = {"measure": "utilization", "max": "90%", "per": "1 h"}
    source = day([0, 2, 0], ANSWERED, busy, patience=5)
    assert verdict(source, hourly([0, 4, 0])) == "pass"


def test_the_staff_is_that_of_brute_force():
    source = day([2, 9, 4], ANSWERED, patience=10)
    result = qcli.size(source)
    staff = [each.servers for each in result.staffing]
    assert verdict(source, result.best[SERVERS]) == "pass"
    assert result.cost == pytest.approx(sum(staff) / 3)
    one_fewer = [p for p in itertools.product(range(1, 8), repeat=3) if sum(p) == sum(staff) - 1]
    near = [p for p in one_fewer if all(abs(a - b) <= 2 for a, b in zip(p, staff, strict=True))]
    assert len(near) > 8
    assert all(verdict(source, hourly(other)) == "fail" for other in near)


def test_a_quiet_hour_is_staffed_for_the_work_that_it_inherits():
    quiet = {"measure": "utilization", "max": "70%", "per": "1 h"}
    staff = [each.servers for each in qcli.size(day([1, 1, 30, 1], quiet, patience=30)).staffing]
    assert staff[3] > staff[1] == 1


def test_a_path_asks_for_one_number_for_the_whole_day():
    source = day([2, 9, 4], ANSWERED, patience=10)
    (count,) = qcli.size(source, [SERVERS]).best.values()
    assert (verdict(source, count), verdict(source, count - 1)) == ("pass", "fail")


def test_a_minimum_that_no_staff_meets():
    busy = {"measure": "utilization", "min": "80%", "per": "1 h"}
    result = qcli.size(day([1, 2], ANSWERED, busy, patience=10) | SMALL_WAITING_ROOM)
    assert (result.verdict, result.best) == ("incompatible", None)
    assert "utilization in 0" in result.note


def test_a_roster_covers_the_people_to_schedule():
    result = qcli.size(day([2, 9, 4, 1], ANSWERED, patience=10), shift="90 min", shrinkage="30%")
    for each in result.staffing:
        assert (each.scheduled - 1) * 0.7 < each.servers <= each.scheduled * 0.7 + 1e-9
        for time in (each.start + 1, each.end - 1):
            on_duty = (s.people for s in result.roster if (time - s.start) % 240 < 90)
            assert sum(on_duty) >= each.scheduled


@settings(max_examples=25)
@given(
    needed=st.lists(st.integers(0, 3), min_size=3, max_size=5),
    length=st.integers(1, 3),
    cyclic=st.booleans(),
)
def test_no_roster_has_fewer_people(needed, length, cyclic):
    count = len(needed)

    def on_duty(starts):
        return [sum(starts[(at - back) % count] for back in range(length)) for at in range(count)]

    def allowed(starts):
        ends_in_time = cyclic or not any(starts[count - length + 1 :])
        return ends_in_time and all(a >= b for a, b in zip(on_duty(starts), needed, strict=True))

    starts, present = cover_with_shifts(needed, length, cyclic=cyclic)
    assert allowed(starts)
    assert present == on_duty(starts)
    assert sum(starts) == min(map(sum, filter(allowed, itertools.product(range(4), repeat=count))))


def test_rounding_schedules_nobody_extra():
    assert to_schedule(7, 0.3) == 10
    assert to_schedule(21, 0.3) == 30


@pytest.mark.parametrize("shift", ["5 h", "61.3719 min"])
def test_a_shift_that_does_not_fit_is_refused(shift):
    with pytest.raises(qcli.InputError, match="--shift"):
        qcli.size(day([2, 9], ANSWERED), shift=shift)


def test_a_search_that_is_cut_short_shows_its_latest_staff_as_unconfirmed(monkeypatch):
    def out_of_time(planner):
        raise OutOfTimeError

    monkeypatch.setattr(IntervalStaffing, "_raise_until_enough", out_of_time)
    result = qcli.size(day([2, 9], ANSWERED, patience=10))
    assert (result.verdict, result.best, len(result.staffing)) == ("undecided", None, 2)
    assert "may not meet" in result.note


def test_csv_says_that_it_leaves_the_people_to_schedule_out():
    flags = ["size", CONFIGS / "call-centre.yaml", "--format", "csv"]
    assert "--format json" in run_cli(*flags, "--shrinkage", "30%").err
    assert not run_cli(*flags).err
