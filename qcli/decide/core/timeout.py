"""Stopping a long calculation when its time is up."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

_RETRY_SECONDS = 0.1
_LONGEST = 1e6  # seconds; some platforms refuse a longer timer


@contextmanager
def raising_after(seconds: float, error: type[Exception]) -> Iterator[None]:
    """Raise the error inside the block once so many seconds have passed, as Ctrl-C would.

    It takes the process's interval timer. So it does nothing on Windows, outside the main thread,
    or where the calling program handles SIGALRM itself.
    """
    if (
        seconds == math.inf
        or not hasattr(signal, "setitimer")
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGALRM) is not signal.SIG_DFL
        or signal.getitimer(signal.ITIMER_REAL)[0]
    ):
        yield
        return

    def on_alarm(number: int, frame: FrameType | None) -> None:
        # A module whose import was interrupted may not import again, so wait for that to end.
        files = (each.f_code.co_filename for each, _ in walk_stack(frame))
        if any(name.startswith("<frozen importlib") for name in files):
            return
        _disarm()
        raise error

    signal.signal(signal.SIGALRM, on_alarm)
    try:
        signal.setitimer(signal.ITIMER_REAL, min(max(seconds, 1e-3), _LONGEST), _RETRY_SECONDS)
        yield
    finally:
        _disarm()


def _disarm() -> None:
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
