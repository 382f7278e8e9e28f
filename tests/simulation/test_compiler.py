"""The compiled kernel and its variants."""

import subprocess
import sys

import pytest

from qcli.measures.selection import Selection, select_queries
from qcli.simulation.compiler import cache
from qcli.simulation.estimate import estimate
from qcli.simulation.kernel import records, world
from qcli.simulation.kernel.variants import VARIANTS
from qcli.simulation.lowering import plan
from qcli.simulation.settings import Settings
from tests.simulation.helpers import desk
from tests.simulation.test_feature_pairs import FEATURES, with_features
from tests.support import model_of

MODELS = {
    "plain": desk({"arrivals": 1.5, "service": {"mean": 1, "cv": 2}}, servers=2),
    "desk": desk(
        {
            "a": {"priority": 1, "arrivals": 0.6, "service": 1},
            "b": {"priority": 2, "arrivals": 1.0, "service": 1, "patience": 2},
        },
        servers=2,
        preemption="resume",
    ),
    "network": with_features(["route"]),
    "common": with_features(["resume", "in service", "route", "population"]),
    "whole": with_features(["breakdowns", "overtime", "random", "capacity", "retry", "sizes"]),
}


def values(source):
    model = model_of(source)
    found = estimate(
        model, select_queries(model, Selection()), Settings(tasks=1_500, replications=2)
    )
    return [answer.value for answer in found.answers.values()]


@pytest.mark.parametrize("variant", MODELS)
def test_each_variant_does_what_the_source_does_in_python(variant, monkeypatch):
    def noted(world, tables):
        chosen.append(leanest(world, tables))
        return chosen[-1]

    chosen, leanest = [], plan.choose_variant
    monkeypatch.setattr(plan, "choose_variant", noted)
    compiled = values(MODELS[variant])
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert values(MODELS[variant]) == pytest.approx(compiled, rel=1e-9)
    assert set(chosen) == {variant}


def shapes_of(source):
    """The model, then with one station, then with one class too."""
    yield source
    if not any("route" in tasks for tasks in source["classes"].values()):
        front = {key: value for key, value in source["stations"]["front"].items() if key != "next"}
        yield {**source, "stations": {"front": front}}
        if not isinstance(front.get("capacity"), dict):
            yield {"stations": {"front": front}, "classes": {"a": source["classes"]["a"]}}


@pytest.mark.parametrize("feature", FEATURES)
def test_neither_a_specialized_variant_nor_prefetching_changes_a_result(feature, monkeypatch):
    for source in shapes_of(with_features([feature])):
        lean = values(source)
        with monkeypatch.context() as patch:
            patch.setattr(plan, "choose_variant", lambda world, tables: "whole")
            assert values(source) == lean
            patch.setattr(plan, "_PREFETCH_THRESHOLD", 0)
            assert values(source) == lean


def test_prefetching_a_choice_among_many_entries_changes_no_result(monkeypatch):
    stations = {f"s{n}": {"service": 1, "next": {f"s{(n + 1) % 12}": 0.5}} for n in range(12)}
    entry = {"choose": [{"p": 1 / 12, "route": [name]} for name in stations]}
    source = {"stations": stations, "classes": {"a": {"arrivals": 4, "route": [entry]}}}
    plain = values(source)
    monkeypatch.setattr(plan, "_PREFETCH_THRESHOLD", 0)
    assert values(source) == plain


def test_any_source_of_the_kernel_changes_the_key(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    keys = {cache._fingerprint()}
    for folder in ("kernel", "compiler"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "part.py").write_text("changed")
        keys.add(cache._fingerprint())
    assert len(keys) == 3


def test_a_warm_run_imports_neither_numba_nor_scipy():
    cache.load()
    script = (
        "import sys, qcli; model = {'classes': {'a': {'arrivals': 0.1, 'service': 1}}};"
        "qcli.simulate(model, ['utilization']);"
        "sys.exit(bool({'numba', 'scipy'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_assumption_of_a_variant_names_a_field():
    for name in {name for assumptions in VARIANTS.values() for name in assumptions}:
        record, field = name.split(".")
        assert field in {"index", *(vars(records) | vars(world))[record].__annotations__}, name
