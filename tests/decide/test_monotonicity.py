"""A figure that is said to have a known direction never moves against it."""

import random
from itertools import pairwise

import pytest

from qcli.analytic.selector import solve
from qcli.decide.core import monotonicity
from qcli.decide.core.monotonicity import known_direction
from qcli.decide.core.stability import exact_bottleneck
from qcli.decide.core.upstream import upstream_of
from qcli.measures.selection import Selection, select_queries
from qcli.model import measure_registry
from tests.support import figure, file_of, model_of

WITH_ARGUMENTS = ["number_equals(0)", "number_over(2)", "wait_within(0.5)", "response_within(2)"]
MEASURES = [
    *(
        kind
        for kind in measure_registry.MEASURES
        if not kind.endswith(("percentile", "within", "equals", "over"))
    ),
    *WITH_ARGUMENTS,
]
SERVERS, CAPACITY = "stations.desk.servers", "stations.desk.capacity"


def models_to_try(rng):
    """For each family with known directions: what it adds to the stations and to the classes."""

    def time():
        return rng.uniform(0.2, 2)

    lognormal = {"dist": "lognormal", "mean": time(), "cv": time()}
    other = {"arrivals": time() / 4, "service": time()}
    second = {"service": time(), "servers": 3}
    closed = {"arrivals": None, "population": rng.randint(2, 9), "think": 3 * time()}
    return {
        "erlang-c": ({}, {}),
        "general-service": ({"desk": {"service": lognormal}}, {}),
        "batches": ({}, {"x": {"batch": 2}}),
        "erlang-a": ({}, {"x": {"patience": time()}}),
        "general-patience": ({}, {"x": {"patience": {"dist": "deterministic", "mean": time()}}}),
        "buffer": ({"desk": {"capacity": 5}}, {}),
        "buffer-and-patience": ({"desk": {"capacity": 5}}, {"x": {"patience": time()}}),
        "erlang-b": ({"desk": {"servers": 4, "capacity": 4, "service": lognormal}}, {"y": other}),
        "finite-source": ({}, {"x": closed}),
        "sharing": ({"desk": {"discipline": "ps"}}, {"y": other}),
        "lcfs": ({"desk": {"discipline": "lcfs"}}, {}),
        "priority": ({}, {"y": {"arrivals": time() / 4, "priority": 2}}),
        "preemption": ({"desk": {"preemption": "resume"}}, {"y": other | {"priority": 0}}),
        "jackson": ({"desk": {"next": {"b": 0.5}}, "b": second | {"next": {"desk": 0.2}}}, {}),
        "closed": ({"b": second}, {"x": closed | {"route": ["desk", "b"]}}),
    }


def changes_along(parameter, desk):
    buffer = desk.get("capacity", 0) - desk["servers"]
    steps = {
        "load": [{"load": value} for value in (0.2, 0.6, 1, 1.5, 4)],
        "pace": [{"stations.desk.speed": value} for value in (0.3, 0.7, 1, 2, 5)],
        "servers": [{SERVERS: count} for count in (1, 2, 3, 4)],
        "capacity": [{CAPACITY: count} for count in (4, 5, 7, 12)],
        "servers_and_capacity": [{SERVERS: n, CAPACITY: n + buffer} for n in (1, 2, 3, 4)],
    }
    return steps[parameter] if "capacity" in desk or "capacity" not in parameter else []


def compare_with_exact_figures(family, seed):
    """Returns how many pairs of figures were compared."""
    rng = random.Random(seed)
    stations, classes = models_to_try(rng)[family]
    desk = {"servers": rng.randint(1, 2), "service": rng.uniform(0.2, 1)} | stations.get("desk", {})
    tasks = {"arrivals": rng.uniform(0.1, 0.6)} | classes.get("x", {})
    file = file_of({"stations": stations | {"desk": desk}, "classes": classes | {"x": tasks}})
    compared = 0
    for parameter in ("load", "pace", "servers", "capacity", "servers_and_capacity"):
        models = [file.build("base", changes) for changes in changes_along(parameter, desk)]
        # No search asks for a trend across an overload in a network or of a lower priority.
        models = [m for m in models if not (full := exact_bottleneck(m)) or full.load > 1]
        if len(models) < 2:
            continue
        queries = select_queries(models[-1], Selection(MEASURES, list(file.build().station_index)))
        queries += [each._replace(task_class="x") for each in queries]
        queries += [
            each._replace(station=None) for each in queries if not each.measure.stations_only
        ]
        directions = {each: known_direction(models[-1], each, parameter) for each in queries}
        asked = [each for each, direction in directions.items() if direction]
        solved = [solve(model, asked, exact_only=True) for model in models]
        for each in asked:
            known = [found[each].value for found in solved if found[each].value is not None]
            for before, after in pairwise(known[:: directions[each]]):
                assert after >= before * (1 - 1e-6) - 1e-7, (parameter, each, known)
                compared += 1
    return compared


@pytest.mark.parametrize("family", models_to_try(random.Random(0)))
def test_no_exact_figure_moves_against_its_direction(family):
    assert compare_with_exact_figures(family, seed=1)


ERLANG_C = {"stations": {"desk": {"servers": 2}}, "classes": {"x": {"arrivals": 1, "service": 1}}}


def test_a_feature_that_no_result_lists_has_no_direction(monkeypatch):
    model = model_of(ERLANG_C)
    queries = select_queries(model, Selection(MEASURES))
    assert known_direction(model, figure(model, "mean_wait"), "servers", 0) == -1
    monkeypatch.setattr(
        monotonicity, "features_of", lambda model: frozenset({"servers", "made_up"})
    )
    for parameter in ("load", "pace", "servers", "shifts", "capacity", "servers_and_capacity"):
        assert not any(known_direction(model, each, parameter, 0) for each in queries)
    assert not monotonicity.spare_servers_stay_idle(model)


@pytest.mark.parametrize(
    "change",
    [
        {"classes.x.balk": {2: 0.5}},
        {CAPACITY: 3, "classes.x.retry": {"after": 1}},
        {"classes.x.patience": 1, "stations.desk.discipline": "lcfs"},
        {"classes.x.patience": 1, "classes.x.service": {"mean": 1, "cv": 2}},
        {CAPACITY: 4, "classes.x.batch": 3},
        {CAPACITY: 4, "classes.y": {"arrivals": 1, "service": 1, "priority": 2}},
        {SERVERS: [{"count": 1}, {"count": 1, "speed": 0.25}]},
    ],
)
def test_nothing_is_assumed_where_no_result_is_known(change):
    model = file_of(ERLANG_C).build("base", change)
    for parameter in ("load", "pace", "servers"):
        assert known_direction(model, figure(model, "mean_wait"), parameter, 0) == 0


@pytest.mark.parametrize(
    ("tasks", "before_b"),
    [
        ({"route": ["a", "b", "c"]}, "ab"),
        ({"route": [{"choose": [{"p": 0.5, "route": [s]} for s in "ab"]}, "c"]}, "b"),
        ({"route": ["a", {"repeat": 2, "route": ["b", "c"]}]}, "abc"),
        ({"route": [{"shortest": ["a", "b"]}, "c"]}, "ab"),
        ({"route": [{"if_busy": "c", "route": ["b"], "else": ["a"]}]}, "bc"),
        ({"route": ["a"], "next": {"a": {"c": 1}, "c": {"b": 1}}}, "abc"),
        ({"route": ["b", "a", "c"], "arrivals": None, "population": 2, "think": 1}, "abc"),
    ],
)
def test_the_stations_that_can_affect_one(tasks, before_b):
    stations = {name: {"service": 0.1} for name in "abc"}
    model = model_of({"stations": stations, "classes": {"x": {"arrivals": 1} | tasks}})
    assert upstream_of(model, [1]) == {model.station_index[name] for name in before_b}
