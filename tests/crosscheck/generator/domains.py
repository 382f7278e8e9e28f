"""Models in and just outside the domains of the exact methods.

A wrong `exact` label needs a model that a solver accepts although its theorem does not hold. Such
a model has few features, and usually classes that differ. Each domain is a list of choices: one
name is drawn from each, and None adds nothing. The lists are written from the theory, and not from
what the solvers declare, so that they do not share the solvers' mistakes.
"""


def _sometimes(*names):
    """One of the names, half of the time."""
    return [*names, *[None] * len(names)]


def _seldom(*names):
    """One of the names, a quarter of the time."""
    return [*names, *[None] * 3 * len(names)]


_CLASSES = ["classes", "classes", "unlike_services", "unlike_services", None]
_ORDER = ["discipline:lcfs", "discipline:random"]
_DISCIPLINES = [*_ORDER * 2, "discipline:sjf", "discipline:ps", "discipline:edf", "preemptive_lcfs"]
_PRIORITIES = [
    *("priority:none", "priority:resume", "priority:restart", "priority:resample"),
    "ignored_priorities",
]
_SERVICES = ["general_service", "general_service", "fixed_times", "size:per_size"]
_SOURCES = ["think:exponential", "think:general", "think:zero", "closed_classes", "closed_classes"]
_EXTREMES = ["zero_rate", "rare_class", "rare_long_time", "very_short_time", "overload"]
_ROUTES = [
    *("step:visit", "step:visit", "step:service", "step:repeat", "step:choose", "feedback"),
    *("next_station:station", "next_station:class"),
]
_PATIENCE = ["patience:in_queue", "patience:in_service", "patience:unnoticed"]
_ALLOT = ["allot:noticed", "allot:unnoticed"]
_VARIATIONS = _seldom(*_EXTREMES, "speed", "success", "size:independent")

DOMAINS = {
    "M/M/c/K": [
        *(_sometimes("servers"), _sometimes("capacity", "balk", "sections"), _CLASSES),
        *(_sometimes(*_DISCIPLINES), _sometimes(*_PRIORITIES), _VARIATIONS),
    ],
    "finite sources": [
        *(_SOURCES, _seldom("servers"), _seldom("capacity", "balk"), _sometimes("classes")),
        *([*_DISCIPLINES, None, None], _seldom(*_PRIORITIES), _VARIATIONS),
    ],
    "several finite sources": [
        *(["closed_classes"], [*_DISCIPLINES, None, None], _seldom("servers", "unlike_services")),
        _seldom("think:zero", "ignored_priorities"),
    ],
    "M/G/1": [
        *(_SERVICES, _CLASSES, _sometimes(*_DISCIPLINES), _sometimes(*_PRIORITIES)),
        *(_seldom("capacity", "interrupt_cost"), _VARIATIONS),
    ],
    "batches": [
        *(["batch"], _CLASSES, _sometimes(*_SERVICES), _sometimes(*_DISCIPLINES)),
        *(_seldom(*_PRIORITIES, "step:visit", "infinite_servers"), _VARIATIONS),
    ],
    "insensitive stations": [
        ["discipline:ps", "preemptive_lcfs", "infinite_servers", "capacity"],
        *(_SERVICES, _CLASSES, _sometimes(*_SOURCES), _seldom("balk", "capacity", "servers")),
        *(_seldom(*_PRIORITIES), _VARIATIONS),
    ],
    "G/G/c": [
        *(["general_arrivals", "general_arrivals", "fixed_times"], _sometimes("servers")),
        *(_sometimes("general_service"), _seldom("capacity"), _seldom(*_CLASSES)),
        *(_sometimes(*_DISCIPLINES), _VARIATIONS),
    ],
    "M/M/c with patience": [
        *(_PATIENCE, _sometimes("general_patience"), _sometimes("servers", "infinite_servers")),
        *(_seldom("capacity"), _sometimes(*_CLASSES), _seldom(*_ORDER, *_PRIORITIES), _VARIATIONS),
    ],
    "one server with deadlines": [
        *([*_PATIENCE, *_ALLOT], _seldom(*_ALLOT, "general_patience"), _sometimes(*_SERVICES)),
        *(_CLASSES, _seldom(*_ORDER, "priority:none"), _VARIATIONS),
    ],
    "policies": [
        ["policy:smart_fcfs", "policy:myopic", "policy:optimal"],
        *(_CLASSES, _sometimes(*_PATIENCE), _sometimes("options", *_ALLOT), _VARIATIONS),
    ],
    "open networks": [
        *(_ROUTES, _seldom(*_ROUTES), _sometimes("product_form_stations"), _CLASSES),
        *(_sometimes(*_SERVICES), _seldom(*_DISCIPLINES, *_PRIORITIES, "batch"), _VARIATIONS),
    ],
    "closed networks": [
        *(["think:zero", *_SOURCES], _ROUTES, ["product_form_stations"] * 3 + [None]),
        *(_sometimes("fixed_times", "fixed_times", "general_service"), _sometimes(*_CLASSES)),
        *(_seldom(*_ORDER, *_PRIORITIES), _VARIATIONS),
    ],
    "closed networks with fixed times": [
        *(["think:zero", "think:general", "closed_classes"], ["step:visit"], ["fixed_times"]),
        *(["product_form_stations"], _seldom(*_ROUTES)),
    ],
    "unequal speeds and storage": [
        ["unequal_speeds:first", "unequal_speeds:random", "size:independent", "size:per_size"],
        *(_CLASSES, _seldom(*_DISCIPLINES), _seldom(*_ROUTES, "capacity"), _VARIATIONS),
    ],
    "breakdowns and rare events": [
        *(["breakdowns", "rare_long_time", "rare_long_time", "rare_class"], _seldom(*_CLASSES)),
        _seldom("general_service", "servers", "capacity", *_ORDER, "priority:none"),
    ],
}


def draw_features(rng, domain):
    """The names of the features of one model of the domain."""
    return {rng.choice(choices) for choices in DOMAINS[domain]} - {None}
