"""Ambiguous and invalid logs: a message with the cause and the fix, and no row lost silently."""

import gzip

import numpy as np
import pytest

from qcli.errors import InputError
from qcli.tables import limits
from qcli.tables.options import RowCondition, parse_conditions
from tests.tables.logs import read

AMBIGUOUS_DATES = "arrival,service\n03/04/2026 09:00,5\n03/04/2026 09:10,5\n03/05/2026 09:00,5\n"
SMALL = "arrival,start,end,type\n" + "".join(
    f"{t},{t + 1},{t + 4},{'abc'[t % 3]}\n" for t in range(9)
)


def error_message(folder, content, **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, **options)
    return str(caught.value)


def test_ambiguous_dates_are_refused_with_the_flags(tmp_path):
    message = error_message(tmp_path, AMBIGUOUS_DATES)
    assert message.startswith('log.csv:2: arrival: "03/04/2026 09:00" could have the day')
    assert "--day-first or --month-first" in message


@pytest.mark.parametrize(("day_first", "days"), [(True, 30), (False, 1)])
def test_a_flag_resolves_ambiguous_dates(tmp_path, day_first, days):
    log, _ = read(tmp_path, AMBIGUOUS_DATES, day_first=day_first)
    assert np.ptp(log.arrival) == days * 86400


def test_dates_that_contradict_each_other_name_both_lines(tmp_path):
    message = error_message(tmp_path, AMBIGUOUS_DATES + "13/04/2026 09:00,5\n04/14/2026 09:00,5\n")
    assert message.startswith("log.csv:5:") and "line 6 has the month first" in message


def test_a_duration_with_no_unit_is_flagged_unless_the_timestamps_show_it(tmp_path):
    rows = [f"2026-03-02 09:0{m},2026-03-02 09:0{m},2026-03-02 09:1{m},10\n" for m in range(4)]
    log, report = read(tmp_path, "arrival,start,end,duration\n" + "".join(rows))
    assert (log.service.tolist(), report.warnings) == ([600] * 4, [])
    bare = "arrival,a,b,duration\n" + "".join(rows)
    log, report = read(tmp_path, bare)
    assert log.service[0] == 10 and "--duration-unit" in report.warnings[0]
    log, report = read(tmp_path, bare, duration_unit="min")
    assert (log.service[0], report.warnings) == (600, [])


def test_every_row_is_a_task_or_is_accounted_for(tmp_path):
    text = SMALL + 'soon,1,2,a\n,1,2,a\n1,2,3,a,b\n\n"two\nlines",1,2,a\n9,x,12,a\nTotal,45,,\n'
    log, report = read(tmp_path, text)
    assert {(issue.reason, issue.rows, issue.line) for issue in report.skipped} == {
        ('unreadable arrival, such as "soon"', 2, 11),
        ("no time of arrival", 1, 12),
        ("more cells than the header", 1, 13),
        ("a totals row", 1, 18),
    }
    assert (report.rows, len(log.arrival)) == (15, 10)
    assert (report.incomplete[0].reason, report.incomplete[0].line) == (
        'unreadable start, such as "x"',
        17,
    )
    assert log.outcome[-1] == 1, "an unreadable start is not a missing one"


def test_a_stray_quotation_mark_does_not_swallow_rows(tmp_path):
    assert error_message(tmp_path, SMALL.replace("4,5,8,b", '4,5,8,"b')).startswith(
        "log.csv:6: a quotation mark opens here"
    )


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"where": [RowCondition("TYPE", "A")]}, [0, 3, 6]),
        ({"where": [RowCondition("type", "a"), RowCondition("type", "b")]}, [0, 1, 3, 4, 6, 7]),
        (
            {
                "where": [
                    RowCondition("type", "a", equal=False),
                    RowCondition("type", "b", equal=False),
                ]
            },
            [2, 5, 8],
        ),
        ({"drop": [parse_conditions("--drop", "type=a,start=4")]}, [0, 1, 2, 4, 5, 6, 7, 8]),
    ],
)
def test_filters(tmp_path, options, kept):
    log, report = read(tmp_path, SMALL, **options)
    assert log.arrival.tolist() == kept
    assert sum(issue.rows for issue in report.skipped) == 9 - len(kept)


def test_outcomes_and_cells_that_mean_never(tmp_path):
    text = (
        "date,arrival,start,end,wait,result\n"
        "2026-03-02,9:00:00,9:00:05,9:01:05,0:00:05,OK\n"
        "2026-03-02,9:01:00,00:00:00,00:00:00,0:00:40,GONE\n"
        "2026-03-02,23:59:00,23:59:00,0:01:00,0:00:00,OK\n"
    )
    log, _ = read(tmp_path, text, missing=["0:00:00"], abandoned=["gone"])
    assert (log.outcome.tolist(), log.wait.tolist()) == ([1, 2, 1], [5, 40, 0])
    np.testing.assert_equal(log.service, [60, np.nan, 120])


def test_an_unknown_outcome_with_no_service_gets_a_warning(tmp_path):
    rows = "".join(f"{t},5,{'0,Lost' if t % 4 == 0 else '200,Fine'}\n" for t in range(40))
    [warning] = read(tmp_path, "arrival,wait,service,outcome\n" + rows)[1].warnings
    assert warning.startswith("10 tasks") and warning.endswith("add --abandoned Lost")


def test_a_column_of_yes_and_no(tmp_path):
    log, _ = read(tmp_path, "arrival,wait,talk,Answered\n1,0,5,Y\n2,9,0,N\n3,4,7,Y\n")
    assert log.outcome.tolist() == [1, 2, 1]


def test_a_task_with_no_end_is_neither_served_nor_abandoned(tmp_path):
    log, _ = read(tmp_path, SMALL + "9,10,,a\n10,,,a\n11,,12,a\n")
    assert log.outcome[-3:].tolist() == [1, 0, 2]
    assert np.isnan(log.service[-3:]).all()


def test_zeros_count_as_services_only_where_rounding_explains_them(tmp_path):
    def mean(services):
        rows = "".join(f"{index},{value}\n" for index, value in enumerate(services))
        return np.nanmean(read(tmp_path, "arrival,service\n" + rows)[0].service)

    assert mean([0, 60, 120, 60] * 10) == 60
    assert mean([0, 199, 200, 201] * 10) == 200


def test_clock_times_alone_run_on_past_midnight(tmp_path):
    times = [f"{hour % 24}:00" for hour in range(8, 40)]
    log, report = read(tmp_path, "\n".join(times))
    assert np.diff(log.arrival).tolist() == [3600] * 31
    assert "read as 2 days" in report.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("", {}, "is empty"),
        ("arrival,start\n", {}, "has a header and no rows"),
        ("arrival,start\n1,2\n", {}, "1 usable row, too few"),
        ("x,y\n1,2\n3,4\n5,6\n", {}, '--column arrival=NAME. The columns are "x", "y"'),
        (SMALL, {"columns": {"class": "tipe"}}, 'no column "tipe". Did you mean "type"?'),
        (SMALL, {"columns": {"arival": "type"}}, 'Did you mean "arrival"?'),
        (SMALL, {"columns": {"arrival": "type"}}, 'log.csv:2: type: "a" is not a date or time'),
        (SMALL, {"columns": {"start": "end", "end": "start"}}, "negative here and in most rows"),
        (SMALL, {"where": [RowCondition("type", "z")]}, "--where type=z leaves no rows"),
        (SMALL, {"abandoned": ["x"]}, "--column outcome=NAME"),
        ("arrival,service\n" + "1,5,2,5\n" * 5, {}, "more cells than the header"),
        (gzip.compress(SMALL.encode(), mtime=0)[:-9], {}, "damaged or incomplete gzip"),
        (b"PK\x03\x04 and no more", {}, "cannot be read as an xlsx file"),
        (b"PAR1 and no more", {}, "Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as xlsx or CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01", {}, "is not a text file"),
        ('[{"arrival": 1},\n{"arrival"', {}, "log.csv:2: is not valid JSON"),
        (SMALL + "9,9,9," + "x" * 200_000, {}, "log.csv:11: a cell is over"),
        (SMALL + "," * 2_000_000, {}, "log.csv:11: this line is over 1 MB"),
        (",".join(f"c{n}" for n in range(2001)) + "\n" + "1," * 2000 + "1", {}, "2,000 columns"),
        (b"\n" * 6_000_000, {}, "over 5,000,000 rows"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(tmp_path, content, options, expected):
    assert expected in error_message(tmp_path, content, **options)


def test_a_gzip_bomb_is_not_unpacked_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BYTES", 5_000_000)
    bomb = gzip.compress(b"0" * 10_000_000) * 10_000  # 100 GB
    assert "over 5 MB, which is the limit" in error_message(tmp_path, bomb[:4_000_000])


@pytest.mark.parametrize("pattern", ["{day:02}/04/2026", "04/{day:02}/2026"])
def test_tasks_that_pass_midnight_show_the_order_of_dates(tmp_path, pattern):
    rows = [f"{pattern.format(day=d)} 23:50,{pattern.format(day=d + 1)} 00:10\n" for d in (1, 2, 5)]
    log, _ = read(tmp_path, "start,end\n" + "".join(rows))
    assert log.service.tolist() == [1200] * 3


def calls(header, gave_up, served):
    """Every fourth caller gives up. `{}` stands for a number that varies."""
    rows = (f"{t},{served.format(200 + t) if t % 4 else gave_up}\n" for t in range(40))
    return header + "\n" + "".join(rows)


@pytest.mark.parametrize("phrase", ["Abandoned in Queue", "Caller hung up", "MISSED_CALL"])
def test_a_phrase_for_giving_up_counts_only_without_a_service(tmp_path, phrase):
    header = "arrival,wait,service,outcome"
    log, report = read(tmp_path, calls(header, f"9,0,{phrase}", "5,200,Fine"))
    assert (log.outcome.tolist(), report.warnings) == ([2, 1, 1, 1] * 10, [])
    log, _ = read(tmp_path, calls(header, f"9,100,{phrase}", "5,200,Fine"))
    assert log.outcome.tolist() == [1] * 40


def test_with_no_outcome_a_wait_and_no_service_is_giving_up(tmp_path):
    log, report = read(tmp_path, calls("arrival,wait,talk", "9,0", "0,{}"))
    assert log.outcome.tolist() == [2, 1, 1, 1] * 10
    assert report.warnings[0].startswith("10 tasks waited and have a service time of 0")
    log, _ = read(tmp_path, calls("arrival,wait,talk", "0,0", "5,{}"))
    assert log.outcome.tolist() == [1] * 40


def test_tasks_with_no_outcome_get_a_warning_unless_still_waiting(tmp_path):
    def warnings(unserved):
        rows = (f"{t},,\n" if unserved(t) else f"{t},{t + 1},{t + 3}\n" for t in range(40))
        return read(tmp_path, "arrival,start,end\n" + "".join(rows))[1].warnings

    assert warnings(lambda t: t % 4 == 0)[0].startswith("10 tasks were never served")
    assert warnings(lambda t: t >= 30) == []


def test_hold_and_wrap_up_are_pointed_out_and_can_be_added_to_the_talk(tmp_path):
    text = calls("arrival,wait,Talk Time,Hold Time,Wrap-up (min)", "9,,,", "5,100,,0.5")
    [warning] = read(tmp_path, text)[1].warnings
    total = "Talk Time+Hold Time+Wrap-up (min)"
    assert warning.endswith(f"--column 'service={total}'")
    log, report = read(tmp_path, text, columns={"service": total}, duration_unit="s")
    np.testing.assert_equal(log.service[:2], [np.nan, 130])
    assert (log.end[:2].tolist(), report.warnings) == ([9, 136], [])
