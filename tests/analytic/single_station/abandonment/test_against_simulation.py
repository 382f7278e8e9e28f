import pytest

from qcli import Settings, analyze, simulate
from tests.support import CONFIGS, assert_simulator_agrees, model_of

MEANS = ("success", "abandonment", "throughput", "utilization", "mean_wait", "mean_response")
TIME_MEASURES = (
    "wait_probability",
    "wait_within(1)",
    "response_within(2)",
    "response_p90",
    "response_sd",
)
NUMBERS = ("number_over(2)", "number_variance", "number_equals(4)")
UNIFORM = {"dist": "uniform", "min": 0.5, "max": 4}
LOGNORMAL = {"dist": "lognormal", "mean": 0.8, "cv": 1.2}


@pytest.mark.parametrize("expires", ["in_queue", "in_service", "unnoticed"])
@pytest.mark.parametrize(
    "cut", [{}, {"allot": 1.1}, {"allot": 0.7, "completion": "unnoticed"}], ids=str
)
def test_level_crossing(expires, cut):
    hasty = {"arrivals": 0.8, "service": LOGNORMAL, "patience": UNIFORM, "expires": expires, **cut}
    calm = {"arrivals": 0.3, "service": {"mean": 1, "cv": 0.5}, "allot": 1.5, "success": 0.9}
    model = model_of({"stations": {"s": {"speed": 1.2}}, "classes": {"a": hasty, "b": calm}})
    assert_simulator_agrees(model, (*MEANS, *TIME_MEASURES), method="level-crossing", tasks=200_000)


@pytest.mark.parametrize("capacity", [{}, {"capacity": 9}], ids=str)
def test_many_servers_with_any_patience(capacity):
    classes = {
        "a": {"arrivals": 3, "patience": UNIFORM, "expires": "unnoticed"},
        "b": {"arrivals": 2, "patience": LOGNORMAL},
    }
    model = model_of(
        {"stations": {"s": {"servers": 4, "service": 1, **capacity}}, "classes": classes}
    )
    measures = (*MEANS, *TIME_MEASURES, *NUMBERS, "blocking", "wait_sd")
    assert_simulator_agrees(model, measures, method="mmc-patience", tasks=200_000)


@pytest.mark.parametrize("discipline", ["myopic", "optimal"])
def test_a_policy_with_three_classes_and_general_service(discipline):
    options = [
        {"name": "slow", "service": LOGNORMAL},
        {"name": "quick", "service": {"mean": 0.3, "cv": 0}, "success": 0.6},
    ]
    classes = {
        "a": {
            "arrivals": 0.5,
            "options": options,
            "patience": 1,
            "expires": "unnoticed",
            "reward": 3,
        },
        "b": {"arrivals": 0.5, "service": UNIFORM, "patience": 2, "expires": "in_service"},
        "c": {"arrivals": 0.4, "service": 0.6, "patience": 2, "completion": "unnoticed"},
    }
    if discipline == "optimal":  # with no cut-off to choose, its figures are exact
        for tasks, allot in zip(classes.values(), (1.5, "never", 0.9), strict=True):
            tasks["allot"] = allot
    station = {"discipline": discipline, "speed": 1.3}
    model = model_of({"stations": {"s": station}, "classes": classes})
    measures = (*MEANS, *NUMBERS, "reward_share", "offered_load", "wait_probability")
    assert_simulator_agrees(model, measures, tasks=300_000)


def test_the_simulator_runs_the_optimum_with_its_cut_offs():
    cell, measures = CONFIGS / "targeting-cell.yaml", ["reward_share", "utilization"]
    settings = Settings(tasks=300_000, confidence=0.9999, jobs=1)
    theory = analyze(cell, measures)
    found = simulate(cell, measures, settings=settings)
    for expected, row in zip(theory.results, found.results, strict=True):
        assert row.low <= expected.value <= row.high
    myopic = next(rule for rule in theory.rules if rule.rule == "myopic")
    assert found.row("reward_share").low > myopic.reward_share
