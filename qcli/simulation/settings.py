"""The settings of a simulation. Importing this module does not load numba."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from qcli.errors import InputError, Problem

DEFAULT_SEED = 1
DEFAULT_PRECISION = 0.01
DEFAULT_CONFIDENCE = 0.95
DEFAULT_TIME_LIMIT = 30.0

MAX_REPLICATIONS = 10_000

# Called with the current activity, and the share done if it is known.
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """How to run a simulation. Every argument is optional and is given by keyword.

    Parameters
    ----------
    seed : int, default 1
        The seed of the random numbers. The same seed gives the same results with any number of
        threads, unless the time limit ends the run.
    precision : float, default 0.01
        The run stops when the half-width of each confidence interval is at most this share of its
        value.
    confidence : float, default 0.95
        The confidence level of the intervals, from 0.5 to below 1.
    time_limit : float, optional
        The limit on wall-clock time, in seconds. Compiling the simulator does not count. The
        default is 30, or no limit if `tasks` is given.
    tasks : int, optional
        Simulate about this many tasks, in place of running to a precision.
    warmup : float or str, optional
        The model time to discard at the start of each replication, such as ``"2 h"``. By default
        it is found by a test.
    replications : int, optional
        The number of independent replications, or with a horizon the number of runs.
    jobs : int, optional
        The number of threads. By default there is one for each core.
    variance_reduction : bool, default True
        Whether to use control variates.
    trace : pathlib.Path, optional
        Write a CSV file here, with a row for each visit of one extra run.
    cluster : str, optional
        The address of a Dask scheduler on which to run the replications.
    progress : callable, optional
        Called from time to time with the current activity and the share done, or None if that is
        not known.

    Attributes
    ----------
    seconds : float
        The time limit in force. Each parameter is a read-only attribute too.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> import qcli
    >>> settings = qcli.Settings(seed=7, precision=0.05)
    >>> settings.seconds
    30.0
    >>> model = {"classes": {"calls": {"arrivals": 0.5, "service": 1}}}
    >>> result = qcli.simulate(model, ["utilization"], settings=settings)
    >>> round(result.results[0].value, 1)
    0.5
    """

    seed: int = DEFAULT_SEED
    precision: float = DEFAULT_PRECISION
    confidence: float = DEFAULT_CONFIDENCE
    time_limit: float | None = None
    tasks: int | None = None
    warmup: float | str | None = None
    replications: int | None = None
    jobs: int | None = None
    variance_reduction: bool = True
    trace: Path | None = None
    cluster: str | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        rules = (
            ("--seed", self.seed >= 0, "0 or more"),
            ("--precision", 0 < self.precision < 1, "between 0% and 100%, such as 1%"),
            ("--confidence", 0.5 <= self.confidence < 1, "from 50% to under 100%, such as 95%"),
            ("--time-limit", self.time_limit is None or self.time_limit > 0, "more than 0"),
            ("--tasks", self.tasks is None or self.tasks >= 1, "at least 1"),
            ("--jobs", self.jobs is None or self.jobs >= 1, "at least 1"),
            (
                "--replications",
                self.replications is None or 1 <= self.replications <= MAX_REPLICATIONS,
                f"from 1 to {MAX_REPLICATIONS:,}",
            ),
        )
        if problems := [Problem(f"must be {rule}", name) for name, met, rule in rules if not met]:
            raise InputError(problems)

    @property
    def seconds(self) -> float:
        """The time limit in force."""
        if self.time_limit is not None:
            return self.time_limit
        return float("inf") if self.tasks else DEFAULT_TIME_LIMIT
