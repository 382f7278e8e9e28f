"""Small models, and a brute-force chain to check them against."""

from itertools import product

import numpy as np
import pytest

from tests.support import answer, model_of

MEASURES = [
    "mean_wait",
    "wait_probability",
    "wait_sd",
    "response_sd",
    "wait_within(0.7)",
    "response_within(2.3)",
    "wait_p99",
    "response_p95",
    "idle_probability",
    "number_equals(2)",
    "number_over(1)",
    "number_over(7)",
    "number_variance",
    "blocking",
    "utilization",
]
SIMULATED = ["mean_wait", "wait_probability", "wait_within(0.7)", "response_p95", "number_over(2)"]


def distribution(name, mean, cv):
    return {"dist": name, "mean": mean, "cv": cv}


def queue(servers, load, interarrival=("gamma", 1), service=("gamma", 1), batch=None, **station):
    """Its mean service time is 1."""
    mean_interarrival = (batch["mean"] if isinstance(batch, dict) else batch or 1) / (
        servers * load
    )
    tasks = {
        "arrivals": distribution(interarrival[0], mean_interarrival, interarrival[1]),
        "service": distribution(service[0], 1, service[1]),
    }
    return station_with({"tasks": tasks | ({"batch": batch} if batch else {})}, servers, **station)


def station_with(classes, servers=1, **station):
    return model_of({"stations": {"desk": {"servers": servers, **station}}, "classes": classes})


def value(model, measure, method=None, task_class=None):
    return answer(model, measure, task_class=task_class, method=method).value


def figures(model, method, measures=MEASURES, quality="exact"):
    from qcli.analytic.selector import solve
    from tests.support import figure

    found = solve(model, [figure(model, measure) for measure in measures], method=method)
    assert {str(f.measure): a for f, a in found.items() if a.quality != quality} == {}
    return {str(f.measure): a.value for f, a in found.items()}


def to_exact_digits(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-9)


def brute_force(model, places):
    """The share of time with each number present, from a chain in which every server has a name.

    A state is the arrival phase (`clock`), the number waiting, and each server's phase or None.
    """
    tasks, servers = model.classes[0], int(model.stations[0].servers)
    interarrival, service = tasks.arrivals.phase_type(), model.service_time(tasks).phase_type()
    sizes = tasks.batch.atoms() if tasks.batch else {1: 1.0}
    phases = range(len(service.start))
    states = [
        (clock, waiting, busy)
        for clock in range(len(interarrival.start))
        for busy in product([None, *phases], repeat=servers)
        for waiting in range(1 if None in busy else places - servers + 1)
    ]

    def start_services(clock, waiting, busy):
        if waiting == 0 or None not in busy:
            return [((clock, min(waiting, places - servers), busy), 1.0)]
        free = busy.index(None)
        return [
            (state, service.start[phase] * probability)
            for phase in phases
            for state, probability in start_services(
                clock, waiting - 1, (*busy[:free], phase, *busy[free + 1 :])
            )
        ]

    def moves(clock, waiting, busy):
        for following, rate in enumerate(interarrival.generator[clock]):
            yield (following, waiting, busy), rate
            for size, share in sizes.items():
                arrival = (
                    -interarrival.generator[clock].sum() * interarrival.start[following] * share
                )
                yield (following, waiting + round(size), busy), arrival
        for server, phase in enumerate(busy):
            if phase is not None:
                rates = service.generator[phase]
                for following, rate in [*enumerate(rates), (None, -rates.sum())]:
                    yield (clock, waiting, (*busy[:server], following, *busy[server + 1 :])), rate

    index = {state: row for row, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in moves(*state):
            for final, probability in start_services(*target):
                generator[index[state], index[final]] += rate * probability
    generator[:, 0] = 1
    shares = np.linalg.solve(generator.T, np.eye(len(states))[0])
    present = [waiting + servers - busy.count(None) for _, waiting, busy in states]
    return np.bincount(present, shares)


def assert_number_follows(model, method, shares):
    counts = np.arange(len(shares))
    mean = shares @ counts
    expected = {f"number_equals({n})": shares[n] for n in range(min(len(shares), 7))}
    expected |= {"number_over(4)": shares[5:].sum(), "mean_number": mean}
    expected |= {"number_variance": shares @ (counts - mean) ** 2}
    assert figures(model, method, list(expected)) == to_exact_digits(expected)
