"""Searches on models in which more is not always better, and what they may claim."""

import pytest

import qcli
from qcli.decide.search import branch_and_bound
from tests.decide import small_models
from tests.support import run_cli

ONE_THREAD = qcli.Settings(jobs=1, time_limit=300)


def unequal(first, second, arrivals, share, **station):
    groups = [{"count": count, "speed": speed} for count, speed in (first, second)]
    return {
        "stations": {"desk": {"servers": groups, **station}},
        "classes": {"x": {"arrivals": arrivals, "service": 1}},
        "standards": [{"measure": "response_within(2)", "min": share}],
    }


def gate_and_desk(*standards):
    stations = {
        "gate": {"servers": 3, "capacity": 3, "service": 1},
        "desk": {"servers": 3, "service": 1},
    }
    classes = {"x": {"arrivals": 2.5, "route": ["gate", "desk"]}}
    return {"stations": stations, "classes": classes, "standards": list(standards)}


AFTER_A_LOSS = gate_and_desk(
    {"measure": "mean_wait", "max": 0.06}, {"measure": "blocking", "max": 0.5}
)


def test_a_smaller_gate_lets_a_smaller_desk_do():
    result = qcli.size(AFTER_A_LOSS)
    assert (result.best["stations.gate.servers"], result.best["stations.desk.servers"]) == (2, 3)
    assert result.results[0].value == pytest.approx(0.0556, abs=5e-5)
    assert (result.proved, result.searched, result.note) == (True, None, None)


def test_fewer_servers_in_a_closed_loop_leave_capacity_for_an_open_class():
    source = {
        "stations": {
            "app": {"servers": 2, "service": 2},
            "db": {"servers": 2, "capacity": 2, "service": 1},
        },
        "classes": {
            "jobs": {"population": 8, "think": 1, "route": ["app", "db"]},
            "users": {"arrivals": 0.5, "route": ["db"]},
        },
        "standards": [{"measure": "blocking", "class": "users", "max": 0.25}],
    }
    result = qcli.size(source, ["stations.app.servers"])
    assert (result.best, result.proved) == ({"stations.app.servers": 1}, True)
    assert result.results[0].value == pytest.approx(0.2, abs=5e-4)


def test_more_slow_servers_make_responses_worse():
    result = qcli.size(unequal((1, 1), (1, 0.25), 0.5, 0.685, pick="random"))
    assert (list(result.best.values()), result.proved) == ([2, 1], True)
    assert result.results[0].value == pytest.approx(0.754, abs=5e-4)


def test_more_load_can_help_where_a_slow_server_is_the_first_choice():
    (scenario,) = qcli.check(unequal((1, 0.25), (3, 1), 0.2, 0.7), remedies=False).scenarios
    assert 2 < scenario.min_load < 3
    assert 10 < scenario.max_load < 12
    assert (scenario.reason, "tried the load at" in scenario.searched) == ("incompatible", True)


def test_a_scan_that_finds_no_load_says_only_that():
    (scenario,) = qcli.check(unequal((1, 0.25), (3, 1), 0.2, 0.9), remedies=False).scenarios
    assert (scenario.reason, scenario.max_load) == ("incompatible", None)
    assert scenario.note.startswith("No load that was tried meets")


def test_a_size_that_is_not_proved_is_not_called_the_least(monkeypatch, tmp_path):
    monkeypatch.setattr(branch_and_bound, "_MAX_ENUMERATED", 1)
    path = tmp_path / "model.json"
    path.write_text(str(AFTER_A_LOSS))
    page, data = run_cli("size", path), run_cli("size", path, "--format", "json").json
    assert (page.code, data["verdict"], data["proved"]) == (0, "compatible", False)
    assert "least" not in page.out
    assert "candidates were tried, with stations.gate.servers=" in " ".join(page.out.split())


def test_nothing_found_among_unlimited_candidates_is_undecided(monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_BOX_MARGIN", 1)
    result = qcli.size(unequal((1, 1), (1, 0.25), 0.5, 0.9))
    assert (result.verdict, result.best, result.proved) == ("undecided", None, False)
    assert "stations.desk.servers.0.count=1.." in result.searched


def test_nothing_found_among_all_candidates_cannot_be_met():
    result = qcli.size(unequal((1, 1), (1, 0.25), 0.5, 0.9, capacity=4))
    assert (result.verdict, result.proved) == ("incompatible", True)


def test_a_long_buffer_may_save_a_server():
    """M/M/9/K at 8.95 erlangs needs a far longer buffer than any that ten servers need."""
    source = {
        "stations": {"desk": {}},
        "classes": {"x": {"arrivals": 8.95, "service": 1}},
        "standards": [{"measure": "blocking", "max": 0.002}],
    }
    result = qcli.size(source, ["stations.desk.servers", "stations.desk.capacity"])
    assert (result.best["stations.desk.servers"], result.proved) == (9, True)


def test_a_figure_far_from_its_limit_is_not_taken_for_one_that_no_longer_improves(monkeypatch):
    """Rare batches of 12 wait unless each task has a server; they hardly ever overlap."""
    monkeypatch.setattr(branch_and_bound, "_BOX_MARGIN", 1)
    source = {
        "stations": {"desk": {}},
        "classes": {"x": {"arrivals": 1e-12, "batch": 12, "service": 1}},
        "standards": [{"measure": "mean_wait", "max": 1e-9}],
    }
    assert qcli.size(source, settings=ONE_THREAD).best == {"stations.desk.servers": 12}


def test_servers_and_lines_for_a_service_level_are_proved():
    source = {
        "stations": {"desk": {}},
        "classes": {"x": {"arrivals": 10, "service": 1}},
        "standards": [
            {"measure": "wait_within(0.1)", "min": 0.8},
            {"measure": "blocking", "max": 0.01},
        ],
    }
    file, paths = qcli.load(source), ["stations.desk.servers", "stations.desk.capacity"]
    grid = (
        dict(zip(paths, (n, n + buffer), strict=True)) for n in range(9, 15) for buffer in range(25)
    )
    result = qcli.size(file, paths)
    assert result.best == next(changes for changes in grid if small_models.passes(file, changes))
    assert result.proved


@pytest.mark.parametrize("seed", range(6))
def test_size_agrees_with_exhaustive_enumeration(seed):
    assert small_models.check_size(small_models.draw(seed)).startswith("size")


@pytest.mark.parametrize("seed", [0, 2, 5, 6])
def test_ranges_and_remedies_agree_with_exhaustive_enumeration(seed):
    assert small_models.check_ranges_and_remedies(small_models.draw(seed)).startswith("check")
