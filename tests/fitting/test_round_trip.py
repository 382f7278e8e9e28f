"""`simulate --trace`, then `fit` with no flags, recovers the model."""

import math

import pytest

import qcli
from qcli.model.distributions import Exponential
from tests.support import file_of, model_of


def round_trip(folder, text, tasks=15_000):
    trace = folder / "trace.csv"
    settings = qcli.Settings(tasks=tasks, trace=trace, jobs=1)
    qcli.simulate(file_of(text), ["mean_wait"], settings=settings)
    result = qcli.fit(trace)
    assert not any(row.differs for row in result.results), result.warnings
    return model_of(text), result.file.build("base"), result


def assert_recovered(original, fitted, result):
    """Each mean is within four standard errors, and each family is the same."""
    counts = {tasks.name: tasks for tasks in result.classes}
    assert set(fitted.class_index) == set(original.class_index)
    for expected in original.classes:
        actual, seen = fitted.classes[fitted.class_index[expected.name]], counts[expected.name]
        spread = math.sqrt(expected.arrivals.scv if expected.arrivals else 1) * (
            expected.batch.mean if expected.batch else 1
        )
        assert actual.arrival_rate == pytest.approx(
            expected.arrival_rate, rel=4 * spread / seen.tasks**0.5 + 1e-3
        )
        assert actual.priority == expected.priority
        for key in ("arrivals", "service", "patience"):
            assert type(getattr(actual, key)) is type(getattr(expected, key)), key
        for key in ("service", "patience"):
            if distribution := getattr(expected, key):
                error = 4 * math.sqrt(distribution.scv / getattr(seen, key).cases) + 1e-4
                assert getattr(actual, key).mean == pytest.approx(distribution.mean, rel=error)
                assert getattr(actual, key).scv == pytest.approx(distribution.scv, rel=0.25)
    expected, actual = original.stations[0], fitted.stations[0]
    for key in ("name", "servers", "shifts", "capacity", "preemption"):
        assert getattr(actual, key) == getattr(expected, key), key


MODELS = {
    "priorities and patience": """
        stations: {phones: {servers: 4}}
        classes:
          urgent: {priority: 1, arrivals: 12/h, service: {dist: erlang, mean: 3 min, k: 3}}
          routine:
            priority: 2
            arrivals: 30/h
            service: {dist: lognormal, mean: 5 min, cv: 1.2}
            patience: 6 min""",
    "preemption": """
        stations: {desk: {preemption: resume}}
        classes:
          flash: {priority: 1, arrivals: 2/h, service: 4 min}
          routine: {priority: 2, arrivals: 5/h, service: {dist: deterministic, mean: 6 min}}""",
    "no units, and a small capacity": """
        stations: {line: {servers: 2, capacity: 5}}
        classes: {jobs: {arrivals: 7, service: 0.25}}""",
    "bursts": """
        stations: {api: {servers: 3}}
        classes:
          requests: {arrivals: {dist: hyperexponential, mean: 20 ms, cv: 2}, service: 35 ms}""",
    "batches": """
        stations: {dock: {servers: 2}}
        classes: {pallets: {arrivals: 2/h, batch: 3, service: 12 min}}""",
    "a day with shifts": """
        stations:
          desk: {servers: {profile: {"00:00": 1, "08:00": 6, "18:00": 3}, period: 24 h}}
        classes:
          calls:
            arrivals: {profile: {"00:00": 8/h, "08:00": 70/h, "18:00": 30/h}, period: 24 h}
            service: 4 min
            patience: 5 min""",
    "shifts under steady arrivals": """
        stations: {desk: {servers: {profile: {0: 4, 2 h: 2}, period: 4 h}}}
        classes: {calls: {arrivals: 30/h, service: 4 min, patience: 10 min}}""",
}


@pytest.mark.parametrize("name", MODELS)
def test_the_model_is_recovered(tmp_path, name):
    original, fitted, result = round_trip(tmp_path, MODELS[name])
    assert_recovered(original, fitted, result)
    if profile := original.classes[0].arrival_profile:
        found, days = fitted.classes[0].arrival_profile, result.log.covered / 86400
        assert found.period == profile.period
        for hour in range(24):
            rate = profile.at(hour * 3600)
            assert found.at(hour * 3600) == pytest.approx(rate, rel=4 / (rate * 3600 * days) ** 0.5)


def test_a_markovian_model_is_checked_exactly(tmp_path):
    _, fitted, result = round_trip(tmp_path, MODELS["no units, and a small capacity"], 5_000)
    assert isinstance(fitted.classes[0].service, Exponential)
    assert {row.quality for row in result.results} == {"exact"} and result.run is None
