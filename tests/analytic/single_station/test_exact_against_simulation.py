"""For each exact solver of one station, the simulator agrees within its intervals."""

import pytest

from tests.analytic.single_station.reference_chains import fixed, one_station
from tests.support import assert_simulator_agrees

SKEWED = {"dist": "lognormal", "mean": 1, "cv": 0.8}
UNIFORM = {"dist": "uniform", "min": 0.5, "max": 2.5}
LENGTHS = {"dist": "empirical", "values": [0.5, 1, 3], "weights": [3, 2, 1]}

MEANS = ("utilization", "mean_wait", "mean_response", "mean_number", "wait_probability")
TIMES = ("wait_within(0)", "wait_within(2)", "response_p90", "response_within(2)", "wait_sd")
NUMBERS = ("idle_probability", "number_equals(2)", "number_over(1)", "number_variance")
LOSSES = ("arrival_rate", "throughput", "blocking")
ALL = MEANS + TIMES + NUMBERS
NO_WAIT = ("mean_number", "response_p90", "response_sd", *NUMBERS, *LOSSES)


def tasks(rate, service, priority=1, **more):
    return {"arrivals": rate, "service": service, "priority": priority, **more}


def finite_source(population, think, service):
    return {"population": population, "think": think, "service": service}


ONE_LEVEL = (tasks(0.3, SKEWED), tasks(0.2, UNIFORM))
LEVELS = (
    tasks(0.2, fixed(1)),
    tasks(0.1, UNIFORM, 2),
    tasks(0.1, LENGTHS, 2),
    tasks(0.1, SKEWED, 3),
)
BOUNDED = (tasks(0.15, SKEWED), tasks(0.1, UNIFORM, 2), tasks(0.03, LENGTHS, 3))
ALIKE = (tasks(0.8, 1), tasks(0.7, 1, 2), tasks(0.6, 1, 3))
BALKING = (tasks(1.5, 1, balk={3: 0.5}), tasks(1, 1))

CASES = {
    "birth-death": {
        "plain": (ALIKE, {"servers": 3, "priorities": "ignore"}, ALL),
        "balking": (BALKING, {"servers": 2, "capacity": 6}, ALL + LOSSES),
        "any think time": (
            [finite_source(8, fixed(4), 1)],
            {"servers": 2, "capacity": 5},
            ALL + LOSSES,
        ),
        "no think time": ([finite_source(5, 0, 1)], {"servers": 2}, ("throughput", "response_p90")),
        "lcfs": ([tasks(1.3, 1)], {"servers": 2, "discipline": "lcfs"}, ALL),
        "random": ([tasks(1.3, 1)], {"servers": 2, "discipline": "random"}, ALL),
    },
    "infinite-server": {"classes": (ONE_LEVEL, {"servers": "inf"}, NO_WAIT)},
    "erlang-loss": {
        "poisson": (ONE_LEVEL, {"servers": 2, "capacity": 2}, NO_WAIT),
        "populations": (
            [finite_source(4, UNIFORM, SKEWED), finite_source(2, 3, fixed(2))],
            {"servers": 3, "capacity": 3},
            NO_WAIT,
        ),
    },
    "processor-sharing": {
        "open": (
            [tasks(0.8, SKEWED), tasks(0.4, UNIFORM)],
            {"servers": 2, "discipline": "ps"},
            MEANS + NUMBERS,
        ),
        "closed": (
            [finite_source(5, fixed(4), SKEWED)],
            {"discipline": "ps", "capacity": 3},
            MEANS + LOSSES,
        ),
    },
    "lcfs-preemptive": {
        "room": (
            ONE_LEVEL,
            {"discipline": "lcfs", "preemption": "resume", "capacity": 3},
            MEANS + LOSSES,
        ),
    },
    "mg1": {
        "fcfs": (ONE_LEVEL, {}, ALL),
        "lcfs": (ONE_LEVEL, {"discipline": "lcfs"}, ALL),
        "lcfs resume": (ONE_LEVEL, {"discipline": "lcfs", "preemption": "resume"}, ALL),
        "lcfs restart": (
            [tasks(0.2, UNIFORM)],
            {"discipline": "lcfs", "preemption": "restart"},
            MEANS,
        ),
        "lcfs resample": (ONE_LEVEL, {"discipline": "lcfs", "preemption": "resample"}, MEANS),
        "random": (ONE_LEVEL, {"discipline": "random"}, (*MEANS, "wait_sd")),
        "sjf": ([tasks(0.3, SKEWED), tasks(0.3, LENGTHS)], {"discipline": "sjf"}, MEANS),
    },
    "mg1-priority": {
        "none": (LEVELS, {}, ALL),
        "resume": (LEVELS, {"preemption": "resume"}, ALL),
        "restart": (BOUNDED, {"preemption": "restart"}, MEANS),
        "resample": (LEVELS, {"preemption": "resample"}, MEANS),
        "lcfs": (LEVELS, {"discipline": "lcfs"}, ALL),
        "lcfs resume": (LEVELS, {"discipline": "lcfs", "preemption": "resume"}, MEANS),
        "sjf resume": (LEVELS, {"discipline": "sjf", "preemption": "resume"}, MEANS),
        "ps": (
            [tasks(0.3, UNIFORM), tasks(0.2, 1, 2)],
            {"discipline": "ps", "preemption": "resume"},
            MEANS,
        ),
        "overload": ([tasks(0.3, SKEWED), tasks(0.8, UNIFORM, 2)], {}, ("mean_wait", "throughput")),
    },
    "mmc-priority": {
        "none": (ALIKE, {"servers": 3}, ALL),
        "resume": (ALIKE, {"servers": 3, "preemption": "resume"}, ALL),
        "ps": (ALIKE, {"servers": 3, "preemption": "resume", "discipline": "ps"}, MEANS),
    },
    "flow-balance": {
        "batches": (
            [tasks(UNIFORM, SKEWED, batch=2)],
            {"servers": 2},
            ("utilization", "throughput"),
        ),
        "regular": ([tasks(fixed(1), UNIFORM)], {"servers": 3}, ("mean_wait", "response_p90")),
    },
}


@pytest.mark.parametrize(("method", "case"), [(m, case) for m in CASES for case in CASES[m]])
def test_the_simulator_agrees(method, case):
    classes, station, measures = CASES[method][case]
    assert_simulator_agrees(one_station(*classes, **station), measures, method=method)
