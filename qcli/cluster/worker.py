"""Running one job on a worker, and stopping it when its client has cancelled it or gone."""

import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_task: ContextVar[Any] = ContextVar("task", default=None)  # Dask's record of this thread's job


class _Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes through every `except Exception`."""


def stop_if_cancelled() -> None:
    """End the current job if nobody waits for it. Outside a worker this does nothing.

    Dask cannot stop a running thread, so long loops must call this regularly.
    """
    task = _task.get()
    if task is not None and task.state == "cancelled":
        raise _Cancelled


def run_job(work: Callable[[Any], Any], job: Any) -> bytes:
    """The pickled result of `work(job)`."""
    from distributed import Reschedule, get_worker

    worker = get_worker()
    token = _task.set(worker.state.tasks.get(worker.get_current_task()))
    try:
        return pickle.dumps(work(job))
    except _Cancelled:
        raise Reschedule from None  # Dask drops the job, or reruns it if it is wanted again
    finally:
        _task.reset(token)
