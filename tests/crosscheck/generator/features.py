"""The features of a random model. Each is a function that changes a `Draft`.

Features are applied in the order of this file, and none overwrites a key that another has set.
"""

from functools import partial

from tests.crosscheck.generator.distributions import PHASE_TYPE, distribution
from tests.crosscheck.generator.draft import most_servers

FEATURES = {}
_ALIASES = {"fcfs": "fifo", "lcfs": "lifo", "random": "siro"}


def feature(*variants):
    """Register a feature under its function's name, or as `name:variant` for each variant."""

    def register(change):
        if not variants:
            FEATURES[change.__name__] = change
        for variant in variants:
            FEATURES[f"{change.__name__}:{variant}"] = partial(change, variant=variant)
        return change

    return register


# The whole model


@feature()
def fixed_times(draft):
    draft.fixed_times = True
    draft.fixed_arrivals = draft.rng.random() < 0.4


@feature()
def horizon(draft):
    draft.until = draft.rng.choice(["10 min", "24 min"])


@feature()
def overload(draft):
    draft.load *= 4


# Classes and their sources


@feature()
def classes(draft):
    draft.several_classes()
    if draft.rng.random() < 0.2:
        draft.add_class()


@feature("exponential", "general", "zero")
def think(draft, variant):
    for tasks in draft.classes_without("population"):
        time = {
            "exponential": f"{draft.number(2, 8)} min",
            "general": distribution(draft.rng, draft.number(2, 8)),
            "zero": 0,
        }[variant]
        tasks.update(population=draft.rng.choice([1, 2, 3, 4]), think=time)


@feature()
def closed_classes(draft):
    """At least two classes with a population, each with or without a think time."""
    closed = [tasks for tasks in draft.classes.values() if "population" in tasks]
    free = [tasks for tasks in draft.classes.values() if "population" not in tasks]
    for _ in range(2 - len(closed)):
        tasks = free.pop() if free else draft.add_class()
        time = draft.rng.choice([0, draft.time(1, 6), draft.time(1, 6, general=0.5)])
        tasks.update(population=draft.rng.choice([1, 2, 3]), think=time)


@feature()
def general_arrivals(draft):
    for tasks in draft.classes_without("arrivals", "population"):
        tasks["arrivals"] = distribution(draft.rng, draft.number(1.5, 3))


@feature()
def arrival_profile(draft):
    for tasks in draft.classes_without("arrivals", "population"):
        rates = (0, draft.number(0.2, 0.5), draft.number(0.7, 1.2))
        tasks["arrivals"] = draft.profile(*(f"{rate}/min" for rate in rates))


@feature()
def batch(draft):
    for tasks in draft.classes_without("population"):
        sizes = [2, 3, 5, {"dist": "empirical", "values": [1, 4]}]
        tasks["batch"] = draft.rng.choice([*sizes, distribution(draft.rng, 2.5, unit="")])
    draft.load *= 0.35


# Servers


@feature()
def servers(draft):
    draft.station_without("servers")["servers"] = draft.rng.choice([2, 2, 3, 4])


@feature()
def infinite_servers(draft):
    draft.station_without("servers")["servers"] = "inf"


@feature("first", "random")
def unequal_speeds(draft, variant):
    groups = [{"count": 1, "speed": 1.2}, {"count": draft.rng.choice([1, 2]), "speed": 0.4}]
    draft.station_without("servers").update(servers=draft.rng.sample(groups, 2), pick=variant)


@feature()
def skills(draft):
    draft.several_classes()
    groups = [{"count": 1, "classes": [draft.rng.choice(list(draft.classes))]}, {"count": 1}]
    draft.station_without("servers")["servers"] = draft.rng.sample(groups, 2)


@feature("finish", "hand_back")
def shifts(draft, variant):
    staff = draft.profile(draft.rng.choice([0, 1]), 1, 3)
    draft.station_without("servers").update(servers=staff, at_shift_end=variant)


@feature()
def speed_profile(draft):
    draft.station_without("speed")["speed"] = draft.profile(draft.rng.choice([0, 0.5]), 1, 2)


@feature()
def speed(draft):
    factor = draft.rng.choice([0.8, 1.25, 2])
    where = draft.rng.choice(["station", "pace", "set"])
    if where == "station":
        draft.station_without("speed")["speed"] = factor
    elif where == "set" and "speed" not in draft.stations["s0"]:
        draft.scenario["set"] = {"stations.s0.speed": factor}
    else:
        draft.scenario["pace"] = factor
    draft.load *= min(factor, 1)


@feature()
def interrupt_cost(draft):
    draft.station_without()["interrupt_cost"] = f"{draft.number(0.05, 0.2)} min"


@feature()
def breakdowns(draft):
    times = {"every": draft.time(5, 9, general=0.25), "repair": draft.time(0.5, 1.5, general=0.25)}
    draft.station_without("breakdowns")["breakdowns"] = times


# Service times


@feature()
def general_service(draft):
    family = draft.rng.choice([None, draft.rng.choice(PHASE_TYPE)])
    service = distribution(draft.rng, draft.number(0.6, 1.2), family)
    draft.station_without("service")["service"] = service


@feature()
def unlike_services(draft):
    """Classes that differ in their mean service time, and sometimes in its distribution."""
    for tasks in draft.several_classes()[1:]:
        service = draft.time(0.2, 1.6, general=0.3)
        tasks.update(draft.rng.choice([{"service": service}, {"service_at": {"s0": service}}]))


@feature("independent", "per_size")
def size(draft, variant):
    if variant == "per_size":
        for tasks in draft.classes_without("service", "service_at"):
            tasks["service"] = {"per_size": "0.08 min"}
    for tasks in draft.classes.values():
        mean = draft.rng.choice([6, 10])
        sizes = [mean, {"mean": mean, "cv": 1}, distribution(draft.rng, mean, unit="")]
        tasks.setdefault("size", draft.rng.choice(sizes))


@feature()
def options(draft):
    for tasks in draft.classes_without("service", "service_at"):
        quick = {"name": "quick", "service": draft.time(0.4, 0.6, general=0.25), "success": 0.7}
        thorough = {"name": "thorough", "service": draft.time(1, 1.3, general=0.25)}
        tasks["options"] = [thorough | draft.rng.choice([{}, {"allot": "2 min"}]), quick]
        tasks.update(draft.rng.choice([{}, {}, {"option": "quick"}]))


# Rates of zero, and rates that differ by six orders of magnitude or more


@feature()
def zero_rate(draft):
    draft.add_class()["arrivals"] = "0/min"


@feature()
def rare_class(draft):
    """A class a million times rarer than the others, with short, usual or very long services."""
    mean = draft.rng.choice([1e-6, 1, 1e3, 1e5])
    draft.add_class().update(arrivals="1e-6/min", service=f"{mean:g} min")


@feature()
def rare_long_time(draft):
    """A repair or a service that is rare, but so long that it changes the mean wait."""
    length = draft.rng.choice([1e3, 1e6, 1e9, 1e13])
    rarity = length**2 * draft.rng.choice([1, 10, 100])
    if draft.rng.random() < 0.6:
        times = {"every": f"{rarity:g} min", "repair": f"{length:g} min"}
        draft.station_without("breakdowns")["breakdowns"] = times
    else:
        parts = [(1 - 1 / rarity, 0.8), (1 / rarity, length)]
        draft.station_without("service")["service"] = {
            "dist": "mixture",
            "parts": [{"p": p, "dist": "exponential", "mean": f"{m:g} min"} for p, m in parts],
        }


@feature()
def very_short_time(draft):
    """A service, a repair or a think time that is a million times shorter than the rest."""
    short = "1e-6 min"
    where = draft.rng.choice(["service", "repair", "think"])
    if where == "service":
        draft.add_class()["service"] = short
    elif where == "repair":
        draft.station_without("breakdowns")["breakdowns"] = {"every": "5 min", "repair": short}
    else:
        draft.add_class().update(population=1, think=short)


# The order of service


@feature("lcfs", "random", "sjf", "ps", "edf")
def discipline(draft, variant):
    spelling = draft.rng.choice([variant, variant, _ALIASES.get(variant, variant)])
    draft.station_without("discipline")["discipline"] = spelling


@feature()
def preemptive_lcfs(draft):
    preemption = draft.rng.choice(["resume", "resume", "resume", "restart", "resample"])
    station = draft.station_without("discipline", "preemption")
    station.update(discipline="lcfs", preemption=preemption)


def _give_priorities(draft):
    if any("priority" in tasks for tasks in draft.classes.values()):
        return
    first, _, *others = draft.rng.sample(draft.several_classes(), len(draft.classes))
    first["priority"] = 1
    for tasks in others:
        tasks.update(draft.rng.choice([{}, {"priority": 1}, {"priority": 2}]))


@feature("none", "resume", "restart", "resample")
def priority(draft, variant):
    _give_priorities(draft)
    draft.station_without("preemption").update(preemption=variant, priorities="obey")


@feature()
def ignored_priorities(draft):
    _give_priorities(draft)
    station = draft.station_without("priorities")
    station["priorities"] = "ignore"
    station.setdefault("discipline", draft.rng.choice(["fcfs", _ALIASES["fcfs"]]))


# Routes


@feature("visit", "service", "priority", "size", "repeat", "choose", "shortest", "if_busy")
def step(draft, variant):
    rng, other = draft.rng, draft.add_station(on_route=False)
    at = rng.choice(["s0", other])
    steps = {
        "visit": other,
        "service": {"at": at, "service": draft.time(0.3, 0.6, general=0.25)},
        "priority": {"at": at, "priority": 0},
        "size": {"at": at, "size": rng.choice([7, distribution(rng, 7, unit="")])},
        "repeat": {"repeat": rng.choice([2, distribution(rng, 1.4, unit="")]), "route": [other]},
        "choose": {"choose": [{"p": 0.3, "route": [other, "s0"]}, {"p": 0.7, "route": []}]},
        "shortest": {"shortest": ["s0", other]},
        "if_busy": {"if_busy": "s0", "route": [other], "else": rng.choice([[], ["s0"]])},
    }
    if variant in ("service", "priority", "size") and at == "s0":
        del draft.stations[other]
    draft.route.insert(rng.choice([0, len(draft.route)]), steps[variant])
    draft.load *= 1 if variant == "visit" else 0.6


def _last_station(draft):
    """The name of the station at which the route ends, after adding a plain visit if need be."""
    if not isinstance(draft.route[-1], str):
        draft.add_station()
    return draft.route[-1]


@feature()
def feedback(draft):
    last = _last_station(draft)
    draft.stations[last].setdefault("next", {})["s0"] = draft.number(0.1, 0.3)
    draft.load *= 0.75


@feature("station", "class")
def next_station(draft, variant):
    last, other = _last_station(draft), draft.add_station(on_route=False)
    draft.stations[other]["next"] = draft.rng.choice([{}, {"s0": 0.2}, {"s0": 0}])
    if variant == "station":
        draft.stations[last].setdefault("next", {})[other] = draft.number(0.3, 0.7)
    else:
        for tasks in draft.classes_without():
            tasks["next"] = {last: draft.rng.choice([other, {other: 0.5}])}


@feature()
def product_form_stations(draft):
    """Each station that is still plain becomes one of the kinds in the BCMP theorem."""
    kinds = [{"discipline": "ps"}, {"servers": "inf"}] * 2
    kinds += [{"discipline": "lcfs", "preemption": "resume"}, {"servers": 2}]
    plain = [keys for keys in draft.stations.values() if keys.keys() <= {"service", "next"}]
    for station in plain or [draft.stations[draft.add_station()]]:
        station.update(draft.rng.choice(kinds))
        kinds.append({})  # a later station may stay a single first-come, first-served server


# Capacity and losses


def _limit(station, places):
    """Give the station so many waiting places. With infinite servers the schema refuses it."""
    servers = most_servers(station)
    station["capacity"] = 1 if servers == "inf" else servers + places


@feature()
def capacity(draft):
    _limit(draft.station_without("capacity"), draft.rng.choice([0, 0, 1, 2, 4]))


@feature()
def sections(draft):
    draft.several_classes()
    draft.station_without("capacity")["capacity"] = draft.rng.choice(
        [{"c0": 2}, {"c0": 3, "c1": 1}]
    )


@feature("sender", "receiver")
def blocking(draft, variant):
    """The station with the other features either is blocked by the next one, or blocks."""
    if variant == "sender":
        receiver = draft.stations[draft.add_station()]
    else:
        receiver = draft.station_without("capacity")
        draft.route.insert(0, draft.add_station(on_route=False))
    _limit(receiver, draft.rng.choice([0, 1]))
    receiver["when_full"] = "block"
    draft.load *= 0.6


@feature()
def retry(draft):
    for tasks in draft.classes_without():
        after = draft.time(1, 3, general=0.25)
        tasks["retry"] = {"after": after, **draft.rng.choice([{}, {"p": 0.4}, {"p": 0.7}])}
    if not any("capacity" in station for station in draft.stations.values()):
        station = draft.station_without("capacity")
        _limit(station, draft.rng.choice([0, 1, 2]))
        station["when_full"] = "drop"


@feature()
def balk(draft):
    for tasks in draft.classes_without():
        tasks["balk"] = draft.rng.choice([{2: 0.5}, {1: 0.3, 4: 1}, {0: 0.1}, {1: 0.6, 2: 0}])


@feature()
def supersede(draft):
    for tasks in draft.classes_without():
        tasks["supersede"] = True


# Deadlines


@feature("in_queue", "in_service", "unnoticed")
def patience(draft, variant):
    shared = draft.rng.choice([None, draft.time(1, 4)])
    for tasks in draft.classes_without("patience"):
        tasks.update(patience=shared or draft.time(1, 4), expires=variant)


@feature()
def general_patience(draft):
    impatient = [tasks for tasks in draft.classes.values() if "patience" in tasks]
    time = distribution(draft.rng, draft.number(1, 4))
    for tasks in impatient or draft.classes_without():
        tasks["patience"] = time


@feature("noticed", "unnoticed")
def allot(draft, variant):
    for tasks in draft.classes_without("allot"):
        limit = 1 if draft.fixed_times else draft.number(0.6, 1.4)
        tasks.update(allot=f"{limit} min", completion=variant)


@feature()
def success(draft):
    for tasks in draft.classes_without():
        tasks.update(success=draft.number(0.5, 0.9), reward=draft.rng.choice([0.5, 3]))


@feature("smart_fcfs", "myopic", "optimal")
def policy(draft, variant):
    draft.station_without("discipline")["discipline"] = variant
    for tasks in draft.classes.values():
        tasks.setdefault("patience", f"{draft.number(0.8, 3)} min")


# The only features that the schema allows together with a policy.
POLICY_FEATURES = {
    *("fixed_times", "horizon", "overload", "classes", "speed", "general_service", "options"),
    *("unlike_services", "size:independent", "zero_rate", "rare_class", "rare_long_time"),
    *("very_short_time", "patience:in_queue", "patience:in_service", "patience:unnoticed"),
    *("allot:noticed", "allot:unnoticed", "success"),
}
