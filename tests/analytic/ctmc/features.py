"""A small model of two classes, and changes that each add one feature to it."""

import copy

ERLANG = {"dist": "erlang", "k": 2, "mean": 1.4}
SHIFTS = {"profile": {0: 3, 3: 1, 5: 0, 6: 2}, "period": 8}
RANKED = {"a.priority": 1, "b.priority": 2}

# `desk`, `next` and `feeder` are stations; `a`, `b` and `c` are classes. None removes a key.
FEATURES = {
    "priorities": RANKED,
    "resume": RANKED | {"desk.preemption": "resume"},
    "resample": RANKED | {"desk.preemption": "resample", "b.service": ERLANG},
    "capacity": {"desk.capacity": 4},
    "sections": {"desk.capacity": {"a": 2, "b": 3}},
    "speeds": {"desk.servers": [{"count": 1, "speed": 0.6}, {"count": 1, "speed": 1.5}]},
    "skills": {"desk.servers": [{"count": 1}, {"count": 1, "classes": ["b"], "speed": 0.8}]},
    "three_levels": RANKED
    | {"c.priority": 3, "c.arrivals": 0.4, "c.service": 1, "c.balk": {4: 1}}
    | {"desk.servers": [{"count": 1, "classes": ["a", "b"]}, {"count": 1, "classes": ["b", "c"]}]},
    "pick": {
        "desk.servers": [{"count": 2, "speed": 0.4}, {"count": 1, "speed": 1.5}],
        "desk.pick": "random",
    },
    "batch": {"b.batch": {"dist": "empirical", "values": [1, 3]}, "b.arrivals": 0.2},
    "balk": {"a.balk": {2: 0.3, 4: 0.8, 5: 1}},
    "retry": {"b.retry": {"after": 1.5, "p": 0.7}, "desk.capacity": 3},
    "breakdowns": {"desk.breakdowns": {"every": 5, "repair": 1}},
    "supersede": {"b.supersede": True},
    "patience": {"a.patience": 1, "b.patience": 2},
    "in_service": {"b.patience": 2, "b.expires": "in_service"},
    "population": {"b.arrivals": None, "b.population": 3, "b.think": 3},
    "phases": {"b.service": {"dist": "hyperexponential", "cv": 1.5, "mean": 1.4}},
    "erlang_arrivals": {"a.arrivals": ERLANG},
    "lcfs": {"desk.discipline": "lcfs"},
    "random": {"desk.discipline": "random"},
    "ps": {"desk.discipline": "ps"},
    "closed": {"b.arrivals": None, "b.population": 2, "b.think": 0, "b.balk": None},
    "feedback": {"desk.next": {"desk": 0.25}},
    "tandem": {"desk.next": {"next": 0.6}, "next.capacity": 2},
    "block": {"desk.next": {"next": 0.6}, "next.capacity": 2, "next.when_full": "block"},
    "fed": {
        "desk.capacity": 3,
        "desk.when_full": "block",
        "feeder.capacity": 2,
        "b.route": ["feeder", "desk"],
    },
    "shortest": {"next.capacity": 2, "a.route": [{"shortest": ["desk", "next"]}]},
    "if_busy": {
        "next.capacity": 2,
        "a.route": [{"if_busy": "desk", "route": ["next"], "else": ["desk"]}],
    },
    "repeat": {"a.route": [{"repeat": 2, "route": ["desk"]}], "a.service": 0.4},
    "day": {"a.arrivals": {"profile": {0: 1.5, 3: 0, 5: 0.4}, "period": 8}},
    "shifts": {"desk.servers": SHIFTS},
    "hand_back": {"desk.servers": SHIFTS, "desk.at_shift_end": "hand_back"},
    "speed_profile": {"desk.speed": {"profile": {0: 1.4, 4: 0, 5: 0.9}, "period": 8}},
}


def with_features(*names):
    """Tasks balk at five present, which keeps the chain small whatever is added."""
    classes = {
        "a": {"arrivals": 0.7, "service": 0.8, "balk": {5: 1}},
        "b": {"arrivals": 0.45, "service": 1.4, "balk": {5: 1}},
    }
    stations = {"desk": {"servers": 2}}
    for name in names:
        for path, value in FEATURES[name].items():
            owner, key = path.split(".")
            part = (classes if len(owner) == 1 else stations).setdefault(owner, {})
            part[key] = copy.deepcopy(value)
            if value is None:
                del part[key]
    return {"stations": stations, "classes": classes}
