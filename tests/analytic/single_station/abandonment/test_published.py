"""The tables of Gaver, Jacobs and Samorodnitsky (2003) as recomputed, and Erlang A elsewhere."""

import copy
import json
import re

import pytest

from qcli.simulation.settings import Settings
from tests.support import answer, exact, figure, model_of, outside_file

GAVER = json.loads(outside_file("reference/gaver2003.json").read_text())
PUBLISHED = json.loads(outside_file("reference/published.json").read_text())
APPROXIMATIONS = ("self-thinning", "self-thinning-busy", "fluid", "lower-bound")


def cases(keep):
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=case["id"]) for case in GAVER if keep(case)]
    )


@cases(lambda case: case["recomputed"]["quality"] == "exact")
def test_true_values_are_the_default(case):
    found = exact(model_of(case["model"]), case["measure"], task_class=case["class"])
    assert found == pytest.approx(case["recomputed"]["value"], rel=1e-6)


@cases(lambda case: True)
def test_true_values_by_simulation(case):
    from qcli.simulation.estimate import estimate

    model, known = model_of(case["model"]), case["recomputed"]
    asked = figure(model, case["measure"], task_class=case["class"])
    settings = Settings(tasks=100_000, confidence=0.9999, jobs=1)
    found, slack = estimate(model, [asked], settings).answers[asked], known.get("half_width", 1e-7)
    assert found.low - slack <= known["value"] <= found.high + slack
    assert found.high - found.low < 0.05


@cases(lambda case: case["id"].startswith(("t1", "t2-r", "t3", "t5-r4")))
def test_level_crossing_gives_the_true_values_too(case):
    model = model_of(case["model"])
    found = exact(model, case["measure"], task_class=case["class"], method="level-crossing")
    assert found == pytest.approx(case["recomputed"]["value"], rel=1e-6)


@cases(lambda case: "self-thinning" in case["recomputed"])
def test_each_approximation_under_its_name(case):
    model = model_of(case["model"])
    for method in set(APPROXIMATIONS) & set(case["recomputed"]):
        found = answer(model, case["measure"], task_class=case["class"], method=method)
        assert (found.quality, found.method) == ("approximate", method)
        assert found.value == pytest.approx(case["recomputed"][method], rel=1e-6)


@cases(lambda case: "given-start" in case["recomputed"])
def test_success_once_started(case):
    model = model_of(case["model"])
    given_start = exact(model, "success") / (1 - exact(model, "abandonment"))
    assert given_start == pytest.approx(case["recomputed"]["given-start"], rel=1e-6)


@cases(lambda case: "optimal gives" in (case["note"] or ""))
def test_the_optimum_is_at_least_that_of_a_coarser_grid(case):
    source = copy.deepcopy(case["model"])
    source["stations"]["s"]["discipline"] = "optimal"
    found = answer(model_of(source), "reward_share")
    coarse = float(re.search(r"optimal gives (0\.\d+)", case["note"])[1])
    assert (found.quality, found.method) == ("approximate", "policy-mdp")
    assert coarse - 0.00005 <= found.value <= coarse + 0.00015  # rounding, and the grid's 0.0001
    assert found.value >= case["recomputed"]["value"] * (1 - 1e-6)


@pytest.mark.parametrize(
    "case", [case for case in PUBLISHED if case["id"].startswith("erlang-a")], ids=lambda c: c["id"]
)
def test_erlang_a(case):
    model = model_of(case["model"])
    for row in case["expect"]:
        found = exact(model, row["measure"], row["station"], row["class"], method="erlang-a")
        assert found == pytest.approx(row["value"], rel=row["rel"]), row["measure"]
