"""How the simulator scales with the size of the model, unused features, run length and threads."""

import time
from dataclasses import replace
from statistics import median

from benchmarks.coverage import one_station
from benchmarks.peers.comparison import MODELS
from benchmarks.timing import QCLI, print_table, usage
from qcli.measures.selection import Selection, select_queries
from qcli.model.io.loading import load
from qcli.simulation.estimate import estimate, prepare
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import lower
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import Checkpoint, Replication
from qcli.simulation.settings import Settings

SIZES = (10, 1_000, 10_000)
ROUNDS, VISITS = 9, 400_000


def ring(count):
    """Return a ring of `count` stations, with arrivals spread evenly over them."""
    stations = {f"s{n}": {"service": 1, "next": {f"s{(n + 1) % count}": 0.5}} for n in range(count)}
    entry = {"choose": [{"p": 1 / count, "route": [name]} for name in stations]}
    return {
        "stations": stations,
        "classes": {"tasks": {"arrivals": 0.35 * count, "route": [entry]}},
    }


def priorities(count):
    """Return one station with `count` classes, each with its own priority."""
    classes = {f"c{k}": {"priority": k + 1, "arrivals": 0.8 / count} for k in range(count)}
    return {"stations": {"desk": {"service": 1}}, "classes": classes}


def long_queue(count):
    """Return a closed model that keeps about `count` impatient tasks waiting in random order."""
    tasks = {"population": count, "think": 1, "service": 1, "patience": 10 * count}
    return {"stations": {"desk": {"discipline": "random"}}, "classes": {"tasks": tasks}}


SCALED_MODELS = {
    "Servers": lambda count: one_station(0.9 * count, servers=count),
    "Stations": ring,
    "Classes, each a priority": priorities,
    "Waiting tasks, impatient, in random order": long_queue,
}


class TimedReplication:
    """One replication with the default measures, which is advanced and timed in segments."""

    def __init__(self, source, variant=None):
        loads = LoadAnalysis(load(source).build("base"))
        plan = lower(
            loads, select_queries(loads.model, Selection()), TimeSlots(), use_controls=True
        )
        self.plan = replace(plan, variant=variant or plan.variant)
        self._replication = Replication(self.plan, 1, 0, 1)
        self._step, self._until = VISITS / loads.visit_rate, 0.0
        self.nanoseconds()

    def nanoseconds(self):
        """Simulate the next segment, and return its CPU nanoseconds per visit."""
        world, began = self._replication.world, time.process_time()
        visits, self._until = world.visits, self._until + self._step
        self._replication.advance(self.plan, [Checkpoint(self._until)])
        return 1e9 * (time.process_time() - began) / (world.visits - visits)


def visit_costs(*runs):
    """Time the runs in turn. Return each one's median, then the ratio of the last to the first."""
    rounds = [[run.nanoseconds() for run in runs] for _ in range(ROUNDS)]
    ratio = median(costs[-1] / costs[0] for costs in rounds)
    return [*(f"{median(costs):.0f}" for costs in zip(*rounds, strict=True)), f"{ratio:.1f}"]


def compare_variants(title, source):
    """Return a row that compares a model's own kernel variant with the whole kernel."""
    specialized = TimedReplication(source)
    return (
        title,
        f"`{specialized.plan.variant}`",
        *visit_costs(specialized, TimedReplication(source, "whole")),
    )


def compare_threads(tasks):
    """Return a row with the wall-clock seconds on one thread and on two, and their ratio."""
    model = load(one_station(0.8)).build("base")

    def seconds(jobs):
        began = time.perf_counter()
        estimate(model, select_queries(model, Selection()), Settings(tasks=tasks, jobs=jobs))
        return time.perf_counter() - began

    rounds = [(seconds(1), seconds(2)) for _ in range(ROUNDS)]
    ones, twos = zip(*rounds, strict=True)
    ratio = median(one / two for one, two in rounds)
    return f"{tasks:,}", f"{median(ones):.2f}", f"{median(twos):.2f}", f"{ratio:.2f}"


def peak_megabytes(arrivals, tasks):
    """Return the peak memory of simulating M/M/1 as a whole command."""
    model = ["M/M/1", "--arrivals", arrivals, "--service", 1]
    return f"{usage([*QCLI, 'simulate', *model, '--tasks', tasks], 1).megabytes:.0f}"


def main():
    """Print the four tables."""
    prepare(Settings())
    lengths = (1_000_000, 30_000_000)
    rows = [
        (f"M/M/1, load {rate}", *(peak_megabytes(rate, n) for n in lengths)) for rate in (0.8, 2)
    ]
    print_table(("Peak megabytes", *(f"{n:,} tasks" for n in lengths)), rows)
    rows = [
        (name, *visit_costs(*(TimedReplication(make(n)) for n in SIZES)))
        for name, make in SCALED_MODELS.items()
    ]
    print_table(("Nanoseconds per visit", *(f"{n:,}" for n in SIZES), "Growth"), rows)
    rows = [compare_variants(*model) for model in MODELS.values()]
    print_table(("Nanoseconds per visit", "Variant", "Own variant", "`whole`", "Ratio"), rows)
    rows = [compare_threads(tasks) for tasks in (3_000_000, 30_000_000)]
    print_table(("M/M/1 tasks", "One thread, s", "Two threads, s", "Ratio"), rows)


if __name__ == "__main__":
    main()
