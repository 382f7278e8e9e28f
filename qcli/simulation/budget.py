"""One time limit, shared among the runs of a command. Compiling the kernel does not count."""

import time
from dataclasses import replace

from qcli.simulation.settings import Settings

_MIN_SECONDS = 0.01  # even a run that starts late gets this long


class TimeBudget:
    """Tracks how much of the time limit in `settings` is left.

    The clock starts at the first `prepare`, or at once with `start_now`.
    """

    def __init__(self, settings: Settings, *, start_now: bool = False) -> None:
        self._settings = settings
        self._started = time.monotonic() if start_now else None
        self._is_prepared = False

    @property
    def seconds_spent(self) -> float:
        """The time since the clock started, less that of loading or compiling the kernel."""
        return 0.0 if self._started is None else time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        """What remains of the time limit. It is negative once the limit has passed."""
        return self._settings.seconds - self.seconds_spent

    def prepare(self) -> None:
        """Load or compile the kernel with the clock stopped. Later calls do nothing."""
        if not self._is_prepared:
            from qcli.simulation.estimate import prepare

            spent = self.seconds_spent
            prepare(self._settings)
            self._started, self._is_prepared = time.monotonic() - spent, True

    def settings_for(self, seconds: float) -> Settings:
        """Return the settings for a run that may take this long."""
        return replace(self._settings, time_limit=max(seconds, _MIN_SECONDS))

    def share(self, runs_left: int = 1) -> Settings:
        """Return the settings for the next run, with an equal share of the time that is left."""
        self.prepare()
        return self.settings_for(self.seconds_left / runs_left)
