"""The settings of a simulation. Importing this module does not load numba."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from qcli.errors import InputError, Problem

DEFAULT_SEED = 1
DEFAULT_PRECISION = 0.01
DEFAULT_CONFIDENCE = 0.95
DEFAULT_TIME_LIMIT = 30.0

MOST_REPLICATIONS = 10_000

# Called with the current activity, and the share done if it is known.
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    seed: int = DEFAULT_SEED
    precision: float = DEFAULT_PRECISION  # half-width of the interval, as a share of the value
    confidence: float = DEFAULT_CONFIDENCE
    time_limit: float | None = None  # seconds; None is 30, or no limit with `tasks`
    tasks: int | None = None  # in place of a precision
    warmup: float | str | None = None  # model time, with or without a unit; None finds it
    replications: int | None = None
    jobs: int | None = None  # threads; None uses every core
    variance_reduction: bool = True
    trace: Path | None = None
    cluster: str | None = None  # the address of a Dask scheduler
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
                self.replications is None or 1 <= self.replications <= MOST_REPLICATIONS,
                f"from 1 to {MOST_REPLICATIONS:,}",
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
