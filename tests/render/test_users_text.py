"""Names stay text, whatever they look like."""

import csv
import io
import json
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from tests.support import run_cli

NAMES = ["=1+1", "[red]", "a|b", "$x$", "_<b>_"]
ESCAPE = "\x1b[2Jgone"
MODEL = json.dumps(
    {
        "name": "[/bold] $y$",
        "stations": {"@desk": {"service": 1}},
        "classes": {name: {"arrivals": 0.1} for name in [*NAMES, ESCAPE]},
        "standards": [{"measure": "mean_wait", "class": "each", "max": 1.2}],
    }
)
COMMANDS = [
    ["analyze"],
    ["simulate", "--tasks", "2000"],
    ["standards-check"],
    ["size"],
    ["sweep", "--vary", "load=0.5,1"],
    ["transient", "--until", "4", "--step", "2", "--measure", "mean_number", "--all"],
]


@pytest.fixture(params=COMMANDS, ids=lambda command: command[0])
def printed(request):
    return lambda *more: run_cli(*request.param, "-", *more, stdin=MODEL)


def test_in_tables(printed):
    done = printed()
    assert [name for name in [*NAMES, "[/bold]"] if name not in done.out] == []
    assert "\x1b" not in done.out + done.err


def test_in_csv(printed):
    rows = list(csv.DictReader(io.StringIO(printed("--format", "csv").out)))
    assert {row["class"] for row in rows} - {""} == {"'=1+1", *NAMES[1:], r"\x1b[2Jgone"}


def test_in_markdown(printed):
    tokens = MarkdownIt().enable("table").parse(printed("--format", "markdown").out)
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text"}
    assert [name for name in NAMES if not any(name in child.content for child in inline)] == []


def test_in_plots(tmp_path):
    done = run_cli("analyze", "-", "--plot", "--plot-file", tmp_path / "p.svg", stdin=MODEL)
    drawn = " ".join(ElementTree.parse(tmp_path / "p.svg").getroot().itertext())
    key = done.out.partition("served within")[2]
    assert [name for name in NAMES if name not in drawn or name not in key] == []
    assert "\x1b" not in done.out


def test_in_errors():
    done = run_cli("analyze", "-", stdin=json.dumps({"classes": {ESCAPE: {ESCAPE: 1}}}))
    assert done.code == 2
    assert "\x1b" not in done.err


def test_long_and_wide_names_fit_the_screen():
    names = ["x" * 150, "緊急" * 30, "a long name with several words in it " * 3]
    model = {
        "stations": {name: {"service": 1} for name in names},
        "classes": {n: {"arrivals": 0.1, "route": [n]} for n in names},
    }
    done = run_cli("analyze", "-", "--all", stdin=json.dumps(model))
    assert max(map(cell_len, done.out.splitlines())) <= 80
    assert "10.0%" in done.out


def test_a_png_warns_of_glyphs_that_its_font_lacks(tmp_path):
    model = json.dumps({"classes": {n: {"arrivals": 0.1, "service": 1} for n in ("緊急", "é")}})
    png, svg = (
        run_cli("analyze", "-", "--plot-file", tmp_path / name, stdin=model)
        for name in ("p.png", "p.svg")
    )
    assert (png.code, svg.code, svg.err) == (0, 0, "")
    assert png.err.count("\n") == 1
    assert 'no glyphs for "緊急"' in png.err
