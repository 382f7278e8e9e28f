"""Every pair of features, with the invariants checked after each event."""

import copy
import itertools
import math

import pytest

from qcli.errors import InputError
from tests.simulation.helpers import fixed, run

BASE = {
    "stations": {"front": {"servers": 2, "next": {"back": 0.5}}, "back": {"servers": 2}},
    "classes": {
        "a": {"priority": 1, "arrivals": 0.4, "service": 1},
        "b": {
            "priority": 2,
            "arrivals": 0.4,
            "service": {"dist": "empirical", "values": [0, 1, 2]},
        },
    },
}
SHIFTS = {"profile": {0: 3, 4: 0, 6: 2}, "period": 10}
STATION_FEATURES = {
    **{name: {"discipline": name} for name in ("lcfs", "random", "sjf", "edf")},
    "ps": {"discipline": "ps", "preemption": "resume"},
    **{name: {"preemption": name} for name in ("resume", "restart", "resample")},
    "ignore": {"priorities": "ignore"},
    "interrupts": {"interrupt_cost": 0.1},
    "capacity": {"capacity": 3},
    "sections": {"capacity": {"a": 1, "b": 2}},
    "block": {"capacity": 3, "when_full": "block"},
    "blocking sections": {"capacity": {"a": 1, "b": 1}, "when_full": "block"},
    "skills": {
        "servers": [{"count": 1, "classes": ["a"]}, {"count": 2, "speed": 0.8}],
        "pick": "random",
    },
    "overtime": {"servers": SHIFTS},
    "hand back": {"servers": SHIFTS, "at_shift_end": "hand_back"},
    "speeds": {"speed": {"profile": {0: 2, 3: 0, 4: 1}, "period": 10}},
    "breakdowns": {"breakdowns": {"every": 5, "repair": 1}},
    "infinite servers": {"servers": "inf"},
}
CLASS_FEATURES = {
    "patience": {"patience": 2},
    "in service": {"patience": fixed(2), "expires": "in_service"},
    "unnoticed": {"patience": 2, "expires": "unnoticed"},
    "allot": {"allot": 1.5},
    "whole allot": {"allot": 1.2, "completion": "unnoticed"},
    "batch": {"batch": 3, "arrivals": 0.1},
    "regular": {"arrivals": fixed(2)},
    "balk": {"balk": {2: 0.5}},
    "retry": {"retry": {"after": 1, "p": 0.7}},
    "supersede": {"supersede": True},
    "sizes": {"size": 2, "service": {"per_size": 0.5}},
    "profile": {"arrivals": {"profile": {0: 0, 5: 0.8}, "period": 10}},
    "population": {"arrivals": None, "population": 3, "think": fixed(4)},
    "route": {"route": [{"repeat": 2, "route": [{"shortest": ["front", "back"]}]}], "service": 0.4},
    "spill": {
        "route": [
            {
                "if_busy": "front",
                "route": ["back"],
                "else": ["front", {"at": "front", "priority": 1}],
            }
        ],
        "service": 0.4,
    },
}
FEATURES = {
    **{name: ("stations", keys) for name, keys in STATION_FEATURES.items()},
    **{name: ("classes", keys) for name, keys in CLASS_FEATURES.items()},
}
MEASURES = ("mean_number", "mean_queue", "mean_wait", "mean_response", "arrival_rate", "blocking")


def with_features(names):
    model = copy.deepcopy(BASE)
    for part, keys in map(FEATURES.get, names):
        for entry in model[part].values():
            entry.update(keys)
            for key in [key for key, value in entry.items() if value is None]:
                del entry[key]
    return model


@pytest.mark.parametrize("first", list(FEATURES)[:-1])
def test_pairs_keep_the_invariants_and_littles_law(first, monkeypatch):
    monkeypatch.setenv("QCLI_CHECK_INVARIANTS", "1")
    checked = 0
    for second in list(itertools.dropwhile(first.__ne__, FEATURES))[1:]:
        if "block" in first and second in ("route", "spill"):
            continue  # these can deadlock
        names = [f"{measure} at {s}" for measure in MEASURES for s in ("front", "back")]
        try:
            found, _ = run(
                with_features((first, second)),
                names,
                tasks=8_000,
                replications=10,
                variance_reduction=False,
            )
        except InputError:  # the file format refuses this pair
            continue
        checked += 1
        for s in ("front", "back"):
            number, queue, wait, response, rate, lost = (
                found[f"{m} at {s}"].value for m in MEASURES
            )
            if rate and found["mean_number at front"].value not in (None, math.inf) and number:
                admitted = rate * (1 - lost)
                assert number == pytest.approx(admitted * response, rel=0.03), (second, s)
                assert queue == pytest.approx(admitted * wait, rel=0.03, abs=0.01), (second, s)
    assert checked
