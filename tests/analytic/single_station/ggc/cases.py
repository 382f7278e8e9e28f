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


def law(name, mean, cv):
    return {"dist": name, "mean": mean, "cv": cv}


def queue(servers, load, gaps=("gamma", 1), service=("gamma", 1), batch=None, **station):
    """Its mean service time is 1."""
    gap = (batch["mean"] if isinstance(batch, dict) else batch or 1) / (servers * load)
    tasks = {"arrivals": law(gaps[0], gap, gaps[1]), "service": law(service[0], 1, service[1])}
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

    A state is the gap's phase, the number waiting, and each server's phase or None.
    """
    tasks, servers = model.classes[0], int(model.stations[0].servers)
    gaps, service = tasks.arrivals.phase_type(), model.service_time(tasks).phase_type()
    sizes = tasks.batch.atoms() if tasks.batch else {1: 1.0}
    phases = range(len(service.start))
    states = [
        (gap, waiting, crew)
        for gap in range(len(gaps.start))
        for crew in product([None, *phases], repeat=servers)
        for waiting in range(1 if None in crew else places - servers + 1)
    ]

    def settled(gap, waiting, crew):
        if waiting == 0 or None not in crew:
            return [((gap, min(waiting, places - servers), crew), 1.0)]
        free = crew.index(None)
        return [
            (state, service.start[phase] * chance)
            for phase in phases
            for state, chance in settled(gap, waiting - 1, (*crew[:free], phase, *crew[free + 1 :]))
        ]

    def moves(gap, waiting, crew):
        for following, rate in enumerate(gaps.generator[gap]):
            yield (following, waiting, crew), rate
            for size, share in sizes.items():
                arrival = -gaps.generator[gap].sum() * gaps.start[following] * share
                yield (following, waiting + round(size), crew), arrival
        for server, phase in enumerate(crew):
            if phase is not None:
                rates = service.generator[phase]
                for following, rate in [*enumerate(rates), (None, -rates.sum())]:
                    yield (gap, waiting, (*crew[:server], following, *crew[server + 1 :])), rate

    index = {state: row for row, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in moves(*state):
            for final, chance in settled(*target):
                generator[index[state], index[final]] += rate * chance
    generator[:, 0] = 1
    shares = np.linalg.solve(generator.T, np.eye(len(states))[0])
    present = [waiting + servers - crew.count(None) for _, waiting, crew in states]
    return np.bincount(present, shares)


def assert_number_follows(model, method, shares):
    counts = np.arange(len(shares))
    mean = shares @ counts
    expected = {f"number_equals({n})": shares[n] for n in range(min(len(shares), 7))}
    expected |= {"number_over(4)": shares[5:].sum(), "mean_number": mean}
    expected |= {"number_variance": shares @ (counts - mean) ** 2}
    assert figures(model, method, list(expected)) == to_exact_digits(expected)
