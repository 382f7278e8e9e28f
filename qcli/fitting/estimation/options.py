"""The user's options for estimating a model from a log."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcli.tables.options import flag_error, parse_flag
from qcli.text import quantities
from qcli.text.wording import quoted


@dataclass(frozen=True, slots=True, kw_only=True)
class EstimationOptions:
    """The flags of `qcli fit` that replace or steer the estimates. Times are in seconds."""

    priorities: Sequence[str] = ()
    servers: int | None = None
    service: float | None = None
    interval: float | None = None
    period: float | None = None
    steady: bool = False

    def __post_init__(self) -> None:
        if self.steady and (self.interval or self.period):
            raise flag_error(
                "--steady",
                "fits no profile, so it conflicts with --interval and --period. Drop one",
            )


def parse_time(flag: str, value: str | float | None) -> float | None:
    """Parse a flag's positive time, such as "30 min", into seconds."""
    seconds = parse_flag(flag, value, quantities.seconds)
    if seconds is not None and not 1e-9 <= seconds <= 1e12:
        raise flag_error(flag, f'{quoted(value)} is out of range. Give a time such as "30 min"')
    return seconds
