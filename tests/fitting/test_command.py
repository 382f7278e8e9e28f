"""`qcli fit` from end to end."""

import subprocess
import sys

import numpy as np
import pytest
import yaml

import qcli
from tests.support import model_of, run_cli
from tests.tables.logs import poisson, saved, serve, text_of
from tests.tables.test_formats import VARIANTS

OFFICE = [0] * 8 + [20, 50, 60, 50, 30, 45, 55, 35, 20] + [0] * 7


def calls(hourly, days, servers, **more):
    random = np.random.default_rng(1)
    arrivals = poisson(random, hourly, days)
    services, patience = (
        random.lognormal(5.3, 0.8, len(arrivals)),
        random.exponential(240, len(arrivals)),
    )
    kinds = random.choice(["sales", "support"], len(arrivals))
    return serve(arrivals, services, servers, patience, kinds, **more)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("logs"), calls(OFFICE, 12, 5), "calls.csv")


def test_the_model_goes_to_standard_output_and_agrees_with_the_log(log):
    done = run_cli("fit", log)
    assert done.code == 0 and done.out.startswith("# Fitted by qcli to calls.csv")
    assert max(map(len, done.out.splitlines())) <= 80
    assert "agrees" in done.err and "differs" not in done.err and "warning" not in done.err
    assert run_cli("fit", "-", stdin=log.read_bytes()).out.split("\n\n", 1)[1] in done.out


def test_the_other_commands_take_a_model_with_profiles(log):
    found = run_cli("fit", log, "--format", "json").json
    in_log = next(row["log"] for row in found["results"] if row["measure"] == "mean_wait")
    for command in (["analyze", "-"], ["simulate", "-", "--tasks", 100_000]):
        done = run_cli(
            *command, "--measure", "mean_wait", "--format", "json", stdin=found["model_text"]
        )
        assert done.json["results"][0]["value"] == pytest.approx(in_log, rel=0.25)


def test_wrap_up_is_warned_of_with_the_pace_that_allows_for_it(tmp_path):
    result = qcli.fit(saved(tmp_path, calls([45], 8, 5, wrap_up=90)))
    [warning] = result.warnings
    assert (
        warning.startswith("The model does not match the log") and result.row("mean_wait").differs
    )
    pace = float(warning.split("pace=")[1].split()[0])
    assert pace == pytest.approx(276 / (276 + 90), abs=0.03)
    assert "# Warning: The model does not match the log" in result.model_text


def test_a_delay_other_than_queueing_is_not_blamed_on_the_servers(tmp_path):
    tasks = [task._replace(arrival=task.arrival - 60) for task in calls([30], 4, 6)]
    [warning] = qcli.fit(saved(tmp_path, tasks), servers=6).warnings
    assert "a delay other than queueing" in warning and "pace" not in warning


def test_an_overloaded_model_gets_a_warning(tmp_path):
    random = np.random.default_rng(1)
    arrivals = poisson(random, [30], 1)
    path = saved(tmp_path, serve(arrivals, random.exponential(300, len(arrivals)), 4))
    done = run_cli("fit", path, "--servers", 2)
    assert done.code == 0 and "The model is overloaded" in done.err and "unbounded" in done.err


def test_a_log_with_no_service_names_the_flags(tmp_path):
    path = saved(
        tmp_path, "created,resolved\n" + "".join(f"{t * t},{t * t + 9}\n" for t in range(9))
    )
    done = run_cli("fit", path)
    assert (done.code, done.out) == (2, "")
    assert '--service "4 min"' in done.err and "--column start=created" in done.err
    for flags in (["--service", "9"], ["--column", "start=created"]):
        assert model_of(run_cli("fit", path, *flags).out).classes[0].service.mean == 9


def test_names_stay_text(tmp_path):
    names = [
        "no",
        "007",
        "1e3",
        "a: b # c",
        "*",
        "<<",
        '"x\\',
        "[red]",
        "=1+1",
        "{a}",
        "日本",
        "null",
    ]
    rows = [[t * 10, 1, names[t % len(names)]] for t in range(120)]
    done = run_cli("fit", saved(tmp_path, text_of([["arrival", "service", "class"], *rows])))
    assert set(yaml.safe_load(done.out)["classes"]) == set(names)
    assert set(model_of(done.out).class_index) == set(names)


@pytest.mark.parametrize("variant", ["shuffled", "xlsx", "US", "epoch seconds", "mm:ss"])
def test_another_form_of_a_log_gives_the_same_model(tmp_path, variant):
    clean, other = (qcli.fit(saved(tmp_path, VARIANTS[name]())) for name in ("clean", variant))
    assert other.model_text == clean.model_text


def test_files_are_written_but_never_over_the_log(log, tmp_path):
    before = log.read_bytes()
    (tmp_path / "link.svg").symlink_to(log)
    for flags in (["--output", log], ["--plot-file", tmp_path / "link.svg"]):
        done = run_cli("fit", log, *flags)
        assert done.code == 2 and "is the input" in done.err
    done = run_cli("fit", log, "--output", tmp_path / "m.yaml", "--plot-file", tmp_path / "p.svg")
    assert (done.code, done.out, log.read_bytes()) == (0, "", before)
    assert set(qcli.load(tmp_path / "m.yaml").build("base").class_index) == {"sales", "support"}
    assert "Patience: sales" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ["--column", "arrival"],
        ["--where", "sales"],
        ["--servers", "0"],
        ["--service", "soon"],
        ["--interval", "0"],
        ["--duration-unit", "fortnight"],
        ["--steady", "--period", "24h"],
        ["--day-first", "--month-first"],
    ],
)
def test_a_bad_flag_is_named(log, flags):
    done = run_cli("fit", log, *flags)
    assert (done.code, done.out) == (2, "") and done.err.startswith(flags[0])


def test_progress_rises_from_the_start(log):
    shares = []
    qcli.fit(log, progress=lambda text, done: shares.append((text, done)))
    reading = [done for text, done in shares if text == "Reading the log"]
    assert len(reading) > 3 and reading == sorted(reading) and reading[0] == 0


def test_the_function_survives_importing_its_package():
    code = "import qcli.fitting.fit, qcli; assert callable(qcli.fit)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_check_takes_the_flags_of_a_simulation(tmp_path):
    rows = "".join(f"{10 * t},{t % 3},{5 + t % 2},{'ab'[t % 2]}\n" for t in range(200))
    (path := tmp_path / "log.csv").write_text("arrival,wait,service,class\n" + rows)
    flags = ["--servers", 2, "--seed", 7, "--confidence", "90%", "--jobs", 1]
    report = run_cli("fit", path, *flags).err
    assert "90% interval" in report and "seed 7" in " ".join(report.split())
