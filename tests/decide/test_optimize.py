import itertools
import math

import numpy as np
import pytest

from qcli import InputError, NoAnswerError, Settings, analyze, load, optimize
from tests.support import CONFIGS, exact, run_cli

FRECHET = {"dist": "frechet", "shape": 3, "scale": 0.324593}
CELL = {
    "classes": {
        "a": {"arrivals": 1, "service": {"mean": 1, "cv": 2}, "patience": 1, "reward": 2},
        "b": {"arrivals": 2, "service": {"mean": 0.5, "cv": 1.5}, "patience": 2},
    }
}


def unnoticed(arrivals=0.1, **more):
    tasks = {"arrivals": arrivals, "service": FRECHET, "patience": 4, "expires": "unnoticed"}
    return {"classes": {"a": tasks | {"allot": 0.8, "completion": "unnoticed"}}, **more}


def plain(**keys):
    return {"classes": {"a": {"arrivals": 0.5, "service": 1, **keys}}}


@pytest.mark.parametrize(
    ("arrivals", "allot", "success"),
    [(0.1, 1.2840, 0.870156), (0.5, 0.8776, 0.809404), (1, 0.7123, 0.740280)],
)
def test_the_best_allotted_times_of_gavers_table_1(arrivals, allot, success):
    found = optimize(unnoticed(arrivals), "classes.a.allot", maximize="success")
    assert found.best == {"classes.a.allot": pytest.approx(allot, abs=2e-4)}
    assert found.results[0].value == pytest.approx(success, abs=1e-6)
    assert (found.results[0].quality, found.run, found.warnings) == ("exact", None, ())


def test_two_allotted_times_at_once_beat_every_point_of_a_grid():
    found, file = optimize(CELL, "classes.*.allot"), load(CELL)
    assert found.objective.measure == "reward_share"
    assert exact(file.build(changes=found.best), "reward_share") == found.results[0].value
    for a, b in itertools.product(np.geomspace(0.05, 5, 7), repeat=2):
        model = file.build(changes={"classes.a.allot": a, "classes.b.allot": b})
        assert exact(model, "reward_share") < found.results[0].value


def test_never_is_a_candidate():
    found = optimize(plain(patience=50), "allot")
    assert (found.best, found.warnings) == ({"classes.a.allot": "never"}, ())


@pytest.mark.parametrize("vary", ["allot", "allot=0.1..3"])
def test_a_cut_off_lands_on_a_fixed_service_time(vary):
    service = {"dist": "empirical", "values": [0.7131, 30], "weights": [0.9, 0.1]}
    assert optimize(plain(service=service, patience=2), vary).best == {"classes.a.allot": 0.7131}


@pytest.mark.parametrize("unit", [{"time_unit": "h"}, {}])
def test_the_best_can_be_set_in_a_model_with_units(unit):
    source = unnoticed("0.1/min", **unit)
    timed = {"service": FRECHET | {"scale": "0.324593 min"}, "patience": "4 min", "allot": "1 min"}
    source["classes"]["a"] |= timed
    for vary in ("allot", "allot=30s..2min"):
        best = optimize(source, vary).best
        assert analyze(load(source, set=best)).row("success").value == pytest.approx(
            0.870156, abs=1e-6
        )


@pytest.mark.parametrize(
    ("span", "end"), [("0.2..1", 1), ("2..5", 2), ("0.2..1:5", 1), ("0..1", 1)]
)
def test_a_best_point_on_a_bound_is_said_to_be(span, end):
    found = optimize(unnoticed(), f"classes.a.allot={span}")
    assert (found.best, found.scenarios[0].on_bound) == (
        {"classes.a.allot": end},
        ("classes.a.allot",),
    )
    assert "on a bound" in found.warnings[0]


def test_each_scenario_has_its_own_best():
    found = optimize(unnoticed(scenarios={"busy": {"load": 10}}), "allot").to_dict()
    assert [each["best"]["classes.a.allot"] for each in found["scenarios"]] == pytest.approx(
        [1.2840, 0.7123], abs=2e-4
    )
    assert found["best"] == found["scenarios"][0]["best"]


def test_the_best_option_of_gavers_table_2():
    ways = [("k1", 0.5, 0.8), ("k2", 0.25, 0.7), ("k3", 0.15, 0.6)]
    options = [{"name": n, "service": {"mean": t, "cv": 0}, "success": p} for n, t, p in ways]
    tasks = {"arrivals": 0.95, "patience": 1, "expires": "unnoticed", "options": options}
    assert optimize({"classes": {"a": tasks}}, "option").best == {"classes.a.option": "k2"}


@pytest.mark.parametrize("means", [(3, 1, 2), (5, 2, 7, 1, 3, 6, 4)])
def test_the_shortest_service_goes_first_for_the_least_wait(means):
    classes = {f"c{mean}": {"arrivals": 0.03, "service": mean} for mean in means}
    found = optimize({"classes": classes}, "priority", minimize="mean_wait")
    assert found.best == {f"classes.c{mean}.priority": mean for mean in means}


def test_the_objective_can_be_one_class():
    found = optimize(CELL, "classes.*.priority", maximize="success", task_class="b")
    assert found.best == {"classes.a.priority": 2, "classes.b.priority": 1}
    assert (found.results[0].task_class, found.results[0].measure) == ("b", "success")


def test_exact_equals_are_reported_and_the_files_own_value_kept():
    source = plain() | {"stations": {"s": {"discipline": "lcfs"}}}
    found = optimize(source, "stations.s.discipline=fcfs,lcfs,ps", minimize="mean_wait")
    assert found.best == {"stations.s.discipline": "lcfs"}
    assert len(found.scenarios[0].ties) == 2
    assert "cannot be told apart" in found.warnings[0]


@pytest.mark.parametrize("span", ["1..12", "1..500"])
def test_a_count_is_searched_among_whole_numbers(span):
    source = plain(arrivals=0.9) | {"stations": {"s": {}}}
    file, measure = load(source), "response_within(6)"
    shares = {
        k: exact(file.build(changes={"stations.s.capacity": k}), measure) for k in range(1, 30)
    }
    found = optimize(source, f"stations.s.capacity={span}", maximize=measure)
    assert found.best == {"stations.s.capacity": max(shares, key=shares.get)}


def test_the_load_with_the_most_useful_work():
    found = optimize(plain(arrivals=1), "load=0.1..3", maximize="number_equals(3)")
    assert found.best["load"] == pytest.approx(0.75, abs=1e-3)  # the peak of (1 - x) x^3


def test_an_objective_that_is_unbounded_everywhere_has_no_answer():
    with pytest.raises(NoAnswerError, match="unbounded at every point"):
        optimize(plain(arrivals=9), "pace=1..2", minimize="mean_wait")


@pytest.mark.parametrize(
    ("vary", "keys", "message"),
    [
        ("classes.a.service", {}, "needs a range or a list"),
        ("classes.z.allot", {}, 'has no "z"'),
        ("option", {}, "no class with options"),
        ("discipline=fcfs,fifi", {}, "fifi"),
        ("classes.a.nothing=1..2", {}, "unknown key"),
        (["allot", "classes.a.allot"], {}, "varied twice"),
        ("classes.a.priority", {}, "--vary priority"),
        ("allot", {"maximize": "sucess"}, 'Did you mean "success"'),
        ("allot", {"maximize": "success", "minimize": "mean_wait"}, "Give one"),
        ("allot", {"task_class": "z"}, 'there is no "z"'),
    ],
)
def test_bad_requests_are_refused(vary, keys, message):
    with pytest.raises(InputError, match=message):
        optimize(CELL, vary, **keys)


def test_a_model_without_deadlines_needs_an_objective():
    with pytest.raises(InputError, match="--minimize"):
        optimize(plain(), "pace=1..2")


def test_a_policy_leaves_no_priorities_to_choose():
    with pytest.raises(InputError, match="does not go with priorities"):
        optimize(CONFIGS / "targeting-cell.yaml", "priority")


def test_a_model_that_beats_every_candidate_is_said_to():
    found = optimize(unnoticed(), "allot=0.1,0.2")
    assert any("as it is written does better" in warning for warning in found.warnings)


def test_the_time_limit_ends_an_exact_search_too():
    found = optimize(CELL, "allot", settings=Settings(time_limit=1e-9))
    assert any("time limit" in warning for warning in found.warnings)
    assert math.isfinite(found.results[0].value)


def test_the_command_prints_flags_that_reproduce_its_figure():
    model = (CONFIGS / "targeting-cell.yaml", "--set", "stations.analyst.discipline=fcfs")
    done = run_cli("optimize", *model, "--vary", "classes.site.allot", "--plot")
    (flags,) = (line.split() for line in done.out.splitlines() if line.startswith("--set"))
    again = run_cli("analyze", *model, *flags, "--measure", "reward_share", "--format", "json")
    assert f"Highest reward_share: {again.json['results'][0]['value']:.1%}," in done.out
    assert "classes.site.allot (min)" in done.out


class TestBySimulation:
    QUICK = Settings(precision=0.05, time_limit=math.inf, jobs=1)

    @staticmethod
    def hidden(source):
        """Room that is never used changes no figure, but rules out the exact methods."""
        return source | {"stations": {"s": {"capacity": 10**6}}}

    def test_the_winner_is_nearly_as_good_as_the_exact_best(self):
        source = plain(arrivals=1.5, service={"mean": 1, "cv": 2}, patience=2)
        found = optimize(self.hidden(source), "allot=0.02..2", settings=self.QUICK)
        truth, row = exact(load(source, set=found.best).build(), "success"), found.results[0]
        assert row.quality == "simulated"
        assert truth > optimize(source, "allot").results[0].value * (1 - self.QUICK.precision / 10)
        assert abs(row.value - truth) < 2 * (row.high - row.low)

    def test_the_figure_comes_from_random_numbers_that_the_search_never_saw(self, monkeypatch):
        from qcli.simulation import estimate as module

        seeds, real = [], module.estimate

        def spy(model, queries, settings, **more):
            seeds.append(settings.seed)
            return real(model, queries, settings, **more)

        monkeypatch.setattr(module, "estimate", spy)
        first = optimize(self.hidden(CELL), "priority", settings=self.QUICK)
        assert seeds == sorted(seeds)  # the search, then the winner
        assert seeds.count(seeds[0]) >= 3
        assert set(seeds) == {self.QUICK.seed, self.QUICK.seed + 1}
        assert optimize(self.hidden(CELL), "priority", settings=self.QUICK).results == first.results

    def test_candidates_that_are_truly_equal_cannot_be_told_apart(self):
        source = self.hidden(plain(service={"mean": 1, "cv": 2}, patience=2))
        settings = Settings(precision=0.05, confidence=0.999, time_limit=math.inf, jobs=1)
        found = optimize(source, "discipline=fcfs,lcfs,random", settings=settings)
        assert len(found.scenarios[0].ties) == 2
        assert any("cannot be told apart" in warning for warning in found.warnings)

    def test_exact_and_simulated_candidates_meet(self):
        source = plain(service={"mean": 1, "cv": 0.8})
        found = optimize(source, "discipline", minimize="mean_wait", settings=self.QUICK)
        assert found.best == {"stations.stage.discipline": "sjf"}

    def test_policies_are_left_out_where_they_cannot_run(self):
        source = plain(arrivals=1.2, patience={"mean": 2, "cv": 0.5}) | {
            "stations": {"s": {"servers": 2}}
        }
        found = optimize(source, "discipline", settings=self.QUICK)
        assert any("Left out" in warning and "myopic" in warning for warning in found.warnings)
