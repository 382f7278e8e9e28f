"""Output on full disks, closed pipes, old terminals, and files that already exist."""

import contextlib
import errno
import io
import os
import pty
import stat
import subprocess
import sys

import pytest
from rich.console import Console

from qcli.cli import output
from qcli.cli.main import run
from qcli.files import open_output, write_text
from tests.support import CONFIGS

QCLI = f"'{sys.executable}' -m qcli"
POST = CONFIGS / "command-post.yaml"
MM1 = "M/M/1 --arrivals 1 --service 0.5"


def in_shell(script, folder):
    done = subprocess.run(["bash", "-c", script], cwd=folder, capture_output=True, text=True)
    return done.returncode, done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    "script",
    [
        f"{QCLI} standards-check '{POST}' --set load=2 > /dev/full",
        f"{QCLI} --help > /dev/full",
        f"{QCLI} example command-post >&-",
        f"ulimit -f 1; {QCLI} schema > out.json",
        f"ulimit -f 1; PYTHONUNBUFFERED=1 {QCLI} schema > out.json",
    ],
    ids=["full disk", "help", "closed", "size limit", "unbuffered"],
)
def test_output_that_cannot_be_written_gives_one_message(script, tmp_path):
    code, err = in_shell(script, tmp_path)
    assert code == 2
    assert err.startswith("standard output: cannot be written: ")
    assert err.count("\n") == 1


def test_a_file_over_the_size_limit_leaves_the_old_one(tmp_path):
    assert in_shell(f"{QCLI} simulate {MM1} --tasks 100 --trace t.csv", tmp_path)[0] == 0
    old = (tmp_path / "t.csv").read_text()
    code, err = in_shell(f"ulimit -f 20; {QCLI} simulate {MM1} --trace t.csv", tmp_path)
    assert (code, err) == (2, "t.csv: cannot be written: File too large\n")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t.csv", old)]


@pytest.mark.parametrize("closing", ["2>&-", "2>/dev/full"])
@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("analyze absent.yaml", 2),
        ("analyze --no-such-flag", 2),
        ("simulate M/M/1 --arrivals 1 --service 2 --tasks 100", 0),
    ],
)
def test_a_closed_standard_error_changes_no_exit_code(command, code, closing, tmp_path):
    assert in_shell(f"{QCLI} {command} {closing}", tmp_path)[0] == code


def test_a_trace_to_standard_output_keeps_what_the_file_held(tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    in_shell(f"{QCLI} simulate {MM1} --tasks 100 --trace /dev/stdout >> log", tmp_path)
    text = (tmp_path / "log").read_text()
    assert text.startswith("earlier\ntask,class,")
    assert "from simulation" in text


def test_a_trace_to_a_reader_that_has_gone_is_no_error(tmp_path):
    script = f"set -o pipefail; {QCLI} simulate {MM1} --trace /dev/stdout | head -1"
    assert in_shell(script, tmp_path) == (0, "")


def test_a_file_is_written_whole_or_not_at_all(tmp_path):
    target = tmp_path / "kept.csv"
    write_text(target, "old")
    with pytest.raises(KeyboardInterrupt), open_output(target) as file:
        file.write(b"half of the new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.csv", "old")]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_mode(mode, tmp_path):
    (target := tmp_path / "private.csv").write_text("old")
    target.chmod(mode)
    write_text(target, "new")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", mode)


def test_a_closed_pipe_on_windows_is_no_error(capsys):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with contextlib.redirect_stdout(ClosedPipe()):
        assert run(["analyze", *MM1.split()]) == 0
    assert capsys.readouterr().err == ""


def test_rich_drives_a_windows_console_without_ansi(monkeypatch, capsys):
    console = Console(file=io.StringIO(), legacy_windows=True, record=True, width=20)
    monkeypatch.setattr(output, "_console", lambda **_: console)
    output.write("\x1b[1;31mFAIL\x1b[0m on a line that is not wrapped again\n")
    assert capsys.readouterr().out == ""
    assert console.export_text(clear=False) == "FAIL on a line that is not wrapped again\n"
    assert console.export_text(styles=True).startswith("\x1b[1;31mFAIL")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_terminal_that_is_not_utf8_tells_the_bounds_apart(encoding):
    standards = "standards=[{measure: utilization, max: 90%}, {measure: wait_within(1), min: 10%}]"
    reader, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "qcli", "standards-check", *MM1.split(), "--set", standards],
        stdout=terminal,
        env=os.environ | {"PYTHONIOENCODING": encoding, "NO_COLOR": "1", "COLUMNS": "80"},
        check=True,
    )
    text = os.read(reader, 10_000).decode(encoding)
    rows = [line for line in text.splitlines() if "<= 90%" in line or ">= 10%" in line]
    assert "?" not in text
    assert len(rows) == 2
    assert len(rows[0]) == len(rows[1]) == max(line.count("-") for line in text.splitlines())
