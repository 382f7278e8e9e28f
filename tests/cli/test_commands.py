"""The command line as a user meets it: formats, exit codes and messages."""

import csv
import io
import json
import os
import pty
import re
import subprocess
import sys

import pytest
from rich.cells import cell_len

import qcli
from qcli.cli.app import COMMANDS
from tests.support import CONFIGS, run_cli

POST = CONFIGS / "command-post.yaml"
MM1 = ["M/M/1", "--arrivals", "0.8", "--service", "1"]
QCLI = [sys.executable, "-m", "qcli"]
ROW_FIELDS = "scenario station class measure value unit quality method low high note"


def test_json_has_the_fields_of_the_contract():
    content = run_cli(
        "analyze", POST, "--scenario", "base", "--measure", "mean_wait", "--format", "json"
    ).json
    assert list(content) == ["schema", "command", "model", "time_unit", "results", "warnings"]
    assert (content["schema"], content["command"], content["time_unit"]) == (1, "analyze", "min")
    rows = {(row["station"], row["class"]): row for row in content["results"]}
    assert set(rows) == {(s, c) for s in (None, "desk") for c in (None, "flash", "routine")}
    flash = rows["desk", "flash"]
    assert list(flash) == ROW_FIELDS.split()
    assert (flash["value"], flash["unit"], flash["quality"]) == (
        pytest.approx(8 / 13),
        "min",
        "exact",
    )


def test_csv_and_python_carry_the_same_rows():
    rows = run_cli("analyze", POST, "--format", "json").json["results"]
    assert qcli.analyze(POST).to_dict()["results"] == rows
    as_text = [
        {key: "" if value is None else str(value) for key, value in row.items()} for row in rows
    ]
    assert (
        list(csv.DictReader(io.StringIO(run_cli("analyze", POST, "--format", "csv").out)))
        == as_text
    )


def test_a_model_from_standard_input():
    done = run_cli(
        "analyze",
        "-",
        "--measure",
        "mean_number",
        "--format",
        "json",
        stdin="classes: {a: {arrivals: 3, service: 0.25}}",
    )
    assert [row["value"] for row in done.json["results"]] == pytest.approx([3] * 4)


def test_overload_is_a_word_not_a_number():
    arguments = ["analyze", "M/M/1", "--arrivals", "2", "--service", "1", "--measure", "mean_wait"]
    row = run_cli(*arguments, "--format", "json").json["results"][0]
    assert (row["value"], row["note"]) == (None, "unbounded")
    assert run_cli(*arguments).code == 0


def test_no_method_is_exit_3_with_advice():
    model = [
        "G/G/3/9/12/SJF",
        "--arrivals",
        "1",
        "--service",
        "1",
        "--arrival-cv",
        "2",
        "--service-cv",
        "0.3",
    ]
    done = run_cli("analyze", *model, "--measure", "wait_p95")
    assert done.code == 3
    assert "qcli simulate" in " ".join(done.out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "absent.yaml"], "no such file"),
        (["analyze", CONFIGS], "cannot be read"),
        (["analyze", POST, "--scenario", "alrt"], 'Did you mean "alert"'),
        (["analyze", POST, "--measure", "wait"], "unknown measure"),
        (["analyze", POST, "--method", "guess"], "unknown method"),
        (["analyze", POST, "--class", "flsh"], 'Did you mean "flash"'),
        (["analyze", POST, "--arrivals", "3"], "Kendall"),
        (["analyze", POST, "--plot-file", "plot.gif"], ".png or .svg"),
        (["analyze", POST, "--format", "xml"], "json"),
        (["analyze", *MM1, "--measure", "wait_within(3 s)"], "have none"),
        (["analyze", *MM1, "--set", "classes.tasks.arrivals={profile: {0: 1, 5: 0}}"], "--until"),
        (["simulate", *MM1, "--precision", "5"], "Did you mean 5%"),
        (["simulate", *MM1, "--confidence", "100%"], "--confidence"),
        (["simulate", *MM1, "--tasks", "10", "--precision", "1%"], "one of them"),
        (["simulate", *MM1, "--time-limit", "0"], "--time-limit"),
        (["simulate", POST, "--scenario", "base", "--trace", POST], "is the input"),
        (["simulate", *MM1, "--trace", "absent/trace.csv"], "does not exist"),
        (["example", "call-center"], 'Did you mean "call-centre"'),
    ],
)
def test_bad_usage_is_exit_2(arguments, message):
    done = run_cli(*arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_is_printed_and_fits_the_screen(path):
    assert run_cli("example", path.stem).out == path.read_text()
    assert path.stem in run_cli("example").out
    assert run_cli("validate", path).err == ""
    done = run_cli(
        "analyze", path, "--scenario", "base", *["--until", "4h"] * (path.stem == "crisis")
    )
    assert done.code == 0
    assert max(map(cell_len, done.out.splitlines())) <= 80


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_fits_the_screen(command):
    done = run_cli(command, "--help")
    assert done.code == 0
    assert re.search(rf"Example.*\n +qcli {command}", done.out)
    assert max(map(len, done.out.splitlines())) <= 80


def test_a_change_of_utilization_is_shown(tmp_path):
    path = tmp_path / "model.yaml"
    path.write_text("classes: {a: {arrivals: 0.5, service: 1}}\nscenarios: {busy: {load: 1.2}}")
    changes = run_cli("simulate", path, "--tasks", "1e5").out.partition("Clear changes")[2]
    assert re.search(r"utilization +(10\.0|9\.9)\d* ± ", changes)


def test_compare_does_not_advise_simulating():
    out = run_cli("simulate", "D/D/1+D", *MM1[1:], "--patience", "2", "--compare").out
    assert "no analytic method" in " ".join(out.split()) and "qcli simulate" not in out


def test_compare_sets_theory_beside_simulation():
    arguments = ["simulate", *MM1, "--measure", "mean_wait", "--tasks", "2e4", "--compare"]
    content = run_cli(*arguments, "--format", "json").json
    assert [row["quality"] for row in content["results"]] == ["simulated"] * 4 + ["exact"] * 4
    assert {"seed", "tasks", "visits", "replications", "stopped_by"} <= set(content["run"])
    assert re.search(r"mean_wait +4\.00 +[\d.]+ ± ", run_cli(*arguments).out)


def test_the_change_between_scenarios_covers_the_exact_one():
    file = qcli.load(POST, scenarios=["base", "fatigue"])
    theory = qcli.analyze(file, "mean_wait")
    change = theory.row("mean_wait", scenario="fatigue").value - theory.row("mean_wait").value
    settings = qcli.Settings(tasks=200_000, confidence=0.9999)
    found = qcli.simulate(file, "mean_wait", settings=settings).differences[0]
    assert change / 2 < found.low < change < found.high


@pytest.mark.parametrize(
    "model", [MM1, [POST, "--measure", "mean_wait"], [CONFIGS / "call-centre.yaml"]]
)
def test_a_closed_form_loads_no_heavy_library(model):
    script = "import sys; from qcli.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script, "analyze", *model],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}
    assert "numpy" in loaded
    assert not loaded & {"scipy", "numba", "matplotlib", "plotext", "distributed"}


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*QCLI, "analyze", POST], stdout=writer, stderr=subprocess.PIPE, check=False
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(("no_colour", "coloured"), [("", True), ("1", False)])
def test_colour_only_on_a_terminal_that_allows_it(no_colour, coloured):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "NO_COLOR": no_colour, "TERM": "xterm"}
    subprocess.run([*QCLI, "validate", POST], stdout=terminal, env=environment, check=True)
    assert (b"\x1b[" in os.read(screen, 4096)) == coloured
    os.close(screen)
    os.close(terminal)


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("qcli sta", "standards-check"),
        ("qcli analyze x --measure wait_pr", "wait_probability"),
        ("qcli example rep", "repair-crew"),
    ],
)
def test_shell_completion(line, offered):
    words = {
        "_QCLI_COMPLETE": "complete_bash",
        "COMP_WORDS": line,
        "COMP_CWORD": str(line.count(" ")),
    }
    done = subprocess.run(
        QCLI, env={**os.environ, **words}, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [offered]


def test_a_missing_extra_names_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert (
        'pip install ".[plot]"' in run_cli("analyze", POST, "--plot-file", tmp_path / "p.png").err
    )
    done = run_cli("sweep", POST, "--vary", "load=1,2", "--cluster", "tcp://127.0.0.1:1")
    assert 'pip install ".[cluster]"' in done.err


def test_the_exported_names_all_exist():
    assert all(getattr(qcli, name) for name in qcli.__all__)
    assert sorted(qcli._HOMES) == sorted(qcli.__all__)
    assert json.dumps(
        qcli.analyze({"classes": {"a": {"arrivals": 1, "service": 2}}}).to_dict(), allow_nan=False
    )


def test_mixed_units_are_quoted_as_they_were_typed():
    done = run_cli("analyze", "M/M/3", "--arrivals", "40/h", "--service", "4")
    assert done.code == 2
    assert "--arrivals 40/h has a unit but --service 4 has none" in done.err


def test_storage_without_sizes_is_nothing_and_needs_no_simulation():
    model = "classes: {a: {arrivals: 1, service: 0.5}}\nstandards: [{measure: storage_p99, max: 5}]"
    found = run_cli("standards-check", "-", "--format", "json", stdin=model).json
    (row,) = found["results"]
    assert (row["value"], row["quality"], row["note"]) == (0, "exact", "no class has a size")
    assert not found.get("run")
