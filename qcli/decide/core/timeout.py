"""Interrupting a long calculation when the time limit is reached."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

_RETRY_SECONDS = 0.1
_MAX_TIMER_SECONDS = 1e6  # seconds; some platforms refuse a longer timer


class OutOfTimeError(Exception):
    """The time limit, or Ctrl-C, has ended a search."""


@contextmanager
def timeout(seconds: float) -> Iterator[None]:
    """Raise `OutOfTimeError` inside the block once `seconds` have passed.

    It uses the process's interval timer, so it does nothing on Windows, outside the main thread, or
    if the calling program handles SIGALRM itself.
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
        raise OutOfTimeError

    signal.signal(signal.SIGALRM, on_alarm)
    try:
        signal.setitimer(
            signal.ITIMER_REAL, min(max(seconds, 1e-3), _MAX_TIMER_SECONDS), _RETRY_SECONDS
        )
        yield
    finally:
        _disarm()


def _disarm() -> None:
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
