"""Every suggested flag comes back whole from a real shell, and qcli accepts it."""

import csv
import json
import re
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import qcli
from qcli.decide.core.overrides import as_flags
from qcli.model.paths import join_path
from qcli.render.blocks import Paragraph
from qcli.render.markdown import as_markdown
from qcli.render.terminal import wrapped
from qcli.tables.cells.labels import clean_label, label_key
from qcli.text import shell
from tests.support import ROOT, run_cli

SPECIAL = [*"'\"`$\\!*?~#&|;<>(){}[],=+%. \t\n\x1b\u00a0", "$(echo x)", "$HOME", "--", "é", "緊"]
TEXT = st.lists(st.sampled_from(SPECIAL) | st.text(max_size=9), max_size=12).map("".join)
WORDS = TEXT.filter(lambda text: "\0" not in text)
LABELS = st.builds("x{}x".format, WORDS.filter(lambda text: not re.search("[\r\n\\d]", text)))


def pasted(text, program="bash"):
    """The arguments that a shell makes of the text."""
    printed = subprocess.check_output([program, "-c", f"printf '%s\\0' {text}"])
    return printed.decode().split("\0")[:-1]


def suggested(message, name):
    """The arguments of the last flag of this name in a message, taken to the end of its line."""
    return pasted(re.findall(rf"(?m)(?:add|first:) ({name} .*)$", message)[-1])


def fitted(folder, header, rows, *flags):
    with (folder / "log.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([header, *rows])
    return run_cli("fit", folder / "log.csv", "--format", "json", *flags)


def arrival(index):
    return f"2026-03-02 {8 + index // 60:02}:{index % 60:02}:{index * 7 % 50:02}"


@given(WORDS)
@example("")
@example("=ls")
def test_any_value_comes_back_whole(word):
    flag = shell.flag("--where", word)
    assert flag.isprintable()
    assert shell.FLAG_PATTERN.fullmatch(flag) or word.startswith("--")
    assert pasted(flag) == ["--where", word]
    if word.isprintable():
        assert pasted(flag, "sh") == ["--where", word]


@given(WORDS, st.integers(10, 80))
def test_wrapping_and_markdown_keep_a_flag_whole(word, width):
    flag = shell.flag("--where", f"team= {word}")
    sentence = f"The log has several stations. To fit one alone, add {flag}"
    assert wrapped(sentence, width).splitlines()[-1].endswith(flag)
    [inline] = [t for t in MarkdownIt().parse(as_markdown([Paragraph(sentence)])) if t.children]
    assert inline.children[-1].content == flag


@pytest.mark.parametrize(
    ("word", "quoted"),
    [("a.b=2", "a.b=2"), ("a=4 min", '"a=4 min"'), ("it's $5", "'it''s $5'"), ("", '""')],
)
def test_quoting_on_windows(word, quoted, monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert shell.quote(word) == quoted
    assert shell.continued(["--a 1", "--b 2"]) == "--a 1 --b 2"


@given(LABELS, LABELS | st.sampled_from(["null", "[a]", "'b'", "~", "a: b"]))
def test_a_change_to_a_model_is_accepted(class_name, option):
    options = [{"name": "first", "service": 1}, {"name": option, "service": 0.5}]
    model = {"classes": {class_name: {"arrivals": 0.5, "options": options}}}
    [flag] = as_flags({join_path("classes", class_name, "option"): option})
    changed = qcli.load(model, set=pasted(flag)[1:])
    assert qcli.analyze(changed, ["utilization"]).results[0].value == pytest.approx(0.25)


@settings(max_examples=8)
@given(LABELS)
def test_a_remedy_and_a_size_are_accepted(name):
    model = json.dumps(
        {
            "stations": {name: {}},
            "classes": {"calls": {"arrivals": 0.9, "service": 1}},
            "standards": [{"measure": "mean_wait", "max": 1}],
        }
    )
    for command in ("standards-check", "size"):
        flags = re.findall(r"(?m)  (--set .*)$", run_cli(command, "-", stdin=model).out)
        assert flags
        for flag in flags:
            assert run_cli("standards-check", "-", *pasted(flag), stdin=model).code == 0


@given(TEXT, st.integers(0, 90))
def test_a_name_from_a_log_selects_its_own_rows(text, padding):
    cell = "x" * padding + text
    assert label_key(clean_label(cell)) == label_key(cell)


@settings(max_examples=12)
@given(LABELS)
@example("Claims under $500")
def test_the_station_of_a_log_is_accepted(tmp_path, name):
    header = ["arrival", "service_s", "station"]
    rows = [[arrival(i), 20 + i % 7, name if i % 3 else "other"] for i in range(60)]
    flags = suggested(fitted(tmp_path, header, rows).err, "--where")
    assert fitted(tmp_path, header, rows, *flags).json["log"]["tasks"] == 40


@settings(max_examples=12)
@given(st.lists(LABELS, min_size=2, max_size=8, unique_by=label_key))
@example([f"A long name, with a comma, for the priority called {c}" for c in "abcdefgh"])
def test_the_priorities_of_a_log_are_accepted(tmp_path, names):
    header = ["arrival", "service_s", "priority"]
    rows = [[arrival(i), 20 + i % 7, names[i % len(names)]] for i in range(64)]
    flags = suggested(fitted(tmp_path, header, rows).err, "--priorities")
    done = fitted(tmp_path, header, rows, *flags)
    assert "--priorities" not in done.err
    assert sorted(c["priority"] for c in done.json["classes"]) == [*range(1, len(names) + 1)]


@settings(max_examples=8)
@given(LABELS)
def test_an_outcome_of_a_log_is_accepted(tmp_path, word):
    header = ["arrival", "wait_s", "service_s", "outcome"]
    rows = [[arrival(i), 5, *((20, "served") if i % 4 else (0, word))] for i in range(80)]
    flags = suggested(fitted(tmp_path, header, rows).err, "--abandoned")
    assert fitted(tmp_path, header, rows, *flags).json["log"]["abandoned"] == 20


@settings(max_examples=8)
@given(LABELS)
def test_a_missing_word_of_a_log_is_accepted(tmp_path, word):
    header = ["arrival", "end", "service_s"]
    rows = [[arrival(i), word if i % 4 else arrival(i + 1), 20] for i in range(80)]
    named = ["--column", "end=end"]
    flags = suggested(fitted(tmp_path, header, rows, *named).err, "--missing")
    assert fitted(tmp_path, header, rows, *named, *flags).code == 0


@settings(max_examples=8)
@given(st.text("$`'\"()+&;!* ", max_size=6))
def test_a_column_of_a_log_is_accepted(tmp_path, marks):
    header = [f"arrival{marks}", "end"]
    rows = [[arrival(i), arrival(i + 1)] for i in range(60)]
    flags = suggested(fitted(tmp_path, header, rows).err, "--column")
    assert fitted(tmp_path, header, rows, *flags).code == 0

    header = ["arrival", f"talk{marks}", f"{marks}hold"]
    rows = [[arrival(i), 20, 10] for i in range(60)]
    flags = suggested(fitted(tmp_path, header, rows).err, "--column")
    assert "30 s" in fitted(tmp_path, header, rows, *flags).json["model_text"]


def test_no_message_writes_a_value_after_a_flag_itself():
    advice = re.compile(r"(?i)\b(add|use|try|give|pass|run)\b:? --[a-z-]+ [^ ]*\{(?!role\})")
    sources = [path for path in (ROOT / "qcli").rglob("*.py") if path.name != "shell.py"]
    assert [path.name for path in sources if advice.search(path.read_text("utf-8"))] == []
