"""A model under construction. It starts as one station and one class, and features add to it.

Every time and rate is written with its unit, so `time_unit` changes only the unit of the results.
"""

import copy

from tests.crosscheck.case import SCENARIO, Case
from tests.crosscheck.generator.distributions import distribution, number


class Draft:
    """Features share a station and a class where they can, so that they interact.

    With `separate`, each feature gets its own station or class. That is for pairs of features
    that the schema refuses in one place, such as processor sharing and breakdowns.
    """

    def __init__(self, rng, *, separate=False):
        self.rng, self.separate = rng, separate
        self.stations = {"s0": {}}
        self.classes = {"c0": {}}
        self.route = ["s0"]
        self.scenario = {}
        self.until = None
        self.load = 1.0  # a factor on the arrival rates, by which features offset the work they add
        self.fixed_times = False
        self.fixed_arrivals = False

    def add_station(self, *, on_route=True):
        """Add a station and return its name."""
        name = f"s{len(self.stations)}"
        self.stations[name] = {}
        if on_route:
            self.route.append(name)
        return name

    def add_class(self):
        """Add a class and return its keys."""
        return self.classes.setdefault(f"c{len(self.classes)}", {})

    def several_classes(self):
        """The keys of every class, after adding a second class if there is only one."""
        if len(self.classes) == 1:
            self.add_class()
        return list(self.classes.values())

    def station_without(self, *keys):
        """The first station that has none of these keys, or else a new one."""
        free = [station for station in self.stations.values() if not station.keys() & set(keys)]
        if free and not self.separate:
            return free[0]
        return self.stations[self.add_station()]

    def classes_without(self, *keys):
        """One or all of the classes that have none of these keys, or else a new one."""
        free = [tasks for tasks in self.classes.values() if not tasks.keys() & set(keys)]
        if not free or self.separate:
            return [self.add_class()]
        return free if self.rng.random() < 0.5 else [self.rng.choice(free)]

    def number(self, low, high):
        """A number in the range."""
        return number(self.rng, low, high)

    def time(self, low, high, *, general=0.0):
        """A time with its mean in the range: exponential, or another with probability `general`."""
        mean = self.number(low, high)
        if self.fixed_times:  # multiples of one step, so that events coincide
            return distribution(self.rng, max(round(2 * mean) / 2, 0.5), "deterministic")
        if self.rng.random() < general:
            return distribution(self.rng, mean)
        if self.rng.random() < 0.1:
            return distribution(self.rng, mean, "exponential")
        return f"{mean} min"

    def profile(self, *values):
        """These three values in a random order. With a horizon, it may have no period."""
        steps = {f"{4 * i} min": value for i, value in enumerate(self.rng.sample(values, 3))}
        if self.until and steps["8 min"] != 0 and self.rng.random() < 0.5:
            return {"profile": steps}
        return {"profile": steps, "period": "12 min"}

    def finish(self):
        """Fill in the services, arrivals and routes that no feature has set."""
        fewest = min(min(map(_working_servers, self.stations.values())), 3)
        for station in self.stations.values():
            scale = min(_working_servers(station), 3) / fewest
            station.setdefault("service", self.time(0.6 * scale, 1.2 * scale))
            self._resolve_processor_sharing(station)
        for position, tasks in enumerate(self.classes.values()):
            if "population" not in tasks:
                tasks.setdefault("arrivals", self._arrivals())
            if self.route != ["s0"]:
                tasks["route"] = self._route(may_differ=position > 0)
        load = self.load * fewest / len(self.classes) ** 0.8
        if self.fixed_times:
            load = max((step for step in (0.25, 0.5, 1, 2, 4) if step <= load), default=0.125)
        scenarios = {SCENARIO: {"load": round(load, 3), **self.scenario}}
        data = {"stations": self.stations, "classes": self.classes, "scenarios": scenarios}
        return Case({"time_unit": "min", **data}, self.until)

    def _arrivals(self):
        return self.time(1.5, 3) if self.fixed_arrivals else f"{self.number(0.25, 0.7)}/min"

    def _route(self, *, may_differ):
        route = copy.deepcopy(self.route)
        if may_differ and not self.separate and self.rng.random() < 0.4:
            return self.rng.sample(route, self.rng.randint(1, len(route)))
        return route

    def _resolve_processor_sharing(self, station):
        """The schema requires a processor-sharing station to say what it does with priorities."""
        parts = [*self.classes.values(), *(step for step in self.route if isinstance(step, dict))]
        has_priorities = any("priority" in part for part in parts)
        is_unresolved = not station.keys() & {"preemption", "priorities"}
        if station.get("discipline") == "ps" and has_priorities and is_unresolved:
            station.update(self.rng.choice([{"preemption": "resume"}, {"priorities": "ignore"}]))


def most_servers(station):
    """The largest number of servers that a station of a draft has at any time."""
    servers = station.get("servers", 1)
    if isinstance(servers, list):
        return sum(group["count"] for group in servers)
    return max(servers["profile"].values()) if isinstance(servers, dict) else servers


def _working_servers(station):
    """Roughly how many servers of speed 1 the station is worth."""
    servers = station.get("servers", 1)
    if servers == "inf":
        return 3
    return servers if isinstance(servers, int) else 1.3
