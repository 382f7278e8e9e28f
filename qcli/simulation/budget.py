"""One time limit, shared among the runs of a command."""

import time
from dataclasses import replace

from qcli.simulation.settings import Settings

_MIN_SECONDS = 0.01


class TimeBudget:
    """Its clock starts at the first share, once the kernel is compiled."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._started: float | None = None

    @property
    def seconds_left(self) -> float:
        spent = 0.0 if self._started is None else time.monotonic() - self._started
        return self._settings.seconds - spent

    def share(self, runs_left: int = 1) -> Settings:
        """The settings of the next run, with its even share of the time that is left."""
        if self._started is None:
            from qcli.simulation.estimate import prepare

            prepare(self._settings)
            self._started = time.monotonic()
        seconds = max(self.seconds_left / runs_left, _MIN_SECONDS)
        return replace(self._settings, time_limit=seconds)
