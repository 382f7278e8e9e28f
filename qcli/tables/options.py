"""What the user says about a log, checked before the log is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from qcli import limits
from qcli.errors import InputError, Problem
from qcli.text import quantities
from qcli.text.wording import choices, quoted

ROLES = (
    "arrival",
    "start",
    "end",
    "wait",
    "service",
    "date",
    "class",
    "priority",
    "server",
    "outcome",
)

Value = TypeVar("Value")


class Condition(NamedTuple):
    column: str
    value: str
    equal: bool = True

    def __str__(self) -> str:
        return f"{self.column}{'=' if self.equal else '!='}{self.value}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """Times are in seconds."""

    columns: Mapping[str, str] = field(default_factory=dict)  # role -> name; "" is no column
    where: Sequence[Condition] = ()
    drop: Sequence[Sequence[Condition]] = ()
    abandoned: Sequence[str] = ()
    missing: Sequence[str] = ()
    priorities: Sequence[str] = ()
    servers: int | None = None
    service: float | None = None
    interval: float | None = None
    period: float | None = None
    steady: bool = False
    day_first: bool | None = None
    duration_unit: str | None = None

    def __post_init__(self) -> None:
        for role in set(self.columns).difference(ROLES):
            raise _refusal("--column", f"{quoted(role)} is not a role. {choices(role, ROLES)}")
        if self.steady and (self.interval or self.period):
            raise _refusal(
                "--steady", "writes no profile, so it has no --interval or --period. Drop one"
            )


def assignments(texts: Sequence[str]) -> dict[str, str]:
    """`ROLE=NAME` flags as a mapping."""
    for text in texts:
        if "=" not in text:
            raise _refusal("--column", f"{quoted(text)} is not ROLE=NAME. Write arrival=Created")
    pairs = (text.split("=", 1) for text in texts)
    return {role.strip().lower(): name.strip() for role, name in pairs}


def condition(flag: str, text: str) -> Condition:
    name, sign, value = text.partition("=")
    if not sign or not name.removesuffix("!").strip():
        raise _refusal(flag, f"{quoted(text)} is not NAME=VALUE or NAME!=VALUE. Write type=sales")
    return Condition(name.removesuffix("!").strip(), value.strip(), not name.endswith("!"))


def conditions(flag: str, text: str) -> list[Condition]:
    """`A=1,B=2`. A comma that no `=` follows is part of the value."""
    parts: list[str] = []
    for piece in text.split(","):
        if "=" in piece or not parts:
            parts.append(piece)
        else:
            parts[-1] += f",{piece}"
    return [condition(flag, part) for part in parts]


def span(flag: str, value: str | float | None) -> float | None:
    seconds = _read(flag, value, quantities.seconds)
    if seconds is not None and not 1e-9 <= seconds <= 1e12:
        raise _refusal(flag, f'{quoted(value)} is out of range. Give a time such as "30 min"')
    return seconds


def server_count(value: str | int | None) -> int | None:
    return _read("--servers", value, lambda text: quantities.whole_number(text, 1, limits.SERVERS))


def unit(value: str | None) -> str | None:
    return _read("--duration-unit", value, quantities.time_unit)


def _read(flag: str, value: object, reader: Callable[[object], Value]) -> Value | None:
    try:
        return None if value is None else reader(value)
    except ValueError as error:
        raise _refusal(flag, str(error)) from None


def _refusal(flag: str, message: str) -> InputError:
    return InputError(Problem(message, flag))
