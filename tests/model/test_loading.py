import json

import pytest

from qcli import InputError, load
from qcli.model import core
from qcli.model.distributions import Deterministic, Exponential, Gamma
from qcli.model.features import features_of
from qcli.model.paths import join_path, parse_path
from tests.support import file_of, model_of

WATCH = """\
name: Café watch
time_unit: min
stations:
  desk: {servers: 2}
classes:
  flash: &usual {priority: 1, arrivals: 2/h, service: 4.5 min}
  routine: {<<: *usual, priority: 2}
scenarios:
  alert: {load: 1.5, pace: 2, set: {stations.desk.servers: 3}}
"""


def test_the_smallest_file():
    model = model_of("classes: {calls: {arrivals: 4, service: 0.25}}")
    assert model.stations == (core.Station("stage"),)
    assert (model.classes[0].arrival_rate, model.service_time(model.classes[0]).mean) == (4, 0.25)
    assert model.units.time is None
    assert features_of(model) == frozenset()


@pytest.mark.parametrize(
    "saved",
    [
        WATCH.encode("utf-8-sig"),
        WATCH.encode("utf-16"),
        WATCH.encode("utf-16-be"),
        WATCH.encode("cp1252"),
        f"{WATCH}# déjà vu ".encode() + b"\xe9",
        WATCH.replace("\n", "\r\n").encode(),
        WATCH.replace("\n", "\r").encode(),
        WATCH.replace(" min", " Min").replace("/h", "/H").encode(),
        WATCH.replace("  ", "\xa0\xa0").replace(": ", ":\xa0").encode(),
        WATCH.replace("4.5 min", "4,5 min").encode(),
        WATCH.replace("4.5 min", "“4.5 min”").replace("Café watch", "‘Café watch’").encode(),
    ],
    ids=range(11),
)
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "m.yaml").write_bytes(saved)
    found, clean = load(tmp_path / "m.yaml").build(), model_of(WATCH)
    assert (found.name, found.stations, found.classes) == (
        clean.name,
        clean.stations,
        clean.classes,
    )


def test_json_with_tabs_and_escapes():
    text = json.dumps({"classes": {"🚑": {"arrivals": 1e-3, "service": 2}}}, indent="\t")
    assert model_of(text).classes[0] == core.TaskClass(
        "🚑", arrivals=Exponential(1000), service=Exponential(2)
    )


def test_scalars_mean_what_their_author_meant():
    model = model_of("stations: {no: {servers: 010}}\nclasses: {12:00: {arrivals: 1, service: 1}}")
    assert (model.stations[0].name, model.stations[0].servers, model.classes[0].name) == (
        "no",
        10,
        "12:00",
    )


def test_a_scenario_then_set():
    file = file_of(WATCH)
    assert file.scenarios == ("base", "alert")
    alert = file.build("alert")
    assert (alert.stations[0].servers, alert.stations[0].speed) == (3, 2)
    assert alert.classes[1].arrival_rate == pytest.approx(1.5 * 2 / 60)
    changed = file.build(
        "alert", {"stations.desk.servers": 5, "load": 2, "classes.*.service": "1 h"}
    )
    assert changed.stations[0].servers == 5
    assert changed.classes[0].arrival_rate == pytest.approx(3 * 2 / 60)
    assert [tasks.service.mean for tasks in changed.classes] == [60, 60]
    assert file.build().stations[0].servers == 2


def test_a_change_leaves_what_an_alias_shares_alone():
    file = file_of("classes: {a: &x {arrivals: 1, service: 1}, b: *x}")
    assert [
        tasks.service.mean for tasks in file.build(changes={"classes.a.service": 3}).classes
    ] == [3, 1]


@pytest.mark.parametrize("name", ["a.b", 'say "hi"', "*", "a=b", "'x", " padded ", "A>B"])
def test_any_name_can_be_in_a_path(name):
    path = join_path("classes", name, "service")
    assert parse_path(path) == ("classes", name, "service")
    file = load(
        {"classes": {name: {"arrivals": 1, "service": 1}}}, set=[f"{path}={{mean: 2, cv: 0}}"]
    )
    assert file.build().classes[0].service == Deterministic(2)


def test_null_removes_a_key():
    data = {"stations": {"s": {"capacity": 3}}, "classes": {"a": {"arrivals": 1, "service": 1}}}
    assert load(data, set=["stations.s.capacity=null"]).build().stations[0].capacity is None


def test_load_divides_think_and_priority_defaults_to_last():
    model = file_of("""
      classes:
        a: {population: 3, think: 10, service: 1}
        b: {arrivals: 1, service: 1, priority: 4}
        idle: {arrivals: 0, service: 1}
    """).build(changes={"load": "200%"})
    assert (model.classes[0].think.mean, model.classes[0].priority) == (5, 5)
    assert model.inactive_classes == ("idle",)


def test_the_precedence_of_service_times():
    model = model_of("""
      stations: {a: {service: 1}, b: {service: 1}}
      classes:
        own: {arrivals: 1, service: 2, service_at: {b: 3}, route: [a, b, {at: b, service: 4}]}
        bare: {arrivals: 1}
    """)
    own, bare = model.classes
    assert [model.service(own, visit).mean for visit in own.route] == [2, 3, 4]
    assert model.service(bare, 0).mean == 1


def test_profiles_wrap_around_and_share_a_period():
    model = model_of("""
      time_unit: h
      stations: {s: {servers: {profile: {0: 1, 4: 2}, period: 16}}}
      classes: {a: {service: 1, arrivals: {profile: {18:00: 5, 08:00: 12}, period: 1 day}}}
    """)
    assert [model.classes[0].arrival_profile.at(hour) for hour in (3, 8, 19, 33)] == [5, 12, 5, 12]
    assert model.period == 48


def test_standards_expand_to_each_class_and_station():
    model = model_of("""
      stations: {a: {next: {b: 1}}, b: {}, c: {servers: inf}}
      classes: {x: {arrivals: 1, service: 0.1}, y: {arrivals: 1, service: 0.1, route: [c]}}
      standards:
        - {measure: utilization, max: 80%}
        - {measure: mean_wait, class: each, max: 2}
    """)
    places = [(standard.station, standard.task_class) for standard in model.standards]
    assert places == [("a", None), ("b", None), (None, "x"), (None, "y")]


def test_every_field_that_is_set_is_a_feature():
    model = model_of("""
      stations: {s: {servers: 2, capacity: 5, discipline: lcfs}}
      classes: {a: {arrivals: 1, service: {mean: 1, cv: 2}, patience: 3, supersede: yes}}
    """)
    expected = {
        "servers",
        "capacity",
        "discipline:lcfs",
        "general_service",
        "patience",
        "supersede",
    }
    assert features_of(model) == expected


def test_warnings():
    model = model_of("""
      stations: {a: {}, spare: {}}
      classes: {x: {arrivals: 1, service: {dist: normal, mean: 1, sd: 1}}}
    """)
    assert "raises its mean to 1.083" in model.warnings[0]
    assert 'Nothing reaches "spare"' in model.warnings[1]


def test_kendall_notation():
    def kendall(notation, **flags):
        model = load(notation, arrivals=0.5, service=3, **flags).build()
        return model.stations[0], model.classes[0]

    station, tasks = kendall("E2/G/4/10", service_cv=2)
    assert (station.servers, station.capacity, tasks.name) == (4, 10, "tasks")
    assert (tasks.arrivals, tasks.service) == (Gamma(2, 1), Gamma(0.25, 12))
    station, tasks = kendall("M/M/2/8/8")
    assert (tasks.population, tasks.think, station.capacity) == (8, Exponential(2), 8)
    station, _ = kendall("M/M/1/inf/inf/LIFO-PR")
    assert (station.discipline, station.preemption, station.capacity) == ("lcfs", "resume", None)
    assert kendall("M/D/inf")[0].servers == float("inf")
    assert kendall("M/M/50+M", patience=7)[1].patience == Exponential(7)
    assert kendall("M/M/5+G", patience=7, patience_cv=0)[1].patience == Deterministic(7)


@pytest.mark.parametrize(
    ("notation", "flags", "message"),
    [
        ("M/G/1", {}, "needs --service-cv"),
        ("M/M/1", {"service_cv": 2}, "fixes the cv"),
        ("M/M/1", {"patience": 2}, r"\+M"),
        ("M/M/1+M", {}, "needs --patience"),
        ("M/X/1", {}, "not known"),
        ("M/M/c", {}, "number of servers"),
        ("M/M/3/2", {}, "less than servers"),
        ("M/M/1/5/5/ODD", {}, "discipline"),
    ],
)
def test_kendall_refusals(notation, flags, message):
    with pytest.raises(InputError, match=message):
        load(notation, arrivals=1, service=1, **flags)


@pytest.mark.parametrize(
    "text",
    [
        "classes: {a: {arrivals: 1/day, service: 4:30}}",
        "classes: {a: {arrivals: 1/day, service: {mean: 4:30, cv: 2}}}",
        "classes: {a: {arrivals: 4:30, service: 1 h}}",
        "classes: {a: {arrivals: 1/h, service: 1 s}}\nstandards: [{measure: mean_wait, max: 4:30}]",
        "classes: {a: {arrivals: 1/h, service: 1 s}}\n"
        "standards: [{measure: wait_within(4:30), min: 80%}]",
    ],
)
def test_a_length_that_might_be_minutes_and_seconds_draws_a_warning(text):
    (warning,) = model_of(text).warnings
    assert '"4:30" is read as 4 h 30 min' in warning
    assert "4m30s" in warning
    assert not model_of(text.replace("4:30", "4m30s")).warnings
    assert not model_of(text.replace("4:30", "0:04:30")).warnings


def test_the_clock_times_of_a_profile_draw_no_warning():
    arrivals = "{profile: {00:00: 1/h, 08:30: 2/h}, period: 24:00}"
    assert not model_of(f"classes: {{a: {{arrivals: {arrivals}, service: 1 s}}}}").warnings
