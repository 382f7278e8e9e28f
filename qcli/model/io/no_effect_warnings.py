"""Warnings about the keys that have no effect in any variant of a model."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from qcli.errors import Problem
from qcli.model.io.assignments import Assignment
from qcli.model.validation import KeyPath

_MOST_NAMED = 4  # keys in one warning


class Finding(NamedTuple):
    """A key that has no effect."""

    path: KeyPath
    cause: str
    fix: str
    origin: Assignment | None  # None: the file itself


def warnings_about(
    findings: Iterable[Finding], locate: Callable[[Finding], Problem]
) -> tuple[str, ...]:
    """One warning for all the keys that have the same cause."""
    alike: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        alike.setdefault((finding.cause, finding.fix), []).append(finding)
    return tuple(_warning(group, locate) for group in alike.values())


def _warning(findings: list[Finding], locate: Callable[[Finding], Problem]) -> str:
    first, *others = map(locate, findings[:_MOST_NAMED])
    path, cause, fix, _ = findings[0]
    where = f"{first.file}:{first.line}" if first.line else first.file
    text = f"{first.place} has no effect. {cause.format(name=path[-1])}. {fix}."
    if others:
        named = ", ".join(f"{o.place} (line {o.line})" if o.line else f"{o.place}" for o in others)
        more = len(findings) - _MOST_NAMED
        text += f" The same goes for {named}" + (f" and {more:,} more." if more > 0 else ".")
    return f"{where}: {text}" if where else text
