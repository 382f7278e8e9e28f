"""Warnings about the keys that have no effect in any variant of a model."""

from collections.abc import Iterable
from typing import NamedTuple

from qcli.model.io.assignments import Assignment
from qcli.model.io.locations import ProblemLocator
from qcli.model.validation import KeyPath

_MAX_KEYS_NAMED = 4  # keys in one warning


class IneffectiveKey(NamedTuple):
    """A key that has no effect."""

    path: KeyPath
    cause: str
    fix: str
    origin: Assignment | None  # None: the file itself


def warnings_about(keys: Iterable[IneffectiveKey], locator: ProblemLocator) -> tuple[str, ...]:
    """Return one warning for all the keys that have the same cause."""
    by_cause: dict[tuple[str, str], list[IneffectiveKey]] = {}
    for key in keys:
        by_cause.setdefault((key.cause, key.fix), []).append(key)
    return tuple(_warning(group, locator) for group in by_cause.values())


def _warning(keys: list[IneffectiveKey], locator: ProblemLocator) -> str:
    first, *others = (
        locator.locate(key.path, "", {key.path: key.origin} if key.origin else {})
        for key in keys[:_MAX_KEYS_NAMED]
    )
    path, cause, fix, _ = keys[0]
    where = f"{first.file}:{first.line}" if first.line else first.file
    text = f"{first.place} has no effect. {cause.format(name=path[-1])}. {fix}."
    if others:
        named = ", ".join(f"{o.place} (line {o.line})" if o.line else f"{o.place}" for o in others)
        more = len(keys) - _MAX_KEYS_NAMED
        text += f" The same goes for {named}" + (f" and {more:,} more." if more > 0 else ".")
    return f"{where}: {text}" if where else text
