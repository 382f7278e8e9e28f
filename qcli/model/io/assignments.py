"""Assignments to paths of a model file, and the order in which they are made."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qcli.model import paths, signed
from qcli.model.io.yaml_text import as_text
from qcli.model.validation import KeyPath

FACTORS = ("load", "pace")  # the paths that multiply, and name no key


class Assignment(NamedTuple):
    """A value for a path, from a scenario, from `--set` or from a search."""

    path: str
    value: Any
    origin: KeyPath | str  # its place in the file, or the flag that gave it


def assignments(changes: Mapping[str, object]) -> list[Assignment]:
    """Return the assignments for the Python values that a search or sweep tries."""
    return [Assignment(path, as_text(value), "") for path, value in changes.items()]


def in_order(changes: list[Assignment]) -> Iterator[Assignment]:
    """Yield the assignments in the order in which they apply: plain values, then signed ones.

    Among the signed ones, a part comes before the whole, and a station comes before a class, which
    may take its service from the station.
    """

    def rank(change: Assignment) -> tuple[bool, int]:
        try:
            pattern = paths.parse_path(change.path)
        except ValueError:  # reported when the change is made
            return False, 0
        return pattern[0] == "classes", -len(pattern)

    yield from (change for change in changes if not signed.is_signed(change.value))
    yield from sorted((c for c in changes if signed.is_signed(c.value)), key=rank)


def apply_assignment(data: dict[str, Any], places: list[KeyPath], change: Assignment) -> Any:
    """Return a copy of a model's data with the assignment made at each place."""
    if signed.is_signed(change.value):
        return signed.with_change(data, places, signed.SignedChange(change.value, change.path))
    return paths.with_values(data, dict.fromkeys(places, change.value))


def replacement_warnings(change: Assignment) -> list[str]:
    """Warn about plus signs that make no change because they are within a list or mapping."""
    found = (signed.SignedChange(text, change.path) for text in signed.signed_parts(change.value))
    return [each.replacement_warning for each in found if each.has_plus]


def sets_plain_value(change: Assignment, path: str) -> bool:
    """Whether a change puts a plain value at a path, within it, or around it."""
    if change.path in FACTORS or signed.is_signed(change.value):
        return False
    pattern, target = paths.parse_path(change.path), paths.parse_path(path)
    if not paths.overlap(pattern, target):
        return False
    if len(pattern) >= len(target):
        return True
    try:
        places = paths.matches(change.value, target[len(pattern) :])
    except ValueError:
        return False
    return any(paths.value_at(change.value, place) is not None for place in places)
