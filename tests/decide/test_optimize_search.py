"""`optimize` against exhaustive enumeration, and what it says when it has not tried everything."""

import itertools
import math
import random
import signal
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from qcli import InputError, NoAnswerError, Settings, load, optimize, sweep
from qcli.decide.optimize import objective as objective_module
from qcli.measures.query import Answer
from qcli.simulation import budget
from qcli.simulation import estimate as simulator
from tests.support import answer, run_cli

UNLIMITED = Settings(time_limit=math.inf, precision=0.05, jobs=1)
TWO_CLASSES = {
    "stations": {"s": {}},
    "classes": {"long": {"arrivals": 0.1, "service": 4}, "short": {"arrivals": 0.4, "service": 1}},
}


def random_case(seed):
    """A model, each --vary with the changes that it stands for, and an objective."""
    draw = random.Random(seed)

    def whole(path, low, high):
        return f"{path}={low}..{high}", [{path: n} for n in range(low, high + 1)]

    if seed % 3 == 0:
        names = draw.sample("abcdef", draw.randint(2, 4))
        classes = {
            name: {
                "arrivals": draw.uniform(0.02, 0.1),
                "service": {"mean": draw.uniform(0.3, 2), "cv": draw.choice([0, 1, 2])},
            }
            for name in names
        }
        paths = [f"classes.{name}.priority" for name in names]
        ranks = [[1] * len(names), *itertools.permutations(range(1, len(names) + 1))]
        orders = [dict(zip(paths, order, strict=True)) for order in ranks]
        varied = [("priority", orders), whole("stations.s.speed", 1, 1)]
        return {"stations": {"s": {}}, "classes": classes}, varied, "minimize", "mean_wait"
    tasks = {"arrivals": draw.uniform(0.5, 6), "service": 1}
    if seed % 3 == 1:
        tasks["patience"] = draw.uniform(2, 20)
    varied = [
        whole("stations.s.capacity", 2, 30),
        whole("stations.s.servers", 1, draw.randint(2, 4)),
    ]
    measure = draw.choice(
        [f"number_equals({draw.randint(2, 9)})", "number_variance", "wait_probability"]
    )
    model = {"stations": {"s": {}}, "classes": {"a": tasks}}
    return model, varied, draw.choice(["maximize", "minimize"]), measure


def enumerated(source, varied, measure):
    file = load(source)
    for parts in itertools.product(*(changes for _, changes in varied)):
        try:
            model = file.build(changes={path: to for part in parts for path, to in part.items()})
        except InputError:
            continue
        yield answer(model, measure).value


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_what_enumeration_finds_in_any_order_of_flags_and_classes(seed):
    source, varied, goal, measure = random_case(seed)
    right = (max if goal == "maximize" else min)(enumerated(source, varied, measure))
    flags, aim = [flag for flag, _ in varied], {goal: measure, "settings": UNLIMITED}
    found = optimize(source, flags, **aim)
    assert found.results[0].value == pytest.approx(right, rel=1e-6, abs=1e-12)
    assert found.scenarios[0].tried == found.scenarios[0].candidates
    backwards = source | {"classes": dict(reversed(source["classes"].items()))}
    assert optimize(backwards, flags[::-1], **aim).best == found.best


@pytest.fixture
def objective(monkeypatch):
    """Makes the figures a given function of the model, which takes one second on a fake clock."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def use(function):
        def solved(model, queries):
            clock.now += 1
            return dict.fromkeys(queries, Answer(function(model), "exact", "test")), []

        monkeypatch.setattr(objective_module, "solve_objective", solved)
        monkeypatch.setattr("qcli.decide.optimize.optimize.solve_objective", solved)
        return clock

    return use


ONE_CLASS = {"stations": {"s": {}}, "classes": {"a": {"arrivals": 0.5, "service": 1}}}


def test_a_narrow_optimum_among_whole_numbers_is_found(objective):
    objective(lambda model: 1.0 if model.stations[0].servers == 23 else 5.0)
    found = optimize(
        ONE_CLASS, "stations.s.servers=1..200", minimize="mean_wait", settings=UNLIMITED
    )
    assert (found.best, found.warnings) == ({"stations.s.servers": 23}, ())


def test_the_higher_of_two_peaks_is_found_when_the_scan_samples_it_lower(objective):
    def peaks(model):
        speed = model.stations[0].speed
        return math.exp(-((speed - 3) ** 2)) + 1.2 * math.exp(-4 * (speed - 9.4) ** 2)

    objective(peaks)
    found = optimize(ONE_CLASS, "stations.s.speed=1..13", maximize="throughput", settings=UNLIMITED)
    assert found.best["stations.s.speed"] == pytest.approx(9.4, abs=1e-3)


@pytest.mark.parametrize("vary", ["stations.s.servers=1..5000", "priority"])
def test_a_search_that_leaves_points_out_says_so(vary, objective):
    objective(lambda model: 1.0)
    source = ONE_CLASS | {"classes": {name: {"arrivals": 0.1, "service": 1} for name in "abcdefg"}}
    flags = ["--vary", vary, "--minimize", "mean_wait", "--time-limit", "never"]
    done = run_cli("optimize", "-", *flags, stdin=str(source))
    assert "Lowest mean_wait of the points tried" in done.out
    assert "can miss the best" in done.err and " of 5,0" in done.err


def test_nothing_is_evaluated_after_the_time_limit_and_the_rest_is_named(objective):
    clock = objective(lambda model: 1.0)
    found = optimize(
        ONE_CLASS,
        "stations.s.servers=20..60",
        minimize="mean_wait",
        settings=Settings(time_limit=0.4),
    )
    assert clock.now == 1
    assert "1 of 41. Not tried: stations.s.servers 20 to 39, 41 to 60." in found.warnings[0]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_the_time_limit_cuts_any_exact_evaluation_but_the_first(objective):
    def slow_after_the_first(model):
        if model.stations[0].servers > 1:
            time.sleep(60)
        return 1.0

    objective(slow_after_the_first)
    settings = Settings(time_limit=1.01)
    found = optimize(ONE_CLASS, "stations.s.servers=1,2", minimize="mean_wait", settings=settings)
    assert found.scenarios[0].tried == 1


def test_scenarios_that_the_time_limit_leaves_out_are_named(objective):
    clock = objective(lambda model: 1.0)
    source = ONE_CLASS | {"scenarios": {name: {"load": 1.1} for name in "xyz"}}
    found = optimize(source, "pace=1..2", minimize="mean_wait", settings=Settings(time_limit=0.5))
    assert (clock.now, [each.scenario for each in found.scenarios]) == (2, ["base", "x"])
    assert found.warnings[-1].endswith("before these scenarios: y, z.")


@pytest.mark.parametrize("value", [None, math.inf])
def test_the_time_limit_ends_a_search_that_has_found_no_finite_value(value, objective):
    clock = objective(lambda model: value)
    with pytest.raises(NoAnswerError, match="time limit ended the search before any point"):
        optimize(ONE_CLASS, "pace=1..2", minimize="mean_wait", settings=Settings(time_limit=3))
    assert clock.now == 3


def test_an_overloaded_model_as_written_is_not_said_to_do_better():
    source = ONE_CLASS | {"classes": {"a": {"arrivals": 1.5, "service": 1}}}
    found = optimize(source, "stations.s.servers=1..3", minimize="mean_wait")
    assert not any("does better" in warning for warning in found.warnings)


def test_a_class_that_loses_is_named():
    # Cobham's formula: the mean residual work is 2, so 2 / 0.2 in arrival order, and
    # 2 / (0.6 * 0.2) behind the short tasks.
    found = optimize(TWO_CLASSES, "priority", minimize="mean_wait")
    assert found.warnings == ("The best point makes mean_wait worse for long (from 10 to 16.67).",)


def test_a_scenario_whose_value_is_overridden_is_named():
    changes = {
        "fewer": {"set": {"stations.s.servers": 2}},
        "more": {"set": {"stations.s.servers": "+1"}},
    }
    found = optimize(
        ONE_CLASS | {"scenarios": changes}, "stations.*.servers=1,3", minimize="mean_wait"
    )
    (warning,) = found.warnings
    assert 'overrides what the scenario "fewer" sets for stations.s.servers' in warning


def test_a_key_that_only_the_varied_values_give_an_effect_gets_no_warning():
    source = TWO_CLASSES | {"stations": {"s": {"preemption": "resume"}}}
    for command in (
        lambda vary: optimize(source, vary, minimize="mean_response"),
        lambda vary: sweep(source, vary, "mean_response"),
    ):
        assert "no effect" in str(command("pace=1,2").warnings)
        assert "no effect" not in str(command("classes.long.priority=1,2").warnings)


class TestBySimulation:
    @pytest.fixture(autouse=True)
    def no_exact_methods(self, monkeypatch):
        def unsolved(model, queries):
            return dict.fromkeys(queries, Answer(None)), list(queries)

        monkeypatch.setattr(objective_module, "exact_answers", unsolved)

    @staticmethod
    def alter_runs(monkeypatch, alter):
        real = simulator.estimate

        def estimate(model, queries, settings, **more):
            return alter(model, settings, real(model, queries, settings, **more))

        monkeypatch.setattr(simulator, "estimate", estimate)

    def test_a_class_that_loses_is_named(self):
        found = optimize(TWO_CLASSES, "priority", minimize="mean_wait", settings=UNLIMITED)
        assert any("worse for long (from" in warning for warning in found.warnings)

    @pytest.mark.parametrize(
        ("unsteady", "goal", "ties"), [(1, "minimize", 0), (2, "minimize", 1), (2, "maximize", 1)]
    )
    def test_a_run_short_of_steady_state_decides_only_against_its_bias(
        self, unsteady, goal, ties, monkeypatch
    ):
        self.alter_runs(
            monkeypatch,
            lambda model, _, found: replace(
                found, is_long_enough=model.stations[0].servers != unsteady
            ),
        )
        monkeypatch.setattr("qcli.decide.optimize.search._MAX_TASKS", objective_module.FIRST_TASKS)
        found = optimize(
            ONE_CLASS, "stations.s.servers=1,2", settings=UNLIMITED, **{goal: "mean_wait"}
        )
        assert len(found.scenarios[0].ties) == ties
        warned = any("too short for steady state" in warning for warning in found.warnings)
        assert warned == ((unsteady, goal) == (2, "minimize"))

    @pytest.mark.parametrize("late", [{2}, {1, 2}])
    def test_a_point_whose_first_run_gives_no_value_gets_a_longer_one(self, late, monkeypatch):
        def too_short(model, settings, found):
            if (
                model.stations[0].servers not in late
                or settings.tasks != objective_module.FIRST_TASKS
            ):
                return found
            return replace(
                found, answers=dict.fromkeys(found.answers, Answer(None)), is_long_enough=False
            )

        self.alter_runs(monkeypatch, too_short)
        found = optimize(
            ONE_CLASS, "stations.s.servers=1,2", minimize="mean_wait", settings=UNLIMITED
        )
        assert (found.best, found.warnings) == ({"stations.s.servers": 2}, ())

    @pytest.mark.parametrize(("scenario", "seed"), [("base", 2), ("busy", 1)])
    def test_ctrl_c_starts_no_further_run_and_keeps_what_is_finished(
        self, scenario, seed, monkeypatch
    ):
        def interrupt(model, settings, found):
            assert not interrupted
            if (model.scenario, settings.seed) != (scenario, seed):
                return found
            interrupted.append(True)
            return replace(found, run=replace(found.run, stopped_by="interrupt"))

        interrupted = []
        self.alter_runs(monkeypatch, interrupt)
        source = ONE_CLASS | {"scenarios": {"busy": {"load": 1.1}}}
        flags = ["--vary", "pace=1,2", "--minimize", "mean_wait", "--precision", "10%"]
        done = run_cli("optimize", "-", *flags, stdin=str(source))
        assert done.code == 130 and done.out.count("Lowest") == 1
        assert "Interrupted before these scenarios: busy." in done.err
