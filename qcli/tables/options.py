"""The user's options for reading a log, and the parsing of their flags."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from qcli.errors import InputError, Problem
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

_Value = TypeVar("_Value")


class RowCondition(NamedTuple):
    """A filter on rows: `column=value`, or `column!=value` if `equal` is false."""

    column: str
    value: str
    equal: bool = True

    def __str__(self) -> str:
        return f"{self.column}{'=' if self.equal else '!='}{self.value}"


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadingOptions:
    """How to read a log. The fields correspond to flags of `qcli fit`."""

    columns: Mapping[str, str] = field(default_factory=dict)  # role -> name; "" means no column
    where: Sequence[RowCondition] = ()
    drop: Sequence[Sequence[RowCondition]] = ()  # a row is dropped if it meets all of one sequence
    abandoned: Sequence[str] = ()
    missing: Sequence[str] = ()
    day_first: bool | None = None
    duration_unit: str | None = None
    service_is_given: bool = False  # --service replaces the log's service times

    def __post_init__(self) -> None:
        for role in set(self.columns).difference(ROLES):
            raise flag_error("--column", f"{quoted(role)} is not a role. {choices(role, ROLES)}")


def parse_columns(texts: Sequence[str]) -> dict[str, str]:
    """Parse the values of `--column ROLE=NAME` into a mapping from role to name."""
    for text in texts:
        if "=" not in text:
            raise flag_error("--column", f"{quoted(text)} is not ROLE=NAME. Write arrival=Created")
    pairs = (text.split("=", 1) for text in texts)
    return {role.strip().lower(): name.strip() for role, name in pairs}


def parse_condition(flag: str, text: str) -> RowCondition:
    """Parse `NAME=VALUE` or `NAME!=VALUE`."""
    name, sign, value = text.partition("=")
    column = name.removesuffix("!").strip()
    if not sign or not column:
        raise flag_error(flag, f"{quoted(text)} is not NAME=VALUE or NAME!=VALUE. Write type=sales")
    return RowCondition(column, value.strip(), equal=not name.endswith("!"))


def parse_conditions(flag: str, text: str) -> list[RowCondition]:
    """Parse `A=1,B=2`. A comma that is not followed by another `=` is part of the value."""
    parts: list[str] = []
    for piece in text.split(","):
        if "=" in piece or not parts:
            parts.append(piece)
        else:
            parts[-1] += f",{piece}"
    return [parse_condition(flag, part) for part in parts]


def parse_flag(flag: str, value: object, parser: Callable[[object], _Value]) -> _Value | None:
    """Parse a flag's value unless it is None. A `ValueError` becomes an error about the flag."""
    try:
        return None if value is None else parser(value)
    except ValueError as error:
        raise flag_error(flag, str(error)) from None


def flag_error(flag: str, message: str) -> InputError:
    """Build an input error about a flag. The caller raises it."""
    return InputError(Problem(message, flag))
