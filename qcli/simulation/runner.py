"""Advancing replications on threads or on a cluster. The results are the same either way."""

import math
import os
import pickle
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from qcli.cluster.worker import stop_if_cancelled
from qcli.simulation.compiler.cache import kernel
from qcli.simulation.kernel.variants import GENERAL_VARIANT
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.replication import Checkpoint, HaltedError, Replication
from qcli.simulation.settings import Settings

_MIN_VISITS_FOR_THREADS = 100_000  # fewer are quicker on one thread
_JOBS_PER_THREAD = 3  # per round on a cluster, so that a faster worker can take more


def advance_all(
    plan: SimulationPlan,
    replications: list[Replication],
    stops: Sequence[Checkpoint],
    settings: Settings,
    *,
    visits: float,
    deadline: float,
) -> None:
    """Advance every replication through the checkpoints.

    At the deadline it raises HaltedError, after which the replications must not be used.
    """
    if settings.cluster:
        _on_cluster(plan, replications, stops, settings.cluster, deadline)
        return
    given_up = threading.Event()

    def halted() -> bool:
        stop_if_cancelled()  # this whole simulation may be a worker's job, as in a sweep
        return given_up.is_set() or time.monotonic() > deadline

    def advance(replication: Replication) -> None:
        if halted():
            raise HaltedError
        replication.advance(plan, stops, halted)

    threads = min(settings.jobs or _cores(), len(replications))
    if threads == 1 or visits < _MIN_VISITS_FOR_THREADS:
        for replication in replications:
            advance(replication)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(advance, replications))  # raises the first replication's error, if any
        finally:
            given_up.set()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare(settings: Settings) -> None:
    """Load or compile the kernel, here and on any workers, before a time limit starts."""
    if not settings.cluster:
        kernel(GENERAL_VARIANT, settings.progress)
        return
    from qcli.cluster.client import connect

    cluster = connect(settings.cluster)  # first, so that a refusal does not wait for the compile
    kernel(GENERAL_VARIANT, settings.progress)  # workers on this machine then find it in the cache
    if settings.progress and not cluster.is_set_up:
        settings.progress("Waiting for the workers to load the simulator", None)
    cluster.set_up_workers(_load_kernel, GENERAL_VARIANT)


def _load_kernel(variant: str) -> None:
    kernel(variant)


def _on_cluster(
    plan: SimulationPlan,
    replications: list[Replication],
    stops: Sequence[Checkpoint],
    address: str,
    deadline: float,
) -> None:
    from qcli.cluster.client import DeadlineError, connect

    cluster = connect(address)
    # Each job costs Dask some milliseconds, so one holds several replications.
    size = math.ceil(len(replications) / (_JOBS_PER_THREAD * max(cluster.threads, 1)))
    packed = pickle.dumps(plan)  # once, for all the jobs
    starts = range(0, len(replications), size)
    jobs = [(packed, replications[start : start + size], stops) for start in starts]
    try:
        outcomes = dict(cluster.map(_advanced, jobs, deadline))
    except DeadlineError:
        raise HaltedError from None
    for index, start in enumerate(starts):
        outcome = outcomes[index]
        if isinstance(outcome, Exception):
            raise outcome
        replications[start : start + size] = outcome


def _advanced(
    job: tuple[bytes, list[Replication], Sequence[Checkpoint]],
) -> list[Replication] | Exception:
    """Run one cluster job. Return the advanced replications, or the first error."""
    plan, replications, stops = pickle.loads(job[0]), job[1], job[2]

    def halted() -> bool:
        stop_if_cancelled()  # the client keeps the deadline, and cancels the job when it passes
        return False

    try:
        for replication in replications:
            stop_if_cancelled()
            replication.advance(plan, stops, halted)
    except ImportError:
        raise  # an error of this worker's installation, and not of the replication
    except Exception as error:
        return error
    return replications
