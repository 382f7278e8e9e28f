"""However a log is saved, it holds the same tasks."""

import datetime
import gzip
import io
import json
import random as shuffling
import unicodedata

import numpy as np
import pytest

from tests.tables.logs import HEADER, MONDAY, moment, poisson, read, rows_of, serve, text_of


def make_tasks():
    """Six days, in whole seconds, with some services across midnight and dates past the 12th."""
    random = np.random.default_rng(1)
    arrivals = np.unique(np.floor(poisson(random, [1.2], 6)))
    count = len(arrivals)
    services, patience = np.ceil(random.exponential(4000, (2, count)))
    return serve(arrivals, services, 2, patience, random.choice(["Café sales", "support"], count))


TASKS = make_tasks()
ROWS = rows_of(TASKS)
CLEAN = text_of([HEADER, *ROWS])


def stamped(pattern, separator=","):
    return timed(lambda seconds: moment(seconds).strftime(pattern), separator)


def timed(stamp, separator=","):
    return text_of([HEADER, *rows_of(TASKS, stamp)], separator)


def with_durations(show, separator=",", unit=""):
    rows = [["arrival", f"wait{unit}", f"service{unit}", *HEADER[3:]]]
    for task, row in zip(TASKS, ROWS, strict=True):
        served = task.start is not None
        wait = (task.start if served else task.end) - task.arrival
        rows.append([row[0], show(wait), show(task.end - task.start) if served else "", *row[3:]])
    return text_of(rows, separator)


def date_and_clocks(pattern):
    rows = rows_of(TASKS, lambda seconds: moment(seconds).strftime("%H:%M:%S"))
    dates = [moment(task.arrival).strftime(pattern) for task in TASKS]
    return text_of([["date", *HEADER], *([d, *row] for d, row in zip(dates, rows, strict=True))])


def in_zones(offset_of):
    def stamp(seconds):
        zone = datetime.timezone(datetime.timedelta(hours=offset_of(seconds)))
        home = datetime.timezone(datetime.timedelta(hours=2))
        return moment(seconds).replace(tzinfo=home).astimezone(zone).isoformat()

    return timed(stamp)


def aligned(justify, gap="  "):
    rows = [HEADER, *ROWS]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join(gap.join(map(justify, row, widths)).rstrip() + "\n" for row in rows)


def objects():
    return [{key: cell or None for key, cell in zip(HEADER, row, strict=True)} for row in ROWS]


def typed_rows():
    return [[cell or None for cell in row] for row in rows_of(TASKS, moment)]


def workbook():
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Calls")
    for row in [["Calls in March"], [], HEADER, *typed_rows(), ["Total", len(ROWS)]]:
        sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def parquet():
    writer = pytest.importorskip("pyarrow.parquet")
    columns = dict(zip(HEADER, map(list, zip(*typed_rows(), strict=True)), strict=True))
    writer.write_table(pytest.importorskip("pyarrow").table(columns), out := io.BytesIO())
    return out.getvalue()


EPOCH = (MONDAY - datetime.datetime(1970, 1, 1)).total_seconds()
VARIANTS = {
    "clean": lambda: CLEAN,
    "tabs": lambda: text_of([HEADER, *ROWS], "\t"),
    "semicolons": lambda: text_of([HEADER, *ROWS], ";"),
    "sep line": lambda: "sep=;\n" + text_of([HEADER, *ROWS], ";"),
    "space after comma": lambda: CLEAN.replace(",", ", "),
    "trailing separator": lambda: CLEAN.replace("\n", ",\n"),
    "markdown table": lambda: "".join(
        f"| {' | '.join(r)} |\n" for r in [HEADER, ["---"] * 6, *ROWS]
    ),
    "left-aligned": lambda: aligned(str.ljust),
    "left-aligned, one space": lambda: aligned(str.ljust, " "),
    "right-aligned": lambda: aligned(str.rjust),
    "aligned under a title": lambda: "Calls of the week\n\n" + aligned(str.ljust),
    "single spaces": lambda: "".join(
        " ".join([*(c or "-" for c in row[:3]), *(f'"{c}"' for c in row[3:])]) + "\n"
        for row in [HEADER, *ROWS]
    ),
    "JSON Lines": lambda: "\n".join(map(json.dumps, objects())),
    "JSON array": lambda: json.dumps(objects(), indent=1),
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "xlsx": workbook,
    "Parquet": parquet,
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "UTF-16": lambda: CLEAN.encode("utf-16"),
    "UTF-16 with no mark": lambda: CLEAN.encode("utf-16-be"),
    "code page": lambda: CLEAN.encode("cp1252"),
    "decomposed accents": lambda: unicodedata.normalize("NFD", CLEAN),
    "CRLF": lambda: CLEAN.replace("\n", "\r\n"),
    "CR": lambda: CLEAN.replace("\n", "\r"),
    "NUL padding": lambda: CLEAN.replace("support", "support\0"),
    "title rows": lambda: "Calls, by date, queue and agent\nExported,2026-03-20\n\n" + CLEAN,
    "padded title rows": lambda: "Report,,,,,\nQueue,all,,,,\n,,,,,\n" + CLEAN,
    "empty rows": lambda: CLEAN.replace("served\n", "served\n\n,,,,,\n  \n"),
    "totals row": lambda: CLEAN + f"Total,,,,,{len(ROWS)}\n",
    "header on each page": lambda: text_of([HEADER, *ROWS[:50], HEADER, *ROWS[50:]]),
    "upper-case header": lambda: text_of([[name.upper() for name in HEADER], *ROWS]),
    "synonyms": lambda: text_of(
        [["Created At", "AnsweredTime", "ended_at", "Queue", "Agent ID", "Disposition"], *ROWS]
    ),
    "start is the arrival": lambda: text_of(
        [["Start Time", "Answer Time", "End Time", *HEADER[3:]], *ROWS]
    ),
    "no outcome column": lambda: text_of([row[:5] for row in [HEADER, *ROWS]]),
    "notes of two lines": lambda: text_of([[*HEADER, "note"], *([*r, "a, b\nc"] for r in ROWS)]),
    "a label in capitals": lambda: CLEAN.replace("support", " SUPPORT. ", 1),
    "shuffled": lambda: text_of([HEADER, *shuffling.Random(1).sample(ROWS, len(ROWS))]),
    "ISO with Z": lambda: stamped("%Y-%m-%dT%H:%M:%S.000Z"),
    "ISO basic": lambda: stamped("%Y%m%dT%H%M%S"),
    "digits alone": lambda: stamped("%Y%m%d%H%M%S"),
    "US": lambda: stamped("%m/%d/%Y %I:%M:%S %p"),
    "US, short": lambda: timed(
        lambda s: "{0.month}/{0.day}/26 {0.hour}:{0:%M:%S}".format(moment(s))
    ),
    "European": lambda: stamped("%d/%m/%Y %H:%M:%S"),
    "German": lambda: stamped("%d.%m.%Y %H:%M:%S", ";"),
    "month names": lambda: stamped("%a, %d %b %Y %H:%M:%S +0100"),
    "long month names": lambda: stamped("%B %d, %Y at %I:%M:%S\u202f%p"),
    "web server": lambda: stamped("[%d/%b/%Y:%H:%M:%S -0700]"),
    "ctime": lambda: timed(lambda seconds: moment(seconds).ctime()),
    "epoch seconds": lambda: timed(lambda seconds: f"{EPOCH + seconds:.0f}"),
    "epoch milliseconds": lambda: timed(lambda seconds: f"{(EPOCH + seconds) * 1000:.0f}"),
    "spreadsheet serials": lambda: timed(lambda s: f"{(EPOCH + s) / 86400 + 25569:.6f}"),
    "plain seconds": lambda: timed(str),
    "date and clocks": lambda: date_and_clocks("%Y-%m-%d"),
    "packed date and clocks": lambda: date_and_clocks("%y%m%d"),
    "mixed zones": lambda: in_zones(lambda seconds: 2 if seconds % 4 else -5.5),
    "seconds": lambda: with_durations(str),
    "mm:ss": lambda: with_durations(lambda s: f"{s // 60:.0f}:{s % 60:02.0f}"),
    "h:mm:ss": lambda: with_durations(lambda s: str(datetime.timedelta(seconds=s))),
    "1m 5s": lambda: with_durations(lambda s: f"{s // 60:.0f}m {s % 60:.0f}s"),
    "ISO durations": lambda: with_durations(lambda s: f"PT{s // 60:.0f}M{s % 60:.0f}S"),
    "exponents": lambda: with_durations(lambda s: f"{s:.6e}"),
    "thousands commas": lambda: with_durations(lambda s: f"{s:,.0f}"),
    "thousands points": lambda: with_durations(lambda s: f"{s:,.0f}".replace(",", "."), ";"),
    "three decimals": lambda: with_durations(lambda s: f"{s:.3f}".replace(".", ","), ";"),
    "minutes, decimal comma": lambda: with_durations(
        lambda s: f"{s / 60:.7f}".replace(".", ","), ";", " (min)"
    ),
    "row of units": lambda: with_durations(lambda s: f"{s * 1000:.0f}").replace(
        "\n", "\n,ms,ms,,,\n", 1
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_form_holds_the_same_tasks(variant, tmp_path):
    log, _ = read(tmp_path, VARIANTS[variant]())
    start = np.array([task.start for task in TASKS], dtype=float)
    arrival, end = np.array([(task.arrival, task.end) for task in TASKS]).T
    close = {"rtol": 0, "atol": 1e-4}
    np.testing.assert_allclose(log.arrival, arrival, **close)
    np.testing.assert_allclose(log.wait, np.where(np.isnan(start), end, start) - arrival, **close)
    np.testing.assert_allclose(log.service, end - start, **close)
    assert log.outcome.tolist() == [2 if task.start is None else 1 for task in TASKS]
    kinds = log.labels["class"]
    assert [kinds.names[code] for code in kinds.codes] == [task.kind for task in TASKS]


def test_the_sample_has_the_hard_cases():
    assert any(task.start is None for task in TASKS)
    assert any(task.arrival // 86400 != task.end // 86400 for task in TASKS)


def test_daylight_saving_keeps_the_clock_and_the_durations(tmp_path):
    log, _ = read(
        tmp_path,
        "arrival,start,end\n"
        "2026-03-28T09:00:00+01:00,2026-03-28T09:00:00+01:00,2026-03-28T09:10:00+01:00\n"
        "2026-03-29T01:55:00+01:00,2026-03-29T01:56:00+01:00,2026-03-29T03:06:00+02:00\n"
        "2026-03-30T09:00:00+02:00,2026-03-30T09:00:00+02:00,2026-03-30T09:10:00+02:00\n",
    )
    assert (log.arrival % 86400 / 60).tolist() == [540, 115, 540]
    assert log.service.tolist() == [600, 600, 600]
