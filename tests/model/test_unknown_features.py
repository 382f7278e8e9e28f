"""A new field at any depth of the plain form, or a new kind of step, is never ignored.

Each case adds a made-up field to one part of a model, as a contributor's first step would.
"""

from dataclasses import dataclass, fields, is_dataclass, make_dataclass, replace
from functools import cache

import pytest

from qcli.analytic.catalogue import solvers
from qcli.analytic.selector import solve
from qcli.decide.core.monotonicity import known_direction, spare_servers_stay_idle
from qcli.measures.query import Query
from qcli.model import core
from qcli.model.distributions import Exponential
from qcli.model.features import features_of
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.model.profile import Profile
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import lower
from qcli.simulation.lowering.slots import TimeSlots

MEAN_WAIT = Query(Measure("mean_wait"))
TASKS = {"arrivals": 1, "service": 0.5}
NET = {
    "message_size": 1,
    "links": [{"from": "A", "to": "B", "capacity": 2}],
    "traffic": [{"from": "A", "to": "B", "arrivals": 1}],
}


def desk(station=(), **tasks):
    """The data of a model with one station and one class, and these further keys."""
    tasks = {key: value for key, value in (TASKS | tasks).items() if value is not None}
    return {"stations": {"desk": {"servers": 2, **dict(station)}}, "classes": {"calls": tasks}}


# The part that gets the field, the feature that results, and a model that has such a part.
CASES = [
    (core.Model, "made_up", desk()),
    (core.Station, "made_up", desk()),
    (core.TaskClass, "made_up", desk()),
    (core.Visit, "step_made_up", desk()),
    (Exponential, "exponential.made_up", desk()),
    (core.ServerGroup, "groups.made_up", desk({"servers": [{"speed": 2}, {"speed": 1}]})),
    (core.Breakdowns, "breakdowns.made_up", desk({"breakdowns": {"every": 9, "repair": 1}})),
    (core.Retry, "retry.made_up", desk({"capacity": 3}, retry={"after": 1, "p": 0.5})),
    (core.Option, "options.made_up", desk({"servers": 1, "discipline": "myopic"}, patience=1)),
    (core.PerSize, "per_size.made_up", desk(service={"per_size": 0.5}, size=1)),
    (Profile, "profile.made_up", desk(arrivals={"profile": {0: 1, 1: 2}, "period": 2})),
    (core.Repeat, "repeat.made_up", desk(route=[{"repeat": 2, "route": ["desk"]}])),
    (core.Choose, "choose.made_up", desk(route=[{"choose": [{"p": 1, "route": ["desk"]}]}])),
    (core.Visit, "step_made_up", desk(route=[{"repeat": 2, "route": ["desk"]}])),
    (core.MessageNet, "net.made_up", {"network": NET}),
    (core.Link, "link.made_up", {"network": NET}),
    (core.Flow, "flow.made_up", {"network": NET}),
]
each_case = pytest.mark.parametrize(
    ("part", "feature", "data"), CASES, ids=[case[0].__name__ for case in CASES]
)


@cache
def subclass_with_field(part):
    return make_dataclass(part.__name__, [("made_up", int, 0)], bases=(part,), frozen=True)


def with_field(value, part, made_up=1):
    """A copy of a model in which every instance of `part` has the made-up field."""
    if isinstance(value, tuple):
        return tuple(with_field(item, part, made_up) for item in value)
    if not is_dataclass(value):
        return value
    values = {f.name: with_field(getattr(value, f.name), part, made_up) for f in fields(value)}
    if type(value) is part:
        return subclass_with_field(part)(**values, made_up=made_up)
    return type(value)(**values)


@each_case
def test_a_new_field_is_a_feature_once_it_is_set(part, feature, data):
    model = load(data).build()
    assert feature not in features_of(with_field(model, part, made_up=0))
    assert features_of(with_field(model, part)) >= features_of(model) | {feature}


@each_case
def test_every_solver_declines(part, feature, data):
    model = load(data).build()
    assert solve(model, [MEAN_WAIT])[MEAN_WAIT].value is not None
    assert [solver.name for solver in solvers() if feature in solver.features] == []
    answer = solve(with_field(model, part), [MEAN_WAIT])[MEAN_WAIT]
    assert answer.value is None
    assert feature in answer.note


@each_case
def test_searches_assume_nothing(part, feature, data):
    model = with_field(load(data).build(), part)
    for parameter in ("load", "pace", "servers"):
        assert known_direction(model, MEAN_WAIT, parameter) == 0
    assert not spare_servers_stay_idle(model)


def test_searches_assume_something_without_the_field():
    model = load(desk()).build()
    assert known_direction(model, MEAN_WAIT, "servers") == -1
    assert spare_servers_stay_idle(model)


@each_case
@pytest.mark.parametrize("load_factor", [0.5, 10])
def test_stability_is_left_open(part, feature, data, load_factor):
    loads = LoadAnalysis(with_field(load(data, set={"load": load_factor}).build(), part))
    assert not loads.is_stable
    assert loads.unstable_levels() == set()


def test_stability_is_decided_without_the_field():
    assert LoadAnalysis(load(desk(), set={"load": 0.5}).build()).is_stable
    assert LoadAnalysis(load(desk(), set={"load": 10}).build()).unstable_levels()


def kernel_variant(model):
    return lower(LoadAnalysis(model), [], TimeSlots()).variant


# The simulator cannot draw from a distribution of a type that it does not know.
@pytest.mark.parametrize(("part", "data"), [(p, d) for p, _, d in CASES if p is not Exponential])
def test_the_whole_kernel_is_used(part, data):
    assert kernel_variant(with_field(load(data).build(), part)) == "whole"


def test_a_lean_kernel_is_used_without_the_field():
    assert kernel_variant(load(desk()).build()) == "plain"


def test_a_new_kind_of_step_is_a_feature_at_any_depth():
    @dataclass(frozen=True)
    class ForkJoin:
        routes: tuple[core.Route, ...]

    model = load(desk()).build()
    fork = ForkJoin(((core.Visit(0, priority=2),),))
    route = (core.Choose(((1.0, (fork,)),)),)
    model = replace(model, classes=(replace(model.classes[0], route=route),))
    assert {"fork_join", "step_priority"} <= features_of(model)
    assert not any("fork_join" in solver.features for solver in solvers())
    with pytest.raises(AssertionError):
        core.branches(fork)
