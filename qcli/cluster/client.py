"""The connection to a Dask scheduler: checking the cluster, and sending jobs to it."""

import atexit
import logging
import math
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from qcli.cluster import bootstrap
from qcli.cluster.errors import ClusterLostError, ClusterSetupError
from qcli.errors import missing_extra

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

CONNECT_SECONDS = 10
WAIT_FOR_WORKER_SECONDS = 60
_POLL_SECONDS = 0.5
_CLOSE_SECONDS = 1
_MAX_NAMED = 3  # processes in one message

_clusters: dict[str, "Cluster"] = {}


class DeadlineError(Exception):
    """The deadline passed before all the jobs had ended. The rest are cancelled."""


class _ResultLostError(Exception):
    """A job has ended, but its worker died before the result was fetched."""


def connect(address: str) -> "Cluster":
    """The cluster at this address, checked to have this same qcli. The connection is reused."""
    if address not in _clusters or not _clusters[address].is_open:
        _clusters[address] = Cluster(address)
    return _clusters[address]


class Cluster:
    """A Dask cluster whose scheduler and workers have the same qcli as this process."""

    def __init__(self, address: str) -> None:
        self.threads = 0  # of all the workers, when they were last listed
        self._address = address
        self._digest = bootstrap.source_digest(Path(__file__).parents[1])
        self._client = _open_client(address)
        self._setup: tuple[Callable[[Any], object], Any] | None = None
        self._setups: dict[str, Any] = {}  # worker's address -> the future of its running setup
        self._ready: set[str] = set()  # the addresses of the workers that are set up
        atexit.register(self.close)
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        """Whether the scheduler is still connected."""
        return bool(self._client.status == "running")

    @property
    def is_set_up(self) -> bool:
        """Whether `set_up_workers` has run."""
        return self._setup is not None

    def close(self) -> None:
        """Disconnect, which cancels all jobs. A scheduler that does not answer is not awaited."""
        with suppress(OSError, CancelledError):
            self._client.close(timeout=_CLOSE_SECONDS)

    def set_up_workers(self, setup: Callable[[Job], object], job: Job) -> None:
        """Run `setup(job)` once on each worker, and wait for that. Later calls do nothing.

        A worker that joins afterwards is set up in the background, and gets jobs from then on.
        """
        if self.is_set_up:
            return
        with self._translating_errors():
            if not self._workers():  # an adaptive cluster starts workers only for a pending job
                list(self.map(setup, [job]))
            self._setup = setup, job
            try:
                self._ready_workers()
                while self._setups:
                    time.sleep(_POLL_SECONDS / 10)
                    self._ready_workers()
            except BaseException:
                self._setup, self._setups = None, {}  # Dask cancels a future that is dropped
                raise

    def map(
        self, work: Callable[[Job], Outcome], jobs: Sequence[Job], deadline: float = math.inf
    ) -> Generator[tuple[int, Outcome], None, None]:
        """(index, outcome) of each job as it ends. Closing the generator cancels the rest.

        `work` must be pure, because a job is run again when its worker is lost. Raises
        DeadlineError when `time.monotonic()` passes the deadline.
        """
        calls = {index: pickle.dumps((work, job)) for index, job in enumerate(jobs)}
        with self._translating_errors():
            while calls:
                futures = self._submit(calls, workers := self._ready_workers())
                try:
                    for future in self._as_completed(futures, workers, deadline):
                        try:
                            outcome = _outcome(future)
                        except _ResultLostError:  # the job stays in `calls`, and is sent again
                            continue
                        del calls[futures[future]]
                        yield futures[future], outcome
                finally:
                    for future in futures:
                        future.release()  # unlike `cancel`, it does not wait for the scheduler

    def _check(self) -> None:
        check = _remote(f"mismatch({self._digest!r})")
        with self._translating_errors():
            reasons = {"the scheduler": self._client.run_on_scheduler(check)}
            # A worker that cannot be checked now, as it is dying, is checked by its first job.
            for worker, reason in sorted(self._client.run(check, on_error="ignore").items()):
                reasons[f"the worker {worker}"] = reason
        if mismatches := {place: reason for place, reason in reasons.items() if reason}:
            raise _mismatch_error(mismatches)

    def _workers(self) -> set[str]:
        if not self.is_open:
            raise OSError("its scheduler does not answer")
        threads = self._client.nthreads()
        self.threads = sum(threads.values())
        return set(threads)

    def _ready_workers(self) -> set[str]:
        """The workers that are set up. It starts the setup of those that are new."""
        if self._setup is None:
            return set()
        present = self._workers()
        self._ready &= present
        self._setups = {worker: self._setups[worker] for worker in present & set(self._setups)}
        for worker in present - self._ready:
            if worker not in self._setups:
                (self._setups[worker],) = self._submit({0: pickle.dumps(self._setup)}, {worker})
            elif self._setups[worker].done():
                with suppress(_ResultLostError):
                    _outcome(self._setups.pop(worker))
                    self._ready.add(worker)
        return set(self._ready)

    def _submit(self, calls: Mapping[int, bytes], workers: set[str]) -> dict[Any, int]:
        """The index of each call, by its future. With no `workers` named, any may run it."""
        futures = self._client.map(
            _remote(f"run({self._digest!r}, call)"),
            [{"call": call} for call in calls.values()],
            key="qcli",
            pure=False,
            workers=sorted(workers) or None,
        )
        return dict(zip(futures, calls, strict=True))

    def _as_completed(
        self, futures: Mapping[Any, int], allowed: set[str], deadline: float
    ) -> Iterator[Any]:
        """Each future as it ends. It stops early if all the `allowed` workers are lost."""
        ended: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        left, worker_seen = len(futures), time.monotonic()
        while left:
            if time.monotonic() > deadline:
                raise DeadlineError
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except Empty:
                workers = self._workers()
                if allowed and allowed.isdisjoint(workers):
                    return
                if not workers and time.monotonic() - worker_seen > WAIT_FOR_WORKER_SECONDS:
                    message = f"the cluster at {self._address} has no workers. Start some"
                    raise ClusterLostError(message) from None
                if not workers:
                    continue
            else:
                left -= 1
                yield future
            worker_seen = time.monotonic()

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            message = f"the workers at {self._address} keep dying. See their logs"
            raise ClusterLostError(message) from None
        except Exception as error:
            # A closed client raises errors of many types, which differ between Dask's versions.
            if self.is_open and not isinstance(error, OSError | CancelledError):
                raise
            raise ClusterLostError(f"the cluster at {self._address} was lost") from error


def _remote(expression: str) -> Callable[..., Any]:
    """A function that evaluates an expression in `bootstrap`, given a dict of local variables.

    It is made of builtins and text, so a process can unpickle it without importing qcli.
    """
    source = Path(bootstrap.__file__).read_text(encoding="utf-8")
    return partial(eval, f"exec({source!r}, globals()) or {expression}", {"__name__": "bootstrap"})


def _fetched(future: Any) -> Any:
    """Dask would wait for a lost result to be computed again, though no worker may be left."""
    seconds = _POLL_SECONDS
    while future.status not in ("lost", "pending"):
        with suppress(TimeoutError):
            return future.result(timeout=seconds)
        seconds *= 2
    raise _ResultLostError


def _outcome(future: Any) -> Any:
    """The result of a job that has ended."""
    result = _fetched(future)
    if isinstance(result, bytes):
        return pickle.loads(result)
    worker, reason = result
    raise _mismatch_error({f"the worker {worker}": reason})


def _mismatch_error(reasons: Mapping[str, str]) -> ClusterSetupError:
    named = [f"on {place}, {reason}" for place, reason in list(reasons.items())[:_MAX_NAMED]]
    if more := len(reasons) - len(named):
        named.append(f"{more:,} more have such a problem")
    return ClusterSetupError.because(
        f"{'; '.join(named)}. Install this same qcli on the scheduler and on every worker,"
        " and restart them"
    )


def _open_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("cluster", "--cluster") from None
    _silence_dask()
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise ClusterSetupError.because(
            f"no Dask scheduler answers at {address}. Give its address, as tcp://HOST:8786"
        ) from None
    for topic in ("print", "warn"):  # by default, a client repeats what anyone's tasks print
        client.subscribe_topic(topic, lambda event: None)
    return client


def _silence_dask() -> None:
    """qcli reports the errors that matter in its own words."""
    for name in ("distributed", "distributed.client", "distributed.gc", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    logging.getLogger("asyncio").addHandler(logging.NullHandler())
    warnings.filterwarnings("ignore", module=r"(dask|distributed|tornado|qcli\.cluster)\b")
