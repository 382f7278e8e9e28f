"""How a run is steered: its seeds, its reasons to stop, and its comparisons."""

import math
from dataclasses import replace

import pytest

import qcli
from qcli.errors import InputError
from qcli.measures.selection import Selection, select_queries
from qcli.model.measure_registry import MEASURES
from qcli.simulation import experiment, runner
from qcli.simulation.budget import TimeBudget
from qcli.simulation.estimate import difference, estimate
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import lower
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import Checkpoint, HaltedError, Replication
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.estimators import EXEMPT_FROM_PRECISION, NEVER_SEEN
from qcli.simulation.statistics.sums import SIMULATED_MEASURES
from tests.simulation.helpers import SURE, assert_covers, desk, run, traced
from tests.simulation.test_feature_pairs import FEATURES, with_features
from tests.support import CONFIGS, figure, model_of

MM1 = desk({"arrivals": 0.8, "service": 1})
MODEL = model_of(MM1)
WAIT = figure(MODEL, "mean_wait")


def everything(model, **settings):
    return estimate(model, select_queries(model, Selection()), Settings(**settings))


def test_the_output_depends_on_the_seed_and_not_on_the_threads():
    one, two, other = (
        everything(MODEL, precision=0.03, jobs=jobs, seed=seed)
        for jobs, seed in ((1, 1), (3, 1), (1, 2))
    )
    assert one == two
    assert one.answers[WAIT] != other.answers[WAIT]


def test_the_precision_is_met_and_the_gain_is_reported():
    found = estimate(MODEL, [WAIT], Settings(precision=0.002))
    answer = found.answers[WAIT]
    assert (answer.high - answer.low) / 2 <= 0.002 * answer.value
    assert found.run.stopped_by == "precision"
    assert found.run.variance_reduction > 100


def test_controls_narrow_the_interval_of_the_same_run():
    service = {"dist": "lognormal", "mean": 1, "cv": 1.5}
    widths = []
    for controlled in (False, True):
        model = desk({"arrivals": 0.8, "service": service})
        found = assert_covers(
            model, {"mean_wait": 6.5}, tasks=400_000, variance_reduction=controlled
        )
        widths += (answer.high - answer.low for answer in found.answers.values())
    assert widths[0] > 10 * widths[1]


def test_controls_hold_with_renewal_arrivals_batches_sizes_and_every_route_step():
    route = [
        {"choose": [{"p": 0.3, "route": []}, {"p": 0.7, "route": ["y"]}]},
        {
            "repeat": {"dist": "empirical", "values": [0, 1, 3]},
            "route": ["x", {"shortest": ["x", "y"]}],
        },
    ]
    size = {"dist": "exponential", "mean": 1}
    classes = {
        "a": {
            "arrivals": {"mean": 12, "cv": 0.5},
            "batch": {"dist": "empirical", "values": [1, 2]},
        },
        "b": {"arrivals": 0.1, "route": route, "size": size, "service": {"per_size": 0.8}},
    }
    model = {
        "stations": {
            "x": {"service": 1, "next": {"y": 0.5}},
            "y": {"service": 2, "next": {"x": 0.2}},
        },
        "classes": classes,
    }
    names = ["mean_response", "utilization at x", "utilization at y", "mean_wait at y"]
    plain, _ = run(model, names, tasks=600_000, variance_reduction=False, seed=2)
    controlled, found = run(model, names, tasks=300_000)
    assert found.run.variance_reduction
    for name in names:
        assert controlled[name].low < plain[name].high and plain[name].low < controlled[name].high


@pytest.mark.parametrize("source", [MM1, desk({"population": 5, "think": 3, "service": 1})])
def test_tasks_are_about_as_many_as_asked(source):
    assert run(source, ["mean_wait"], tasks=70_000)[1].run.tasks == pytest.approx(70_000, rel=0.1)


@pytest.mark.parametrize("replications", [1, 3, 100])
def test_any_number_of_replications_gives_an_interval(replications):
    found = assert_covers(MM1, {"mean_wait": 4}, replications=replications, tasks=400_000)
    assert found.run.replications == replications


def test_a_warm_up_can_be_given():
    assert_covers({"time_unit": "min", **MM1}, {"mean_wait": 4}, warmup="10 h")
    with pytest.raises(InputError, match="--warmup"):
        run(MM1, ["mean_wait"], warmup="10 h")


def test_enough_takes_the_place_of_the_precision():
    widths = []

    def enough(intervals, look):
        loose, sure = (intervals(confidence)[WAIT] for confidence in (0.9, 0.999))
        assert sure.low < loose.low < loose.high < sure.high and look == len(widths)
        widths.append(sure.high - sure.low)
        return look == 3

    assert estimate(MODEL, [WAIT], Settings(), enough=enough).run.stopped_by == "verdict"
    assert widths[3] < widths[0]


def test_an_interrupt_returns_what_there_is():
    def press_ctrl_c(doing, share):
        calls.append(doing)
        if calls.count("Simulating") == 2:
            raise KeyboardInterrupt

    calls = []
    found = estimate(
        MODEL, [WAIT], Settings(precision=1e-5, confidence=SURE, progress=press_ctrl_c)
    )
    assert found.run.stopped_by == "interrupt"
    assert found.answers[WAIT].low < 4 < found.answers[WAIT].high


def test_the_time_limit_returns_what_there_is(monkeypatch):
    ticks = iter(range(10**9))
    monkeypatch.setattr(runner.time, "monotonic", lambda: next(ticks))
    found = estimate(
        MODEL, [WAIT], Settings(precision=1e-6, confidence=SURE, time_limit=300, jobs=1)
    )
    assert found.run.stopped_by == "time_limit" and "time limit" in found.warnings[0]
    assert found.answers[WAIT].low < 4 < found.answers[WAIT].high


def test_a_rare_class_is_exempt_unless_it_is_all_that_is_asked():
    model = model_of(
        desk({"a": {"arrivals": 0.5, "service": 1}, "b": {"arrivals": 5e-4, "service": 1}})
    )
    rare = figure(model, "mean_wait", None, "b")
    assert everything(model, precision=0.05).answers[rare].note == EXEMPT_FROM_PRECISION
    alone = estimate(model, [rare], Settings(precision=0.4)).answers[rare]
    assert alone.high - alone.low < 0.8 * alone.value and alone.note is None


def test_an_event_that_was_never_seen_gets_a_bound():
    answers, _ = run(
        desk({"arrivals": 0.5, "service": 1}, capacity=40), ["blocking", "abandonment"]
    )
    assert answers["blocking"].value == 0 < answers["blocking"].high < 1e-3
    assert answers["blocking"].note == NEVER_SEEN
    assert answers["abandonment"].high == 0


def test_a_group_has_no_figure_for_one_of_its_classes():
    classes = {name: {"arrivals": 0.2, "service": 1} for name in "ab"}
    model = desk(classes, servers=[{"count": 1, "classes": ["a"]}, {"count": 1}])
    answers, _ = run(model, [f"utilization at desk/{group} of a" for group in (1, 2)])
    assert [answer.value is None for answer in answers.values()] == [False, True]


def test_infinite_variance_is_warned_of():
    service = {"dist": "pareto", "shape": 1.8, "scale": 1}
    answers, found = run(desk({"arrivals": 0.2, "service": service}), ["mean_wait"])
    assert "infinite variance" in found.warnings[0]
    assert answers["mean_wait"].high == math.inf


@pytest.mark.parametrize("tasks", [200_000, 300_000])
def test_common_random_numbers_sharpen_a_difference(tasks):
    slower = model_of(desk({"arrivals": 0.8, "service": 1.01}))
    settings = Settings(tasks=200_000, variance_reduction=False)
    a, b = (
        estimate(slower, [WAIT], replace(settings, tasks=tasks)),
        estimate(MODEL, [WAIT], settings),
    )
    change = difference(a, b, WAIT, SURE)
    assert change.low < 0.808 * 1.01 / 0.192 - 4 < change.high
    if tasks == settings.tasks:
        assert change.high - change.low < (b.answers[WAIT].high - b.answers[WAIT].low) / 2


def test_a_trace_has_about_as_many_rows_as_tasks(tmp_path):
    run(MM1, ["mean_wait"], tasks=5_000, trace=tmp_path / "all.csv")
    assert len((tmp_path / "all.csv").read_text().splitlines()) == pytest.approx(5_000, rel=0.1)
    unfinished = traced(desk({"arrivals": 5, "service": 100}), 10, tmp_path)
    assert {(row["end"], row["wait"], row["service"]) for row in unfinished} == {(None,) * 3}


def test_the_time_limit_ends_a_trace(tmp_path, monkeypatch):
    ticks, target = iter(range(10**9)), tmp_path / "cut.csv"
    monkeypatch.setattr(runner.time, "monotonic", lambda: next(ticks))
    _, found = run(MM1, ["mean_wait"], until=1e12, tasks=None, time_limit=40, trace=target)
    assert "trace was cut short" in found.warnings[-1]
    assert {line.count(",") for line in target.read_text().splitlines()} == {10}


def test_the_kernel_pauses_within_long_routes_that_visit_nothing():
    skip = {"choose": [{"p": 1e-12, "route": ["desk"]}, {"p": 1 - 1e-12, "route": []}]}
    tasks = {"arrivals": 0.1, "service": 1, "route": ["desk", {"repeat": 10**6, "route": [skip]}]}
    plan = lower(LoadAnalysis(model_of(desk({"a": tasks}))), [], TimeSlots())
    replication, pauses = Replication(plan, 1, 0, 1), iter(range(10**9))
    with pytest.raises(HaltedError):
        replication.advance(plan, [Checkpoint(1e4)], lambda: next(pauses) == 10)
    assert replication.world.tasks_created < 20


def test_ctrl_c_between_scenarios_keeps_those_that_are_done(monkeypatch):
    def only_the_first(model, figures, settings):
        if model.scenario != "base":
            raise KeyboardInterrupt
        return estimate(model, figures, settings)

    monkeypatch.setattr("qcli.simulation.estimate.estimate", only_the_first)
    source = {**MM1, "scenarios": {"less": {"load": 0.5}}}
    result = qcli.simulate(source, "mean_wait", settings=Settings(tasks=20_000), compare=True)
    assert result.run.stopped_by == "interrupt" and not result.theory
    assert {row.scenario for row in result.results} == {"base"}


def test_a_model_in_which_nothing_arrives():
    model = replace(MODEL, classes=(), inactive_classes=("a",))
    answers = estimate(model, [figure(model, "utilization"), WAIT], Settings()).answers
    assert [answer.value for answer in answers.values()] == [0, None]


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_models_keep_the_invariants(path, monkeypatch):
    monkeypatch.setenv("QCLI_CHECK_INVARIANTS", "1")
    model = model_of(path.read_text(encoding="utf-8"))
    model = replace(model, horizon=600.0) if model.profiles and not model.period else model
    answers = everything(model, tasks=2_000, replications=2).answers.values()
    assert all(a.low <= a.value <= a.high for a in answers if a.low is not None)


@pytest.mark.parametrize("measure", ["wait_p90", "wait_within(1)", "mean_response", "mean_number"])
@pytest.mark.parametrize("place", ["", " at front"])
def test_a_total_is_the_same_whichever_of_its_classes_are_measured_apart(measure, place):
    def whole(*others):
        options = {"tasks": 20_000, "replications": 10, "warmup": 50, "variance_reduction": False}
        answers, _ = run(with_features([]), [measure + place, *others], **options)
        return answers[measure + place].value

    a, b = (f"{measure}{place} of {name}" for name in "ab")
    other = f"response_p50{place} of b"
    assert [whole(a), whole(a, b), whole(a, other)] == pytest.approx([whole()] * 3, rel=1e-9)


def test_the_time_budget_does_not_count_the_compile(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(runner.time, "monotonic", lambda: now[-1])
    monkeypatch.setattr("qcli.simulation.estimate.prepare", lambda _: now.append(now[-1] + 20))
    budget = TimeBudget(Settings(time_limit=10), start_now=True)
    now.append(2.0)
    assert [budget.share(4).time_limit, budget.share().time_limit] == [2, 8]
    now.append(100.0)
    assert budget.seconds_left < 0 < budget.share().time_limit


def test_the_simulator_gives_every_measure_in_the_registry():
    assert set(MEASURES) == SIMULATED_MEASURES


def test_a_measure_that_the_simulator_does_not_know_gets_a_note(monkeypatch):
    monkeypatch.setattr("qcli.simulation.study.SIMULATED_MEASURES", {"utilization"})
    answers, _ = run(desk({"arrivals": 0.5, "service": 1}), ["utilization", "mean_wait"], tasks=500)
    assert answers["utilization"].value > 0
    assert answers["mean_wait"].value is None
    assert "does not give" in answers["mean_wait"].note


def test_every_feature_in_the_test_models_is_known():
    for name in FEATURES:
        assert not LoadAnalysis(model_of(with_features([name]))).has_unknown_features, name


def test_the_totals_leave_out_a_round_that_was_cut_short(monkeypatch):
    advance_all, completed = experiment.advance_all, []

    def halt_the_third_round(plan, replications, *arguments, **options):
        advance_all(plan, replications, *arguments, **options)
        if len(completed) == 2:
            raise HaltedError
        completed.append(sum(each.world.tasks_created for each in replications))

    monkeypatch.setattr(experiment, "advance_all", halt_the_third_round)
    _, found = run(desk({"arrivals": 0.5, "service": 1}), ["mean_wait"], tasks=None)
    assert (found.run.stopped_by, found.run.tasks) == ("time_limit", completed[-1])
