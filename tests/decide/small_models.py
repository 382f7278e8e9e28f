"""Seeded random small models, and checks of the searches against exhaustive enumeration.

The suite runs a few seeds. For more: python -m tests.decide.small_models FIRST_SEED COUNT
"""

import itertools
import random
import sys
from collections import Counter

import numpy as np

import qcli
from qcli.analytic.selector import solve
from qcli.decide.core.constraints import constraints_of, min_slack
from qcli.decide.core.stability import is_stable
from qcli.model.scaling import scaled
from tests.support import answer

SETTINGS = qcli.Settings(jobs=1, time_limit=600)
MOST = 5  # servers that the enumeration gives a station or group
MEASURES = {
    **dict.fromkeys(["mean_wait", "mean_response", "mean_number", "mean_queue"], "max"),
    **dict.fromkeys(["blocking", "abandonment", "wait_probability", "utilization"], "max"),
    **dict.fromkeys(["throughput", "wait_within(0.5)", "response_within(2)"], "min"),
}


def _time(rng):
    return round(rng.uniform(0.4, 1.6), 2)


def one_station(rng):
    station = {"servers": 2, "service": _time(rng), "capacity": rng.choice([None, 2, 6])}
    tasks = {"arrivals": round(rng.uniform(0.5, 2.5), 2)}
    if rng.random() < 0.3:
        tasks = {"population": rng.randint(3, 7), "think": _time(rng)}
    elif rng.random() < 0.6:
        tasks |= rng.choice([{"patience": _time(rng)}, {"balk": {2: 0.5, 5: 1}}])
    return {"desk": station}, {"x": tasks}


def two_priorities(rng):
    station = {"servers": 2, "capacity": 5, "preemption": rng.choice(["none", "resume"])}
    classes = {
        name: {"arrivals": _time(rng), "service": _time(rng), "priority": rank}
        for rank, name in enumerate("xy", 1)
    }
    return {"desk": station}, classes


def unequal_speeds(rng):
    speeds = rng.sample([0.25, 0.5, 1, 2], 2)
    groups = [{"count": rng.randint(1, 2), "speed": speed} for speed in speeds]
    station = {"servers": groups, "pick": rng.choice(["first", "random"]), "capacity": 6}
    return {"desk": station}, {"x": {"arrivals": _time(rng), "service": 1}}


def after_a_loss(rng):
    stations = {
        "gate": {"servers": 2, "capacity": rng.choice([2, 4]), "service": _time(rng)},
        "desk": {"servers": 2, "capacity": 5, "service": _time(rng), "cost": rng.choice([1, 2])},
    }
    if rng.random() < 0.3:
        stations["desk"]["when_full"] = "block"
    return stations, {"x": {"arrivals": 2 * _time(rng), "route": ["gate", "desk"]}}


def closed_or_mixed(rng):
    stations = {
        "app": {"servers": 2, "service": _time(rng)},
        "db": {"servers": 2, "service": _time(rng)},
    }
    classes = {"x": {"population": rng.randint(2, 4), "think": 1, "route": ["app", "db"]}}
    if rng.random() < 0.6:
        stations["db"]["capacity"] = 3
        classes["y"] = {"arrivals": _time(rng), "route": ["db"]}
    return stations, classes


def jackson(rng):
    stations = {
        "a": {"servers": 3, "service": _time(rng), "next": {"b": 0.7}},
        "b": {"servers": 3, "service": _time(rng), "next": rng.choice([None, {"a": 0.2}])},
    }
    return stations, {"x": {"arrivals": 1}}


FAMILIES = (one_station, two_priorities, unequal_speeds, after_a_loss, closed_or_mixed, jackson)


def draw(seed):
    """A model with up to three standards, each close to its figure at some other staffing."""
    rng = random.Random(seed)
    stations, classes = FAMILIES[seed % len(FAMILIES)](rng)
    source = {"stations": stations, "classes": classes, "standards": []}
    file = qcli.load(source)
    changes, _ = rng.choice([each for each in staffings(file) if max(each[0].values()) <= 3])
    model, wanted = file.build("base", changes), rng.randint(1, 3)
    for measure in rng.sample(list(MEASURES), len(MEASURES)):
        station = rng.choice([*stations, *[None] * (measure != "utilization")])
        task_class = rng.choice([None, *classes])
        found = answer(model, measure, station, task_class)
        if found.quality == "exact" and found.value and 1e-3 < found.value < 100:
            side = MEASURES[measure] if rng.random() < 0.8 else rng.choice(["min", "max"])
            limit = found.value * rng.uniform(0.97, 1.1) ** (1 if side == "max" else -1)
            is_share = not measure.startswith(("mean", "throughput"))
            where = {"measure": measure, "station": station, "class": task_class}
            source["standards"].append(where | {side: min(limit, 0.999) if is_share else limit})
        if len(source["standards"]) == wanted:
            break
    return qcli.load(source)


def staffings(file):
    """Every valid staffing with up to MOST servers in each place, with its cost."""
    options = []
    for station in file.models()[0].stations:
        path, buffer = f"stations.{station.name}", station.capacity or MOST
        if station.groups:
            pairs = (p for p in itertools.product(range(1, MOST + 1), repeat=2) if sum(p) <= buffer)
            own = [
                ({f"{path}.servers.{i}.count": n for i, n in enumerate(p)}, sum(p)) for p in pairs
            ]
        elif station.capacity == station.servers:
            own = [({f"{path}.servers": n, f"{path}.capacity": n}, n) for n in range(1, MOST + 1)]
        else:
            own = [({f"{path}.servers": n}, n) for n in range(1, min(buffer, MOST) + 1)]
        options.append([(changes, count * station.cost) for changes, count in own])
    for choice in itertools.product(*options):
        changes = {path: n for own, _ in choice for path, n in own.items()}
        yield changes, sum(cost for _, cost in choice)


def verdict(model):
    """From exact figures alone, so "undecided" where there are none."""
    if not is_stable(model):
        return "fail"
    constraints = constraints_of(model)
    answers = solve(model, [constraint.query for constraint in constraints], exact_only=True)
    return min_slack(constraints, answers).verdict


def check_size(file):
    """Returns what kind of answer it was."""
    result = qcli.size(file, settings=SETTINGS)
    passing = [cost for changes, cost in staffings(file) if passes(file, changes)]
    if result.best:
        assert verdict(file.build("base", result.best)) != "fail"
    if passing:  # the models are so small that the least must be found, proved or not
        assert result.best, result.note
        assert result.cost <= min(passing) + 1e-9, (result.best, min(passing))
    assert result.proved == (result.searched is None)
    return f"size {result.verdict}{'' if result.proved else ', not proved'}"


def passes(file, changes):
    return verdict(file.build("base", changes)) == "pass"


def check_ranges_and_remedies(file):
    """Returns what kind of answer it was."""
    result, model = qcli.check(file, settings=SETTINGS), file.models()[0]
    (scenario,) = result.scenarios
    for factor, found in scenario.feasible_range.ranges.items():
        for value in np.geomspace(0.1, 10, 15) * 1.013:
            truth = verdict(scaled(model, **{factor: float(value)}))
            if truth != "undecided" and scenario.range_quality == "exact":
                inside = any(low.value <= value <= high.value for low, high in found.intervals)
                assert inside == (truth == "pass"), (factor, value, found)
    for remedy in result.remedies:
        assert verdict(file.build("base", remedy.set)) != "fail", remedy
    if result.verdict == "incompatible":
        _check_nearest_counts(file, result.remedies)
    return f"check {result.verdict}{', scanned' if scenario.searched else ''}"


def _check_nearest_counts(file, remedies):
    """Where another count of servers in one place passes, a remedy is at least as near."""
    for changes, _ in staffings(file):
        steps = {path: n - int(file.value_at(path)) for path, n in changes.items()}
        moved = [path for path, step in steps.items() if step and ".servers" in path]
        if len(moved) == 1 and passes(file, changes):
            (path,) = moved
            offered = [remedy.set[path] for remedy in remedies if path in remedy.set]
            assert offered, changes
            assert abs(offered[0] - int(file.value_at(path))) <= abs(steps[path]), changes


def main(first, count, checks=(check_size, check_ranges_and_remedies)):
    outcomes = Counter()
    for seed in range(first, first + count):
        file = draw(seed)
        for check in checks:
            try:
                outcomes[check(file)] += 1
            except AssertionError as error:
                outcomes["wrong"] += 1
                sys.stderr.write(f"{seed} {check.__name__} {error}\n")
    sys.stdout.write(f"{dict(outcomes)}\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
