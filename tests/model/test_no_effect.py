"""A key that can have no effect draws one warning, and no other key does."""

import itertools
import random
import re

import pytest
import yaml

from qcli import NoAnswerError, load
from qcli.measures.selection import Selection, select_queries
from qcli.model import paths
from qcli.model.io.assembly import assemble
from qcli.model.io.loading import load_text
from qcli.model.io.no_effect.keys import examine
from qcli.model.io.no_effect.rules import RULES
from qcli.model.io.yaml_text import as_text
from qcli.model.schema import classes, network, routes, stations
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings
from tests.support import CONFIGS, file_of, model_of, run_cli

BASE = yaml.safe_load("""
stations:
  desk: {servers: 2}
  lab: {}
classes:
  a: {arrivals: 0.2, service: 1, route: [desk, lab]}
  b: {arrivals: 0.2, service: 1}
""")
NET = yaml.safe_load("""
network:
  message_size: 1
  links: [{from: A, to: B, capacity: 9}, {from: B, to: C, capacity: 9}]
  traffic: [{from: A, to: B, arrivals: 1}, {from: B, to: C, arrivals: 1}]
""")
REDIAL = """\
stations: {agents: {servers: 10}}
classes:
  calls: {arrivals: 200/h, service: 3 min, patience: 30 s, retry: {after: 5 min, p: 90%}}
standards: [{measure: wait_within(20 s), min: 50%}]
scenarios:
  busy: {load: 1.1}
"""
CLOSED = "classes.*.arrivals=null; classes.*.think=1; classes.*.population="
RANKED = "classes.a.route=[{at: desk, priority: 1}, lab]"
SHIFTS = "stations.desk.servers={profile: {0: 1, 5: 2}, period: 9}"
AT_LAB = "classes.b.route=[desk, lab]"
CONSTANT = "classes.a.route=[desk]; classes.*.service={mean: 1, cv: 0}"
TWO_HOPS = "network.traffic.0.to=C"

# The key that has no effect, the changes that bring this about, and those that give it an effect.
CASES = [
    ("stations.spare", "stations.spare={}", "stations.lab.next=spare"),
    ("stations.desk.service", "stations.desk.service=2", "classes.b.service=null"),
    ("stations.desk.capacity", f"{CLOSED}2; stations.desk.capacity=4", "classes.a.population=3"),
    (
        "stations.desk.capacity",
        "classes.*.balk={3: 1}; stations.desk.capacity=3",
        "classes.b.balk.3=0.9",
    ),
    ("stations.lab.capacity.b", "stations.lab.capacity={b: 2}", AT_LAB),
    ("stations.lab.capacity.a", f"{CLOSED}2; stations.lab.capacity.a=2", "classes.a.population=3"),
    ("stations.lab.when_full", "stations.lab.when_full=block", "stations.lab.capacity=2"),
    ("stations.lab.when_full", "stations.lab.when_full=drop", "stations.lab.capacity=2"),
    (
        "stations.desk.when_full",
        "stations.desk={capacity: 3, when_full: block}",
        "stations.lab.next.desk=0.1",
    ),
    ("stations.desk.discipline", "stations.desk={servers: inf, discipline: ps}", SHIFTS),
    ("stations.desk.discipline", "stations.desk.discipline=edf", "classes.b.patience=1"),
    (
        "stations.desk.discipline",
        "stations.desk={capacity: 2, discipline: lcfs}",
        "stations.desk.preemption=resume",
    ),
    ("stations.desk.preemption", "stations.desk.preemption=resume", "classes.a.priority=1"),
    ("stations.desk.preemption", "stations.desk.preemption=resume", RANKED),
    (
        "stations.desk.preemption",
        "stations.desk={preemption: restart}",
        "stations.desk.discipline=lcfs",
    ),
    (
        "stations.desk.preemption",
        f"{AT_LAB}; classes.a.priority=1; stations.desk={{preemption: resume, priorities: ignore}}",
        "stations.desk.priorities=obey",
    ),
    (
        "stations.lab.priorities",
        "classes.a.priority=1; stations.lab.priorities=ignore",
        AT_LAB,
    ),
    ("stations.desk.pick", "stations.desk.pick=random", "stations.desk.servers=[{}, {speed: 2}]"),
    ("stations.desk.at_shift_end", "stations.desk.at_shift_end=hand_back", SHIFTS),
    (
        "stations.desk.at_shift_end",
        f"{SHIFTS}; stations.desk.at_shift_end=hand_back; stations.desk.discipline=ps",
        "stations.desk.discipline=fcfs",
    ),
    (
        "stations.desk.interrupt_cost",
        "stations.desk={capacity: 1, interrupt_cost: 0.1}",
        "stations.desk.capacity=2",
    ),
    (
        "stations.desk.next",
        "stations.desk.next=lab; classes.b.next={desk: {}}",
        "classes.b.next=null",
    ),
    ("stations.lab.cost", "stations.lab={servers: inf, cost: 2}", "stations.lab.servers=2"),
    ("stations.lab.servers.0.classes.1", "stations.lab.servers=[{classes: [a, b]}]", AT_LAB),
    ("classes.b.service", "classes.b.service_at.desk=2", AT_LAB),
    ("classes.b.service_at.lab", "classes.b.service_at.lab=2", AT_LAB),
    (
        "classes.a.service_at.desk",
        "classes.a.service_at.desk=2; classes.a.route.0={at: desk, service: 3}",
        "stations.lab.next.desk=0.1",
    ),
    ("classes.a.next.desk", "classes.a.next.desk.lab=0.5", "classes.a.route=[desk]"),
    (
        "classes.a.priority",
        "classes.a.priority=1; classes.b.route=[desk]; stations.desk.servers=inf",
        AT_LAB,
    ),
    (
        "classes.b.balk.4",
        "classes.b.balk={4: 0.5}; stations.desk.capacity=3",
        "stations.desk.capacity=4",
    ),
    ("classes.b.retry", "classes.b.retry.after=1; stations.lab.capacity=1", AT_LAB),
    (
        "classes.a.retry",
        "classes.a.retry.after=1; stations.lab={capacity: 1, when_full: block}",
        "classes.a.route=[lab, desk, lab]",
    ),
    (
        "classes.b.supersede",
        f"{CLOSED}1; classes.b.supersede=true; {SHIFTS}",
        "classes.b.population=2",
    ),
    ("classes.b.patience", f"{CLOSED}1; classes.b.patience=1", "classes.a.population=2"),
    (
        "classes.b.patience",
        "classes.b.patience=1; stations.desk.discipline=ps",
        "classes.b.expires=in_service",
    ),
    (
        "classes.b.patience",
        "classes.b.patience=1; stations.desk.capacity=2",
        "stations.desk.breakdowns={every: 9, repair: 1}",
    ),
    (
        "stations.desk.discipline",
        f"{CONSTANT}; stations.desk.discipline=sjf",
        "classes.a.service.mean=2",
    ),
    ("classes.b.allot", f"{CONSTANT}; classes.b.allot=1.5", "pace=0.5"),
    ("classes.b.batch", "classes.b.batch={dist: uniform, min: 0, max: 1}", "classes.b.batch.max=2"),
    (
        "classes.b.options.1",
        "classes.b={arrivals: 0.1, options: [{name: x, service: 1}, {name: y, service: 2}]}",
        "classes.b.option=x",
    ),
    ("classes.b.expires", "classes.b.expires=in_service", "classes.b.patience=1"),
    ("classes.b.completion", "classes.b.completion=noticed", "classes.b.allot=1"),
    (
        "classes.b.allot",
        "classes.b={arrivals: 0.1, allot: 2, options: [{name: x, service: 1, allot: 1}]}",
        "classes.b.options.0.allot=null",
    ),
    (
        "classes.b.reward",
        "classes.a.arrivals=0; classes.b.reward=2; classes.b.route=[desk, lab]",
        "classes.a.arrivals=1",
    ),
    ("classes.a.route.1.priority", "classes.a.route.1={at: lab, priority: 1}", AT_LAB),
    (
        "classes.b.route.0.if_busy",
        "classes.b.route=[{if_busy: lab, route: [desk]}]; stations.lab.servers=inf",
        "stations.lab.servers=9",
    ),
    ("standards.0", "standards=[{measure: blocking, max: 1}]", "standards.0.max=1%"),
    ("network.lengths", "network.lengths=redrawn", TWO_HOPS),
    (
        "network.routing",
        "network.routing=optimal",
        "network.links.0={between: [A, B], capacity: 9}",
    ),
    ("network.links.1", "network.traffic.1.arrivals=0", TWO_HOPS),
    (
        "network.nodes.A",
        "network.nodes.A.service=0.1; network.traffic.0.arrivals=0",
        "network.traffic.0.arrivals=1",
    ),
    ("network.traffic.0.priority", "network.traffic.0.priority=1", TWO_HOPS),
]


def ineffective(data):
    """The paths of the keys that have no effect, each with its rule."""
    built = assemble(data, "base", 1, 1)
    return {p: r for p, r in examine(data, built.document, built.model).items() if r}


def named(source, changes):
    """The paths that the warnings name."""
    warnings = load(source, set=changes.split("; ")).models()[0].warnings
    return re.findall(r"\b(?:stations|classes|network|standards)\.[\w.*]*[\w*]", " ".join(warnings))


@pytest.mark.parametrize(("path", "setup", "remedy"), CASES, ids=[case[0] for case in CASES])
def test_a_key_draws_a_warning_until_it_has_an_effect(path, setup, remedy):
    source = NET if path.startswith("network") else BASE
    assert path in named(source, setup)
    assert path not in named(source, f"{setup}; {remedy}")


def test_every_key_has_rules_or_is_known_to_have_an_effect_or_be_refused():
    others = {
        stations.StationSpec: ("station", "servers speed breakdowns"),
        stations.ServerGroupSpec: ("group", "count speed"),
        classes.TaskClassSpec: ("class", "arrivals population think route size option"),
        routes.VisitSpec: ("step", "at service size"),
        network.NetworkSpec: ("network", "message_size links traffic nodes"),
        network.LinkSpec: ("link", "between from to capacity channels delay"),
        network.NodeSpec: ("node", "service servers"),
        network.FlowSpec: ("flow", "from to arrivals name message_size"),
    }
    covered = {kind.removesuffix(".*") for kind in RULES}
    for spec, (part, keys) in others.items():
        without_rules = {key for key in spec.written_keys() if f"{part}.{key}" not in covered}
        assert without_rules == set(keys.split())


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_examples_draw_no_warning(path):
    assert not any(model.warnings for model in load(path).models())


@pytest.mark.parametrize(
    "command",
    [
        ["validate"],
        ["analyze", "--measure", "abandonment"],
        ["standards-check"],
        ["size"],
        ["simulate", "--tasks", "2000", "--jobs", "1"],
        ["transient", "--until", "2min", "--measure", "mean_number"],
        ["sweep", "--vary", "stations.agents.servers=10,11"],
        ["optimize", "--vary", "stations.agents.servers=10,11", "--minimize", "mean_wait"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_gives_the_warning_once(command):
    done = run_cli(command[0], "-", *command[1:], "--format", "json", stdin=REDIAL)
    [warning] = [each for each in done.json["warnings"] if "no effect" in each]
    assert warning.startswith("<stdin>:3: classes.calls.retry has no effect. Only a task that is")
    assert warning.endswith("Give a station a capacity that can fill up, or remove it.")
    assert done.err.count("no effect") == 1


def test_many_keys_with_one_cause_share_a_warning():
    lines = [f"  c{n}: {{arrivals: 0.001, service: 1, expires: unnoticed}}" for n in range(500)]
    [warning] = model_of("\n".join(["classes:", *lines])).warnings
    assert warning.startswith("model.yaml:2: classes.c0.expires has no effect")
    assert warning.endswith("classes.c3.expires (line 5) and 496 more.")


@pytest.mark.parametrize("chosen", [(), ("base",)])
def test_a_scenario_can_give_a_key_its_effect(chosen):
    text = REDIAL + "  few lines: {set: {stations.agents.capacity: 12}}"
    assert not load_text(text, scenarios=chosen).models()[0].warnings


def test_a_search_can_give_a_key_its_effect():
    file = file_of(REDIAL)
    assert not file.trying([{"load": 2}, {"stations.agents.capacity": 12}]).build().warnings
    assert file.trying([{"stations.agents.servers": 12}]).build().warnings == file.build().warnings
    assert len(file.build().warnings) == 1


def test_a_key_that_a_scenario_sets_is_reported_at_its_line():
    text = REDIAL + "  strict:\n    set:\n      stations.agents.preemption: resume"
    assert (
        file_of(text)
        .build()
        .warnings[1]
        .startswith("model.yaml:9: scenarios.strict.set: stations.agents.preemption has no effect")
    )


def test_a_path_with_a_star_needs_an_effect_in_one_place_only():
    changes = "stations.*.when_full=block; stations.lab.capacity=2"
    assert named(BASE, changes) == []


@pytest.mark.parametrize(
    ("scenario", "warns"),
    [("{load: 1}", True), ("{set: {stations.agents.servers: 10}}", True), ("{}", False)],
)
def test_a_scenario_that_changes_nothing(scenario, warns):
    warnings = model_of(f"{REDIAL}  same: {scenario}").warnings
    assert (
        any(w.startswith("model.yaml:7: scenarios.same has no effect") for w in warnings) == warns
    )


def test_kendall_notation():
    flags = {"arrivals": "1", "service": "1"}
    assert not load("M/M/1/5/5", **flags).build().warnings
    [warning] = load("M/M/3/3+M", patience="1", **flags).build().warnings
    assert warning.startswith("M/M/3/3+M: --patience has no effect")


def random_model(rng):
    """Small numbers, so that keys often lie at the edge of having an effect."""
    names, kinds = "xyz"[: rng.randint(1, 3)], "abc"[: rng.randint(1, 3)]

    def some(probability, **keys):
        return {
            key: rng.choice(values) for key, values in keys.items() if rng.random() < probability
        }

    def step():
        visit = {"at": rng.choice(names)} | some(0.3, service=[0.7], priority=[1, 2])
        repeat = {"repeat": 2, "route": [visit]}
        return rng.choice([visit, visit, visit, repeat, {"shortest": list(names)}])

    shifts = [{"profile": {0: low, 3: 3}, "period": 7} for low in (0, 2, 3)]
    skills = [{"classes": [kinds[0]], "speed": 2}, {"classes": list(kinds[1:] or kinds)}]
    station_keys = {
        "capacity": [1, 2, 3, 4, {rng.choice(kinds): 2}],
        "when_full": ["block"],
        "discipline": ["lcfs", "sjf", "ps", "edf"],
        "preemption": ["resume", "restart", "resample"],
        "priorities": ["ignore"],
        "pick": ["random"],
        "at_shift_end": ["hand_back"],
        "interrupt_cost": [0.2],
        "next": [{name: 0.3} for name in names],
    }
    class_keys = {
        "priority": [1, 2],
        "service_at": [{name: 0.5} for name in names],
        "next": [{name: {rng.choice(names): 0.3}} for name in names],
        "balk": [{2: 1}, {3: 0.5}, {1: 0.5, 3: 1}],
        "retry": [{"after": 1, "p": 0.5}],
        "supersede": [True],
        "patience": [0.8],
        "expires": ["in_service", "unnoticed"],
        "reward": [2],
        "allot": [0.7, 1],
    }
    sources = [{"arrivals": 0.5}, *({"population": n, "think": 0.5} for n in (1, 1, 2))]
    return {
        "stations": {
            name: {"service": 0.6, "servers": rng.choice([1, 2, 3, "inf", skills, *shifts])}
            | some(0.3, **station_keys)
            | some(0.1, breakdowns=[{"every": 5, "repair": 1}])
            for name in names
        },
        "classes": {
            kind: rng.choice(sources)
            | {"route": [step() for _ in range(rng.randint(1, 2))]}
            | some(0.5, service=[0.9, {"mean": 0.9, "cv": 0}])
            | some(0.3, **class_keys)
            for kind in kinds
        },
    }


def simulated(data, queries=None):
    model = load(data, until=60).build()
    measures = ["mean_number", "mean_wait", "mean_response", "throughput", "utilization"]
    measures += ["blocking", "abandonment", "success", "reward_share"]
    queries = queries or select_queries(model, Selection(measures))
    answers = estimate(model, queries, Settings(replications=2, jobs=1)).answers
    values = {query: answers[query].value for query in queries}
    return {query: -1 if value is None else value for query, value in values.items()}


def without(data, found):
    """The model with these keys removed.

    The mere presence of patience, or of a capacity that blocks, changes the order of the random
    draws. So those are made too large to matter instead.
    """
    for path in found:
        if len(path) == 2 or "servers" in path:  # a station or a skill, which other keys rely on
            continue
        part = paths.value_at(data, path[:2])
        if path[2] == "patience" or (path[2] == "capacity" and "when_full" in part):
            data = paths.with_values(data, {path: "1e9"})
        elif path[2] != "when_full" or "capacity" not in part or "outside" in found[path].cause:
            data = paths.with_values(data, {path: None})
    return data


def models_with_findings(seeds):
    for seed in seeds:
        data = as_text(random_model(random.Random(seed)))
        try:
            found = ineffective(data)
        except ValueError:
            continue
        if found:
            yield seed, data, found


def test_removing_the_keys_that_draw_warnings_changes_no_simulated_value():
    causes = set()
    for seed, data, found in itertools.islice(models_with_findings(itertools.count()), 120):
        try:
            before = simulated(data)
        except NoAnswerError:  # a deadlock
            continue
        after = simulated(without(data, found), list(before))
        assert after == pytest.approx(before, rel=1e-9, abs=1e-12), (seed, list(found))
        causes.update(rule.cause for rule in found.values())
    assert len(causes) >= 20
