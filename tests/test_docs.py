"""Every example in the README and the manual runs, and prints what the page shows.

A `yaml` block that opens with `# name.yaml` is written to that file. In a `console` block each `$`
line is run by bash; `...` on a line of its own stands for any lines. The `python` blocks of a page
run as one script. Simulated digits are not compared, as they belong to one seed.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import CONFIGS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
RUNNABLE = [
    page
    for page in PAGES
    if re.search(r"^```(console|python)|^# \S+\.yaml$", page.read_text(), re.M)
]


def shell(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", f"(exit $LAST_STATUS); {command}"],
        cwd=folder,
        env={**os.environ, "PATH": path, "COLUMNS": "80", "LAST_STATUS": str(shell.status)},
        capture_output=True,
        text=True,
        check=False,
    )
    shell.status = done.returncode
    errors = [line for line in done.stderr.splitlines(True) if not line.startswith("Compiling")]
    return done.stdout, "".join(errors)


shell.status = 0


def shows(shown, printed):
    def comparable(text):
        if "±" in shown:
            text = re.sub("─+", "─", re.sub(r"[ *]*[-+]?\d[\d.,]*|\s*\* Theory lies.*", " 0", text))
        return re.sub(r" +", " ", text.strip("\n")) + "\n"

    pieces = re.split(r"(?m)^ ?\.\.\.\n", comparable(shown))
    return re.fullmatch("(?s:.*)".join(map(re.escape, pieces)), comparable(printed))


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page, tmp_path):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    script = ""
    for language, body in BLOCK.findall(page.read_text()):
        if language == "yaml" and (named := re.match(r"# (\S+\.yaml)\n", body)):
            (tmp_path / named[1]).write_text(body)
            if f" {named[1]}" not in page.read_text().replace(named[0], ""):
                assert "is valid" in "".join(shell(f"qcli validate {named[1]}", tmp_path))
        script += body if language == "python" else ""
        for command, shown in COMMAND.findall(body) if language == "console" else ():
            out, err = shell(command, tmp_path)
            assert shell.status in ((0, 1, 2, 3) if shown.strip() else (0, 1)), f"{command}\n{err}"
            assert "Traceback" not in err
            if shown.strip():
                fits = any(shows(shown, text) for text in (out, out + err, err + out))
                assert fits, f"$ {command}\n{out}{err}"
    if script:
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text())
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_reference_has_every_key_measure_flag_and_method():
    from qcli.analytic.catalogue import solvers
    from qcli.cli.app import COMMANDS
    from qcli.model.measure_registry import SPELLINGS
    from qcli.model.schema.json_schema import json_schema
    from tests.support import run_cli

    schema = json_schema()
    names = {
        key for part in [schema, *schema["definitions"].values()] for key in part["properties"]
    }
    names |= {spelling.partition("(")[0] for spelling in SPELLINGS}
    names |= {solver.name for solver in solvers()}
    for command in COMMANDS:
        names |= {command, *re.findall(r"(?m)^  (--[\w-]+)", run_cli(command, "--help").out)}
    code = " ".join(
        " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", page.read_text()))
        for page in PAGES
        if page.parent.name in ("reference", "background")
    )
    assert {name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", code)} == set()
