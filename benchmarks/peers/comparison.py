"""Four models in qcli, Ciw, SimPy and Cimba: a check of the answers, then the speed on one core."""

import sys
import time
from importlib import import_module
from pathlib import Path
from statistics import mean, median, stdev
from typing import NamedTuple

from benchmarks.peers import parameters
from benchmarks.timing import QCLI, cpu_seconds, print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.measures.selection import Selection, select_queries
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.simulation.estimate import estimate, prepare
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.student import t_value

# Each peer's module, imported only when it is run, and the number of visits in one run.
PEERS = {
    "Ciw": ("benchmarks.peers.in_ciw", 10_000),
    "SimPy": ("benchmarks.peers.in_simpy", 15_000),
    "Cimba": ("benchmarks.peers.in_cimba", 250_000),
}
ROUNDS, CONFIDENCE, VISITS = 15, 0.999, 4_000_000
WAIT = Query(Measure("mean_wait"))
STATIONS = "abc"
MODELS = {
    "plain": ("M/M/1", {"classes": {"tasks": {"arrivals": parameters.RATE, "service": 1}}}),
    "priorities": (
        "3 preemptive priorities",
        {
            "stations": {"desk": {"preemption": "resume", "service": 1}},
            "classes": {
                f"p{k}": {"priority": k, "arrivals": rate}
                for k, rate in enumerate(parameters.PRIORITY_RATES, 1)
            },
        },
    ),
    "abandonment": (
        "50 servers, abandonment",
        {
            "stations": {"desk": {"servers": parameters.SERVERS, "service": 1}},
            "classes": {
                "calls": {"arrivals": parameters.CALL_RATE, "patience": parameters.PATIENCE}
            },
        },
    ),
    "network": (
        "Jackson network",
        {
            "stations": {
                name: {
                    "service": mean,
                    "next": {s: p for s, p in zip(STATIONS, row, strict=True) if p},
                }
                for name, mean, row in zip(
                    STATIONS, parameters.SERVICES, parameters.ROUTING, strict=True
                )
            },
            "classes": {"tasks": {"arrivals": parameters.NETWORK_RATE}},
        },
    ),
}


class Round(NamedTuple):
    """The measurements from running every tool once."""

    speeds: dict[str, float]  # visits per second, by tool
    waits: dict[str, float]  # by peer
    time_to_precision: float  # qcli's seconds to ±1%


def timed(model, queries, **options):
    """Simulate in qcli, and return the result and the CPU seconds."""
    began = time.process_time()
    found = estimate(model, queries, Settings(**{"jobs": 1, **options}))
    return found, time.process_time() - began


def qcli_speed(model, seed):
    """Return qcli's visits per second, including the default measures and their statistics."""
    pilot = timed(model, [WAIT], tasks=20_000)[0].run
    tasks = int(VISITS * pilot.tasks / pilot.visits)
    found, seconds = timed(model, select_queries(model, Selection()), tasks=tasks, seed=seed)
    return found.run.visits / seconds


def one_round(name, model, visit_rate, seed):
    """Run each tool in turn, so that a slow period of the machine affects all equally."""
    speeds, waits = {"qcli": qcli_speed(model, seed)}, {}
    for peer, (module, visits) in PEERS.items():
        run = import_module(module).run
        run(name, 10.0, 0)  # Cimba compiles here
        began = time.process_time()
        waits[peer] = run(name, visits / visit_rate, seed)
        speeds[peer] = visits / (time.process_time() - began)
    return Round(speeds, waits, timed(model, [WAIT], seed=seed)[1])


def visits_without_controls(model, visit_rate):
    """Return the visits needed for ±1% without variance reduction, not counting the warm-up."""
    count, warmup = 1_000, 1_000
    options = {"replications": count, "warmup": warmup / visit_rate, "variance_reduction": False}
    found = timed(model, [WAIT], tasks=10_000_000, **options)[0]
    answer, measured = found.answers[WAIT], found.run.visits - count * warmup
    return measured * ((answer.high - answer.low) / 2 / (0.01 * answer.value)) ** 2


def checked_intervals(title, model, exact, rounds):
    """Format each tool's interval for the mean wait, and exit if one misses the exact value."""
    ours = timed(model, [WAIT], confidence=CONFIDENCE)[0].answers[WAIT]
    found = {"qcli": (ours.value, (ours.high - ours.low) / 2)}
    for peer in PEERS:
        waits = [each.waits[peer] for each in rounds]
        found[peer] = mean(waits), t_value(CONFIDENCE, ROUNDS - 1) * stdev(waits) / ROUNDS**0.5
    for tool, (wait, half) in found.items():
        if abs(wait - exact) > half:
            sys.exit(f"{tool} gives {wait} ± {half} for {title}, where the answer is {exact}")
    return [f"{wait:.4g} ± {half:.2g}" for wait, half in found.values()]


def compare(name, title, model):
    """Measure one model, and return its rows for the tables of answers, speed and time to ±1%."""
    stations = [Query(Measure("arrival_rate"), station.name) for station in model.stations]
    known = solve(model, [WAIT, *stations])
    exact, visit_rate = known[WAIT].value, sum(known[query].value for query in stations)
    rounds = [one_round(name, model, visit_rate, seed) for seed in range(1, ROUNDS + 1)]
    answers = [title, f"{exact:.4g}", *checked_intervals(title, model, exact, rounds)]
    speeds = [title, f"{median(each.speeds['qcli'] for each in rounds):,.0f}"]
    visits = visits_without_controls(model, visit_rate)
    time_to_precision = [title, f"{median(each.time_to_precision for each in rounds):.3f}"]
    for peer in PEERS:
        speed = median(each.speeds[peer] for each in rounds)
        faster = median(each.speeds["qcli"] / each.speeds[peer] for each in rounds)
        sooner = median(visits / each.speeds[peer] / each.time_to_precision for each in rounds)
        speeds.append(f"{speed:,.0f} ({faster:.3g}×)")
        time_to_precision.append(f"{visits / speed:.3g} ({sooner:,.0f}×)")
    return answers, speeds, time_to_precision


def start_up():
    """Return each tool's CPU time for a tiny run as a whole command."""
    tiny = ["simulate", "M/M/1", "--arrivals", "0.8", "--service", "1", "--tasks", "100"]
    run = "from {} import run; run('plain', 100.0, 1)"
    commands = [[*QCLI, *tiny], *([sys.executable, "-c", run.format(m)] for m, _ in PEERS.values())]
    return [f"{cpu_seconds(command, 2):.2f}" for command in commands]


def main():
    """Print the four tables."""
    prepare(Settings())
    rows = [compare(name, title, load(m).build("base")) for name, (title, m) in MODELS.items()]
    answers, speeds, time_to_precision = map(list, zip(*rows, strict=True))
    centre = load(Path(__file__).parents[2] / "configs" / "473-l.yaml").build("base")
    seeds, response = range(1, 6), Query(Measure("mean_response"))
    seconds = median(timed(centre, [response], seed=seed)[1] for seed in seeds)
    speeds.append(
        ("473-L", f"{median(qcli_speed(centre, seed) for seed in seeds):,.0f}", "", "", "")
    )
    time_to_precision.append(("473-L (mean response)", f"{seconds:.3f}", "", "", ""))
    print_table((f"Mean wait, {CONFIDENCE:.1%} interval", "Exact", "qcli", *PEERS), answers)
    print_table(("Visits per second (qcli's ratio)", "qcli", *PEERS), speeds)
    print_table(("Seconds to ±1% (qcli's ratio)", "qcli", *PEERS), time_to_precision)
    print_table(("Start-up", "qcli", *PEERS), [("Seconds for 100 tasks", *start_up())])
