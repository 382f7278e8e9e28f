"""Advancing replications on threads, and on a stand-in for a cluster."""

import math
import pickle
import threading
import time
from types import SimpleNamespace

import pytest

import qcli
from qcli.simulation import runner
from qcli.simulation.replication import HaltedError

MODEL = {"classes": {"a": {"arrivals": 0.5, "service": {"mean": 1, "cv": 2}}}}


def test_ctrl_c_stops_the_running_replications_and_starts_no_more():
    started, stopped, running = [], [], threading.Event()

    def interrupted(plan, stops, halted):
        running.wait(60)
        raise KeyboardInterrupt

    def long(plan, stops, halted):
        started.append(True)
        running.set()
        give_up = time.monotonic() + 10  # only so that a failure does not hang
        while not halted() and time.monotonic() < give_up:
            time.sleep(0.001)
        stopped.append(halted())
        raise HaltedError

    replications = [SimpleNamespace(advance=advance) for advance in [interrupted, *[long] * 9]]
    with pytest.raises(KeyboardInterrupt):
        runner.advance_all(
            None, replications, [], qcli.Settings(jobs=2), visits=1e9, deadline=math.inf
        )
    assert 1 <= len(started) <= 2 and stopped == started


def test_replications_that_travel_as_pickles_give_the_same(monkeypatch):
    def backwards(work, jobs, deadline):
        outcomes = pickle.dumps(list(map(work, pickle.loads(pickle.dumps(jobs)))))
        return reversed(list(enumerate(pickle.loads(outcomes))))

    cluster = SimpleNamespace(threads=2, map=backwards, set_up_workers=lambda setup, job: None)
    monkeypatch.setattr("qcli.cluster.client.connect", lambda address: cluster)
    there, here = (
        qcli.simulate(MODEL, settings=qcli.Settings(tasks=50_000, cluster=address)).to_dict()
        for address in ("there", None)
    )
    assert there == here


def test_a_bad_cluster_is_refused_before_the_compile(monkeypatch):
    def refuse(address):
        raise qcli.InputError(f"no scheduler at {address}")

    monkeypatch.setattr("qcli.cluster.client.connect", refuse)
    monkeypatch.setattr(runner, "kernel", lambda *_: pytest.fail("compiled first"))
    with pytest.raises(qcli.InputError, match="no scheduler"):
        qcli.simulate(MODEL, settings=qcli.Settings(cluster="nowhere"))
