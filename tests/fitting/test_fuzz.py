"""Whatever the log holds, the outcome is a model that loads or a message: never a traceback."""

import contextlib
import os

from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.errors import InputError
from qcli.fitting.writing import model_body
from qcli.model.io.loading import load_text
from tests.fitting.support import estimated
from tests.tables.logs import text_of
from tests.tables.test_formats import VARIANTS

EXAMPLES = settings(max_examples=int(os.environ.get("QCLI_FUZZ", 50)))
ODD = st.sampled_from(
    [
        "",
        "-",
        "n/a",
        "0",
        "-1",
        "1e999",
        "1e-300",
        "1e11",
        "1,5",
        "1.234,5",
        "0:00:00",
        "25:61",
        "99999:00",
        "1h 5x",
        "Total",
        "\x00",
        "\n",
        "١٢",
        '"',
        "9999-12-31",
        "1901-01-01 00:00",
        "2026-02-30",
        "2199-12-31T23:59:60+99:99",
        "31/31/31",
        "260302",
        "46083.5",
    ]
) | st.text(max_size=6)
COLUMNS = [
    st.integers(0, 50).map(str),
    st.floats(0, 1e7).map(str),
    st.integers(1_700_000_000, 1_703_000_000).map(str),
    st.datetimes().map(str),
    st.times().map(str),
    st.integers(0, 10**5).map(
        lambda n: f"2026-03-{n % 28 + 1:02} {n % 24}:{n % 60:02}+0{n % 2}:00"
    ),
    st.sampled_from(["served", "abandoned", "dropped", "each", "*", "<<", "a.b", "1", "P2"]),
    ODD,
]
NAMES = ["start", "end", "wait", "date", "class", "priority", "server", "outcome", "station"]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "service": st.sampled_from([1e-9, 60.0, 1e12]),
        "interval": st.sampled_from([1e-9, 1.0, 1800.0, 86400.0]),
        "period": st.sampled_from([1.0, 86400.0, 604800.0, 1e12]),
        "day_first": st.booleans(),
        "duration_unit": st.sampled_from(["ns", "min", "year"]),
        "missing": st.just(["0"]),
    },
)


@st.composite
def tables(draw):
    header = [
        "arrival",
        "service",
        *draw(st.lists(st.sampled_from(NAMES), unique=True, max_size=5)),
    ]
    count, times = draw(st.integers(1, 30)), draw(st.sampled_from(COLUMNS[:6]))
    usual = dict.fromkeys(["arrival", "start", "end"], times) | dict.fromkeys(
        ["service", "wait"], COLUMNS[0]
    )
    kinds = [
        usual[name]
        if name in usual and draw(st.integers(0, 9)) < 9
        else draw(st.sampled_from(COLUMNS))
        for name in header
    ]
    rows = [[draw(kind) for kind in kinds] for _ in range(count)]
    for cell in draw(st.lists(ODD, max_size=3)):
        rows[draw(st.integers(0, count - 1))][draw(st.integers(0, len(header) - 1))] = cell
    return text_of([header, *rows], draw(st.sampled_from(",;\t "))).encode(errors="replace")


@st.composite
def damaged(draw):
    content = VARIANTS[draw(st.sampled_from(sorted(set(VARIANTS) - {"xlsx", "gzip"})))]()
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, 300) | st.integers(0, len(data)))
        data[at : at + draw(st.sampled_from([0, 1, 5, 10**6]))] = draw(
            ODD.map(str.encode) | st.binary(max_size=3)
        )
    return bytes(data)


def check(folder, content, options):
    found = None
    with contextlib.suppress(InputError):
        found, report = estimated(folder, content, **options)
    if found:
        tasks = sum(fitted.tasks for fitted in found.classes)
        assert tasks + sum(issue.rows for issue in report.skipped) == report.rows
        model = load_text(model_body(found, on_calendar=True)).build("base")
        assert {*model.class_index, *model.inactive_classes} == {
            fitted.name for fitted in found.classes
        }


@EXAMPLES
@given(tables(), OPTIONS)
def test_tables_of_anything(tmp_path, content, options):
    check(tmp_path, content, options)


@EXAMPLES
@given(damaged() | st.binary(max_size=200))
def test_damaged_files(tmp_path, content):
    check(tmp_path, content, {})
