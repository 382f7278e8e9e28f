"""`--cluster` on a real Dask scheduler and workers, in processes of their own on loopback."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from distributed import Client, LocalCluster

import qcli
from qcli.cluster import bootstrap, client
from tests.support import ROOT, run_cli

MODEL = {
    "stations": {"stage": {"servers": 2, "discipline": "sjf"}},
    "classes": {"a": {"arrivals": 1.4, "service": {"dist": "lognormal", "mean": 1, "cv": 1}}},
    "standards": [{"measure": "mean_wait", "max": 0.3}],
}
NO_QCLI = "sys.modules['qcli'] = None"  # Python then finds no such package
LOOPBACK = "host='127.0.0.1', dashboard=False, dashboard_address='127.0.0.1:0'"


@pytest.fixture(scope="module")
def address():
    qcli.simulate(MODEL, settings=qcli.Settings(tasks=1000))  # so that the workers need not compile
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address
        client.connect(cluster.scheduler_address).close()


@contextlib.contextmanager
def server(expression, first_line):
    """Runs a Dask scheduler or worker in a new process, and gives its address."""
    script = (
        f"import sys; {first_line}\n"
        "import asyncio; from distributed import Scheduler, Worker\n"
        "async def main():\n"
        f"    async with {expression} as server:\n"
        "        print(server.address, flush=True)\n"
        "        await server.finished()\n"
        "asyncio.run(main())"
    )
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def simulate_on(address):
    return run_cli("simulate", "-", "--tasks", "1000", "--cluster", address, stdin=str(MODEL))


def wait_until(condition):
    deadline = time.monotonic() + 120  # only so that a failure does not hang
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("reason", ["qcli is not installed", "qcli has different code"])
def test_a_worker_without_this_qcli_is_refused_and_unharmed(reason, address, tmp_path):
    first_line = NO_QCLI
    if "different" in reason:
        shutil.copytree(ROOT / "qcli", tmp_path / "qcli", ignore=shutil.ignore_patterns("__py*"))
        (tmp_path / "qcli" / "errors.py").write_text("raise SystemExit")
        first_line = f"sys.path.insert(0, {str(tmp_path)!r})"
    checked_earlier = client.connect(address)
    with (
        Client(address, set_as_default=False) as watcher,
        server(f"Worker({address!r}, nthreads=1, {LOOPBACK})", first_line) as worker,
    ):
        with pytest.raises(qcli.InputError, match=f"{worker}, {reason}"):
            checked_earlier.set_up_workers(abs, 1)  # it sends a job to the worker that joined late
        checked_earlier.close()
        done = simulate_on(address)
        assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
        assert f"on the worker {worker}, {reason}" in done.err
        is_untouched = "not __import__('sys').modules.get('qcli')"
        assert watcher.submit(eval, is_untouched, workers=[worker], pure=False).result()
        watcher.retire_workers([worker], close_workers=True)


def test_a_scheduler_without_qcli_is_refused_and_unharmed():
    with server(f"Scheduler(port=0, {LOOPBACK})", NO_QCLI) as address:
        for _ in range(2):
            done = simulate_on(address)
            assert done.code == 2 and "on the scheduler, qcli is not installed" in done.err


def test_a_cluster_without_workers_gives_no_answer(monkeypatch):
    monkeypatch.setattr(client, "WAIT_FOR_WORKER_SECONDS", 0)
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=local
    ) as cluster:
        address = cluster.scheduler_address
        # The error must not be taken for that of one contender.
        flags = ["--vary", "pace=1,2", "--minimize", "mean_wait", "--cluster", address]
        done = run_cli("optimize", "-", *flags, stdin=str(MODEL))
        client.connect(address).close()
    assert (done.code, done.err) == (3, f"the cluster at {address} has no workers. Start some\n")


def test_a_process_that_loaded_qcli_before_an_upgrade_is_refused(monkeypatch):
    digest = bootstrap.source_digest(ROOT / "qcli")
    monkeypatch.setattr(sys, "_qcli_source_digest", digest, raising=False)
    assert bootstrap.mismatch(digest) is None
    monkeypatch.setattr(sys, "_qcli_source_digest", "before the upgrade")
    assert bootstrap.mismatch(digest) == "an earlier qcli is still loaded"


def test_ctrl_c_frees_the_workers(address):
    def interrupt_when_busy(text, done):
        if done:
            wait_until(lambda: any(executing().values()))
            raise KeyboardInterrupt

    with Client(address, set_as_default=False) as watcher:

        def executing():
            return watcher.run(lambda dask_worker: len(dask_worker.active_threads))

        # The first point is exact, and the simulation of the second would take hours.
        settings = qcli.Settings(tasks=10**12, cluster=address, progress=interrupt_when_busy)
        found = qcli.sweep(MODEL, "stations.stage.servers=inf,2", "mean_wait", settings=settings)
        assert not found.complete
        wait_until(lambda: not any(executing().values()))


def test_the_wait_for_jobs_ends_at_the_deadline(address):
    with pytest.raises(client.DeadlineError):
        list(client.connect(address).map(time.sleep, [0.1], deadline=time.monotonic()))


def test_the_output_is_that_of_a_local_run_even_if_a_worker_is_lost(address):
    with Client(address, set_as_default=False) as watcher:
        commands = [
            ["simulate", "--precision", "5%"],
            ["size", "--precision", "5%"],
            [
                "optimize",
                "--precision",
                "5%",
                "--vary",
                "stations.stage.discipline=sjf,lcfs",
                "--minimize",
                "wait_p90",
            ],
        ]
        for command in commands:
            arguments = [*command, "-", "--format", "json", "--time-limit", "never"]
            watcher.get_task_stream()  # starts the record
            before = len(watcher.get_task_stream())
            assert (
                run_cli(*arguments, "--cluster", address, stdin=str(MODEL)).json
                == run_cli(*arguments, stdin=str(MODEL)).json
            )
            assert len(watcher.get_task_stream()) > before
        victims = [next(iter(watcher.run(os.getpid).values()))]

    def lose_a_worker(text, done):
        if victims and done and done > 0.1:
            os.kill(victims.pop(), signal.SIGKILL)

    def swept(**more):
        return qcli.sweep(
            MODEL, "load=0.5..1:16", settings=qcli.Settings(tasks=100_000, **more)
        ).to_dict()

    assert swept(cluster=address, progress=lose_a_worker) == swept()
    assert not victims
