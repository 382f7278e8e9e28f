"""Bad models: each gets its file, line, cause and fix, and all at once."""

import contextlib
import resource
import subprocess
import sys

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli import InputError, limits, load
from qcli.model import paths
from tests.support import CONFIGS, file_of

TASKS = "classes: {a: {arrivals: 1, service: 1}}\n"


def problems(text):
    with pytest.raises(InputError) as caught:
        file_of(text)
    return caught.value.problems


def test_a_misspelled_key():
    [problem] = problems("classes:\n  flash: {arrivals: 2/h, servise: 4 min}\n")
    assert str(problem) == (
        'model.yaml:2: classes.flash.servise: unknown key. Did you mean "service"?\n'
        "    2 |   flash: {arrivals: 2/h, servise: 4 min}"
    )


def test_every_error_is_reported_at_once():
    found = problems("""\
stations:
  desk: {servers: 1.5, discipline: fifi}
classes:
  a: {arrivals: -2, service: 1}
  a: {arrivals: 2, service: 1}
  b:
    arrivals: 1
    route: [desk, dsk]
standards:
  - {measure: utilization, max: 85}
scenarios:
  more: {set: {stations.desk.speed: quick}}
""")
    assert [problem.line for problem in found] == [2, 2, 4, 5, 8, 10, 12]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("- a\n- b", "not a model"),
        ("name: x", "classes: is missing"),
        ("classes:\n\ta: 1", "tab"),
        ("classes: {a: {arrivals: 1", "closed"),
        ("classes: \x01", "control character"),
        (TASKS + "---\n" + TASKS, "second document"),
        ("classes: &a {b: *a}", "needs an anchor"),
        (TASKS + "version: 2", "version 1"),
        ("classes: {a: {arrivals:1, service: 1}}", "space after the colon"),
        ("classes: {a: {arrivals: 2/h, service: 4}}", "time_unit"),
        ("classes: {a: {arrivals: 1}}", "service: is missing"),
        ("classes: {a: {service: 1}}", "arrivals: is missing"),
        ("classes: {a: {arrivals: 0, service: 1}}", "nothing ever arrives"),
        ("classes: {a: {arrivals: {dist: deterministic, mean: 0}, service: 1}}", "infinite rate"),
        ("classes: {a: {arrivals: 1, service: {dist: lognormal, mean: 1}}}", "mean and cv"),
        ("classes: {a: {arrivals: 1, service: {dist: exponential, mean: 1, cv: 2}}}", "takes mean"),
        (
            "classes: {a: {arrivals: 1, service: {dist: hyperexponential, mean: 1, cv: 0.5}}}",
            "1 or more",
        ),
        ("classes: {a: {arrivals: 1, service: {per_size: 1}}}", "size: is missing"),
        ("classes: {a: {arrivals: 1, service: 1, completion: unnoticed}}", "never end"),
        ("classes: {a: {arrivals: 1, service: 1, route: []}}", "visits no station"),
        (
            "classes: {a: {arrivals: 1, route: [{choose: [{p: 0.5, route: [stage]}]}]}}",
            "add up to 0.5",
        ),
        ("classes: {a: {arrivals: {profile: {5: 1}}, service: 1}}", "time 0"),
        (
            "classes: {a: {arrivals: {profile: {0: 1, 9: 2}, period: 8}, service: 1}}",
            "after its end",
        ),
        (TASKS + "stations: {s: {servers: 0}}", "at least 1"),
        (TASKS + "stations: {s: {servers: 3, capacity: 2}}", "less than servers"),
        (TASKS + "stations: {s: {next: {s: 0.7, t: 0.7}}, t: }", "more than 1"),
        (
            TASKS + "stations: {s: {next: {t: 0.1}}, t: {next: {t: 1}}}",
            r"stations.t.next: .*never ends",
        ),
        (TASKS + "stations: {s: {discipline: myopic, servers: 2}}", "more than one server"),
        (TASKS + "stations: {s: {servers: [{classes: [b]}]}}", 'no class "b"'),
        (TASKS + "standards: [{measure: mean_wait}]", "no bound"),
        (TASKS + "standards: [{measure: mean_wiat, max: 1}]", 'Did you mean "mean_wait"'),
        (TASKS + "standards: [{measure: mean_wait, min: 2, max: 1}]", "Swap"),
        (TASKS + "standards: [{measure: mean_wait, max: 1, per: 3}]", "needs a profile"),
        (TASKS + "scenarios: {x: {set: {stations.stag.servers: 2}}}", 'Did you mean "stage"'),
        (TASKS + "scenarios: {x: {load: 0}}", "more than 0"),
        (TASKS + "scenarios: {base: {load: 2}}", "as written"),
        (
            "stations: {s: {capacity: 2}}\nclasses: {a: {population: 3, think: 0, service: 1}}",
            "same instant",
        ),
        (
            "stations: {s: {discipline: ps, service: 1}}\n"
            "classes: {a: {arrivals: 1, priority: 1}, b: {arrivals: 1}}",
            "preemption: resume",
        ),
        (
            "network:\n message_size: 1\n links: [{from: A, to: B, capacity: 5}]\n"
            " traffic: [{from: B, to: A, arrivals: 1}]",
            "model.yaml:4: network.traffic.0: .*path",
        ),
    ],
)
def test_an_error_names_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        file_of(text)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("stations.dsk.servers=2", '--set stations.dsk.servers: .*Did you mean "desk"'),
        ("stations.desk.server=2", '--set stations.desk.server: .*Did you mean "servers"'),
        ("stations.desk.servers=many", "--set stations.desk.servers: .*not a number"),
        ("stations.desk.servers", "has no value"),
        ("classes.flash.service.mean=2", "has no parts"),
        ("standards.7.max=2", "from 0 to 2"),
        ("sevrers=null", "unknown key"),
        ("servers=2", r"Write stations.\*.servers"),
        ("a..b=1", "not a path"),
    ],
)
def test_an_error_in_set_names_the_flag(assignment, message):
    with pytest.raises(InputError, match=message):
        load(CONFIGS / "command-post.yaml", set=[assignment])


def _many(key, count):
    return f"{key}: {{{', '.join(f'n{index}: {{}}' for index in range(count))}}}\n"


OVER_A_LIMIT = {
    "bytes": lambda: "#" * (limits.FILE_BYTES + 1),
    "aliases": lambda: (
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
    ),
    "nesting": lambda: "classes: " + "[" * 1_000_000,
    "routes": lambda: (
        "classes: {a: {arrivals: 1, route: " + "[{repeat: 1, route: " * 34 + "[]" + "}]" * 34 + "}}"
    ),
    "stations": lambda: TASKS + _many("stations", limits.STATIONS + 1),
    "classes": lambda: _many("classes", limits.CLASSES + 1),
    "scenarios": lambda: TASKS + _many("scenarios", limits.SCENARIOS + 1),
    "servers": lambda: TASKS + "stations: {s: {servers: 1000001}}",
    "capacity": lambda: TASKS + "stations: {s: {capacity: 1e12}}",
    "batch": lambda: (
        "classes: {a: {arrivals: 1, service: 1, batch: {dist: pareto, shape: 1.1, scale: 1}}}"
    ),
}


@pytest.mark.parametrize("limit", OVER_A_LIMIT)
def test_past_a_limit_the_refusal_needs_little_time_or_memory(tmp_path, limit):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    (tmp_path / "m.yaml").write_text(OVER_A_LIMIT[limit]())
    command = [sys.executable, "-m", "qcli", "validate", tmp_path / "m.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, check=False)
    assert (done.returncode, "limit" in done.stderr) == (2, True), done.stderr[-500:]


SHIPPED = [
    path.read_text() for path in sorted(CONFIGS.glob("*.yaml")) if path.stat().st_size < 3000
]
WORDS = [
    "0",
    "-1",
    "1e30",
    "1e-30",
    "inf",
    "",
    "2 min",
    "3/h",
    "50%",
    "ps",
    "optimal",
    "never",
    "*",
    None,
]
KEYS = ["dist", "mean", "cv", "profile", "period", "at", "route", "repeat", "p", "count", "0", "x"]
JUNK = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3)
    ),
    max_leaves=5,
)


def _places(data, path=()):
    children = (
        data.items()
        if isinstance(data, dict)
        else enumerate(data)
        if isinstance(data, list)
        else ()
    )
    return [
        found for key, child in children for found in [(*path, key), *_places(child, (*path, key))]
    ]


@settings(max_examples=400)
@given(st.sampled_from(SHIPPED), st.data(), JUNK)
def test_any_value_anywhere_is_read_or_refused(text, choose, junk):
    data = yaml.load(text, yaml.BaseLoader)
    place = choose.draw(st.sampled_from(_places(data)))
    with contextlib.suppress(InputError):
        assert load(paths.with_values(data, {place: junk})).models()


@settings(max_examples=300)
@given(
    st.sampled_from(SHIPPED),
    st.floats(0, 1),
    st.integers(0, 5),
    st.text("{}[]:,&*!|>'\"#%@`\t\n -?<a1", max_size=4),
)
def test_any_typing_error_is_read_or_refused(text, where, dropped, typed):
    position = int(where * len(text))
    with contextlib.suppress(InputError):
        assert file_of(text[:position] + typed + text[position + dropped :]).models()


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([*"MDGE/+=.*\"'[{0123 ", "inf", "PS", "classes", "M/M/", "stations."]),
        max_size=9,
    )
)
def test_any_notation_or_assignment_is_read_or_refused(pieces):
    text = "".join(pieces)
    with contextlib.suppress(InputError):
        assert load(f"M/{text}", arrivals=1, service=1).models()
    with contextlib.suppress(InputError):
        assert load("M/M/1", arrivals=1, service=1, set=[text]).models()
