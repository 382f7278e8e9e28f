"""A signed value gives the model that the value worked out by hand gives."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli import InputError, load
from qcli.model.io.loading import load_text
from tests.support import exact, file_of, run_cli

SHOP = """\
time_unit: min
stations:
  desk: {servers: 4, capacity: 10, service: 4 min, next: {lab: 40%}}
  lab:
    servers: {profile: {0: 0, 60: 1, 120: 6}, period: 240}
    speed: {profile: {0: 1, 60: 2}, period: 240}
    service: {dist: uniform, min: 2, max: 6}
    breakdowns: {every: 100, repair: 10}
  pool: {servers: [{count: 2}, {count: 4, speed: 2}], capacity: {a: 8, b: 4}, service: 1}
  hall: {servers: inf, service: {per_size: 2}}
classes:
  a: {arrivals: 12/h, patience: 8, priority: 1, size: 100, route: [pool, hall, desk]}
  b: {arrivals: 5 min, service: {mean: 2, cv: 0.5}, batch: {dist: empirical, values: [2, 4]}}
  c: {population: 8, think: 20, allot: 16, route: [{repeat: 4, route: [desk]}]}
  d: {arrivals: {profile: {0: 1, 60: 4 min}, period: 240}}
standards: [{measure: mean_wait, max: 2 min}, {measure: wait_within(1), min: 50%}]
"""
NET = """\
network:
  message_size: 1000 bit
  links: [{between: [A, B], capacity: 8 kbit/s, delay: 4 s}]
  traffic: [{from: A, to: B, arrivals: 2/s}]
"""
AGENTS = """\
stations: {agents: {servers: 12}}
classes: {calls: {arrivals: 200/h, service: 3 min}}
standards: [{measure: wait_within(20 s), min: 80%}]
scenarios:
  growth: {load: +15%}
  absent: {set: {stations.agents.servers: -2}}
  fixed: {set: {stations.*.servers: 12}}
  whole: {set: {stations.agents: {servers: 11}}}
  dearer: {set: {stations.agents: {cost: 2}}}
"""


def changed(text, *overrides):
    return load_text(text, "model.yaml", overrides=overrides).build()


def content(model):
    return model.stations, model.classes, model.standards


@pytest.mark.parametrize(
    ("text", "path", "change", "by_hand"),
    [
        (SHOP, "load", "+25%", "1.25"),
        (SHOP, "pace", "− 50 %", "0.5"),
        (SHOP, "stations.desk.servers", "-2", "2"),
        (SHOP, "stations.desk.servers", "+50%", "6"),
        (SHOP, "stations.desk.capacity", "+5", "15"),
        (SHOP, "stations.desk.capacity", "+15%", "12"),
        (SHOP, "stations.desk.speed", "+25%", "1.25"),
        (SHOP, "stations.desk.cost", "-50%", "0.5"),
        (SHOP, "stations.desk.service", "+25%", "5"),
        (SHOP, "stations.desk.next.lab", "+100%", "80%"),
        (SHOP, "stations.lab.servers", "-2", {"profile": {0: 0, 60: 0, 120: 4}, "period": 240}),
        (SHOP, "stations.lab.servers", "+1", {"profile": {0: 1, 60: 2, 120: 7}, "period": 240}),
        (SHOP, "stations.lab.servers.profile.120", "-2", "4"),
        (SHOP, "stations.lab.speed", "+50%", {"profile": {0: 1.5, 60: 3}, "period": 240}),
        (SHOP, "stations.lab.service", "-50%", {"dist": "uniform", "min": 1, "max": 3}),
        (SHOP, "stations.lab.service.max", "+50%", "9"),
        (SHOP, "stations.lab.breakdowns.repair", "+100%", "20"),
        (SHOP, "stations.pool.servers.1.count", "-1", "3"),
        (SHOP, "stations.pool.servers", "+50%", [{"count": 3}, {"count": 6, "speed": 2}]),
        (SHOP, "stations.pool.capacity", "-50%", {"a": 4, "b": 2}),
        (SHOP, "stations.pool.capacity.b", "+1", "5"),
        (SHOP, "stations.hall.service", "+50%", {"per_size": 3}),
        (SHOP, "classes.a.arrivals", "+25%", "15/h"),
        (SHOP, "classes.a.arrivals", "-100%", "0"),
        (SHOP, "classes.b.arrivals", "+25%", "4 min"),
        (SHOP, "classes.d.arrivals", "+100%", {"profile": {0: 2, 60: 0.5}, "period": 240}),
        (SHOP, "classes.d.arrivals.profile.60", "+100%", "2 min"),
        (SHOP, "classes.a.patience", "-25%", "6"),
        (SHOP, "classes.a.size", "+50%", "150"),
        (SHOP, "classes.a.batch", "+2", "3"),
        (SHOP, "classes.a.success", "-25%", "0.75"),
        (SHOP, "classes.a.service_at.desk", "+50%", "6"),
        (SHOP, "classes.b.service", "+50%", {"mean": 3, "cv": 0.5}),
        (SHOP, "classes.b.service.cv", "+100%", "1"),
        (SHOP, "classes.b.batch", "+1", {"dist": "empirical", "values": [3, 5]}),
        (SHOP, "classes.b.batch", "+50%", {"dist": "empirical", "values": [3, 6]}),
        (SHOP, "classes.c.population", "-3", "5"),
        (SHOP, "classes.c.think", "+50%", "30"),
        (SHOP, "classes.c.allot", "-50%", "8"),
        (SHOP, "classes.c.route.0.repeat", "+1", "5"),
        (SHOP, "standards.0.max", "-50%", "1 min"),
        (SHOP, "standards.1.min", "+50%", "75%"),
        (NET, "network.links.0.capacity", "+25%", "10 kbit/s"),
        (NET, "network.links.0.channels", "+1", "2"),
        (NET, "network.links.0.delay", "-50%", "2 s"),
        (NET, "network.message_size", "+50%", "1500 bit"),
        (NET, "network.traffic.0.message_size", "+50%", "1500 bit"),
        (NET, "network.traffic.*.arrivals", "+100%", "4/s"),
    ],
    ids=lambda value: "" if value in (SHOP, NET) else str(value),
)
def test_a_signed_value_changes_what_is_there(text, path, change, by_hand):
    file = file_of(text)
    found = content(file.build(changes={path: change}))
    assert found == content(file.build(changes={path: by_hand}))
    assert found != content(file.build())


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("stations.desk.servers", "-4", "turns 4 into 0, and it must be at least 1"),
        ("stations.desk.servers", "+1.5", "not a whole number"),
        ("stations.lab.servers", "-6", "is 0 at all times"),
        ("stations.pool.servers", "-1", "servers.0.count"),
        ("stations.pool.capacity", "+1", "which of the 2 sections"),
        ("stations.desk.service", "-30 s", "only a count can be added to"),
        ("stations.desk.service", "-100%", "leaves 0"),
        ("stations.desk.speed", "-100%", "more than 0"),
        ("stations.desk.next.lab", "+200%", "turns 40% into 120%"),
        ("stations.desk.discipline", "+1", "without a sign"),
        ("stations.desk", {"servers": "-2", "service": "1"}, "negative"),
        ("stations.hall.capacity", "-1", "none is given here"),
        ("classes.a.arrivals", "-150%", "more than 100%"),
        ("classes.a.priority", "-1", "without a sign"),
        ("classes.a.service", "-10%", "none is given here"),
        ("classes.b.patience", "-10%", "none is given here"),
        ("classes.*.retry.after", "-10%", "none is given here"),
        ("standards.0.min", "-10%", "none is given here"),
        ("load", "-0.15", "only a count can be added to"),
        ("load", "-100%", "more than 0"),
    ],
)
def test_an_unclear_change_is_refused(path, change, message):
    with pytest.raises(InputError, match=message) as caught:
        changed(SHOP, (path, change))
    assert caught.value.problems[0].place.startswith("--set")


@pytest.mark.parametrize(
    ("path", "value", "plain"),
    [
        ("stations.desk.service", "+30 s", "30 s"),
        ("stations.desk", {"servers": "+2", "service": "1"}, {"servers": "2", "service": "1"}),
        ("stations.lab.capacity", "+9", "9"),
        ("classes.a.priority", "+3", "3"),
        ("classes.a.arrivals", "+3/h", "3/h"),
        ("load", "+1.5", "1.5"),
    ],
)
def test_a_plus_that_cannot_be_a_change_replaces_with_a_warning(path, value, plain):
    found, expected = changed(SHOP, (path, value)), changed(SHOP, (path, plain))
    assert (found.stations, found.classes) == (expected.stations, expected.classes)
    assert sum("is not added" in warning for warning in found.warnings) == 1


def test_a_scenario_with_a_plus_before_its_load_is_accepted():
    model = file_of(AGENTS.replace("+15%", "+1.5")).build("growth")
    assert exact(model, "offered_load") == pytest.approx(15)
    assert sum("is not added" in warning for warning in model.warnings) == 1


def test_growth_of_15_percent_fails_the_standard():
    growth = file_of(AGENTS).build("growth")
    assert exact(growth, "wait_within(20 s)") == pytest.approx(0.206, abs=5e-4)  # Erlang C
    assert run_cli("standards-check", "-", "--scenario", "growth", stdin=AGENTS).code == 1


def test_signed_values_apply_after_every_plain_one():
    path = "stations.agents.servers"
    file = file_of(AGENTS)
    servers = {s: file.build(s, {path: 16}).stations[0].servers for s in ("absent", "fixed")}
    assert servers == {"absent": 14, "fixed": 16}
    assert file.build("absent", apply_signed=False).stations[0].servers == 12
    assert file.value_at(path, "absent") == "12"
    both = load_text(AGENTS, overrides=[(path, "+50%"), (path, "20")])
    assert both.build("absent").stations[0].servers == 27
    assert pickle.loads(pickle.dumps(both)).build("absent").stations[0].servers == 27


def test_a_change_of_a_part_and_of_the_whole():
    model = changed(SHOP, ("classes.b.service", "+50%"), ("classes.b.service.mean", "+100%"))
    assert model.classes[1].service.mean == pytest.approx(6)


def test_which_scenarios_set_a_plain_value():
    file = file_of(AGENTS)
    assert file.scenarios_that_set("stations.agents.servers") == ["fixed", "whole"]
    assert file.scenarios_that_set("classes.calls.service") == []


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(-5, 5), st.integers(-60, 60), st.integers(1, 20))
def test_the_least_count_that_leaves_enough(added, percent, needed):
    path = "stations.agents.servers"
    overrides = [(path, f"{added:+}"), (path, f"{percent:+}%")]
    file = load_text(AGENTS, overrides=overrides, scenarios=["base"])
    least = file.least_count(path, needed)
    assert least == 0 or file.count_after(path, least - 1) < needed
    built = file.build(changes={path: max(least, 1)}).stations[0].servers
    assert built == file.count_after(path, max(least, 1)) >= needed


def test_a_star_skips_what_is_infinite_or_not_given_and_says_so():
    model = changed(SHOP, ("classes.*.patience", "+50%"), ("stations.*.servers", "+100%"))
    assert [tasks.patience and tasks.patience.mean for tasks in model.classes] == [12, *[None] * 3]
    assert [station.servers for station in model.stations] == [8, 12, 12, float("inf")]
    assert sum("infinite or not given" in warning for warning in model.warnings) == 2


def test_rounding_and_a_time_written_as_a_rate_draw_warnings():
    model = changed(AGENTS, ("stations.agents.servers", "-10%"))
    assert model.stations[0].servers == 11
    assert "rounded" in model.warnings[0]
    model = changed(AGENTS.replace("3 min", "20/h"), ("classes.calls.service", "+50%"))
    assert model.classes[0].service.mean == pytest.approx(270)
    assert "not the rate" in model.warnings[0]


def test_kendall_notation_and_python_numbers():
    changes = {"stations.stage.servers": -1, "classes.*.arrivals": "+50%"}
    model = load("M/M/3", arrivals="2", service="1", set=changes).build()
    assert (model.stations[0].servers, model.classes[0].arrival_rate) == (2, pytest.approx(3))


def test_a_class_changes_the_service_that_it_takes_from_the_only_station():
    text = "stations: {desk: {service: 2}}\nclasses: {a: {arrivals: 0.1}, b: {arrivals: 0.1}}"
    model = changed(text, ("classes.a.service", "+50%"))
    assert [model.service_time(tasks).mean for tasks in model.classes] == [3, 2]


def test_the_order_of_signed_values_does_not_matter():
    text = "stations: {desk: {service: 2}}\nclasses: {a: {arrivals: 0.1}}"
    both = [("classes.a.service", "+50%"), ("stations.desk.service", "+100%")]
    assert [changed(text, *order).classes[0].service.mean for order in (both, both[::-1])] == [6, 6]


def test_text_that_starts_with_a_sign_stays_text():
    text = "stations: {0: {}, -1: {}}\nclasses: {a: {arrivals: 1, service: 0.1}}"
    model = changed(text, ("name", "+15%"), ("classes.a.route", ["-1"]), ("stations.-1.next", "0"))
    assert (model.name, type(model.name), model.classes[0].route[0].station) == ("+15%", str, 1)


def test_a_plus_sign_elsewhere_in_a_file_is_part_of_the_number():
    assert changed(AGENTS.replace("{servers: 12}", "{servers: +12}")).stations[0].servers == 12
