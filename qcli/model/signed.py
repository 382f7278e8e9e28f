"""Signed values such as `+15%` and `-2`, which change a value instead of replacing it.

What a sign means depends on the key, which only the schema knows. So a change is put into the
model's data as a `SignedValue` that holds the value it applies to. A key that can be changed
applies it (see `schema/changes.py`), and a key that holds text reads it as text.

Where a value with a plus sign cannot be a change, as in `service: +30 s`, it replaces the value and
causes a warning. It is not refused, because version 1 of the file format allows it.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qcli import limits
from qcli.model import paths
from qcli.model.core import PerSize
from qcli.model.distributions import Distribution
from qcli.model.profile import Profile
from qcli.model.validation import KeyPath
from qcli.text import quantities
from qcli.text.quantities import SignedText
from qcli.text.wording import quoted

_SIGN = re.compile(r"\s*[-+−]\s*[.,]?\d")


class NotAChangeError(ValueError):
    """A signed value has no meaning as a change at its key."""


class SignedChange(NamedTuple):
    """One signed value."""

    text: str
    path: str = ""  # as the user wrote it, for warnings

    @property
    def is_share(self) -> bool:
        """Whether it is a percentage."""
        return self.text.rstrip().endswith("%")

    @property
    def has_plus(self) -> bool:
        return self.text.lstrip().startswith("+")

    @property
    def replacement_warning(self) -> str:
        """The warning for a value with a plus sign that is read as a plain value."""
        plain = quoted(self.text.strip().lstrip("+ "))
        return (
            f"{self.path}: {quoted(self.text)} is read as {plain}, and is not added. Only a count, "
            "or a percentage of a value that is given, can be a change, and only at its own path."
        )

    @property
    def factor(self) -> float:
        """1.15 for `+15%`. Raises ValueError for a signed value that is not a percentage."""
        if not self.is_share:
            plain = self.text.strip().lstrip("+-− ")
            raise NotAChangeError(
                f"{quoted(self.text)} has a sign, but only a count can be added to. Write a "
                f"percentage such as +15% to change the value, or {quoted(plain)} to replace it"
            )
        percent = self._amount()
        if percent < -100:
            raise ValueError(f"{quoted(self.text)} takes away more than 100%. The least is -100%")
        return (100 + percent) / 100

    def exact_count(self, count: float) -> float:
        """The count after the change, before any rounding."""
        if self.is_share:
            return round(count * self.factor, 9)  # so that 10 + 15% is 11.5, not 11.4999…
        amount = self._amount()
        if amount != round(amount):
            raise ValueError(
                f"{quoted(self.text)} is not a whole number. Write it like +2, or like +15%"
            )
        return count + amount

    def count(self, count: float) -> int:
        """The count after the change, rounded to the nearest whole number, halves up."""
        return math.floor(self.exact_count(count) + 0.5)

    def _amount(self) -> float:
        text = quantities.scalar_text(self.text, "a change such as +15%")
        amount = quantities.number(text[1:].removesuffix("%"))
        return -amount if text[0] == "-" else amount


class SignedValue(SignedText):
    """The changes at one place of a model's data. As text it is the last of them."""

    changes: tuple[SignedChange, ...]
    written: Any  # the value that they apply to; None if the model has none there
    is_optional: bool  # whether a `*` also reached another place, which has a value

    @classmethod
    def of(
        cls, changes: tuple[SignedChange, ...], written: Any, *, is_optional: bool
    ) -> "SignedValue":
        signed = cls(changes[-1].text)
        signed.changes, signed.written, signed.is_optional = changes, written, is_optional
        return signed

    @property
    def skipped_warning(self) -> str:
        """The warning for a change that has no finite value to apply to."""
        path, text = self.changes[-1].path, self.changes[-1].text
        return f"{path}: {text} has no effect where the value is infinite or not given."


def is_signed(value: object) -> bool:
    """Whether a value starts with a sign and a number."""
    return isinstance(value, str) and _SIGN.match(value) is not None


def signed_parts(value: Any) -> Iterator[str]:
    """Yield the signed values within a list or mapping, where a sign makes no change."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from [item] if is_signed(item) else signed_parts(item)


def with_change(data: dict[str, Any], places: Sequence[KeyPath], change: SignedChange) -> Any:
    """Return a copy of a model's data with the change put at each place."""
    found = {place: paths.value_at(data, place) or _inherited(data, place) for place in places}
    is_optional = any(found.values())
    values = {}
    for place, written in found.items():
        changes: tuple[SignedChange, ...] = (change,)
        if isinstance(written, SignedValue):
            changes, written = (*written.changes, change), written.written
        values[place] = SignedValue.of(changes, written, is_optional=is_optional)
    return paths.with_values(data, values)


def _inherited(data: dict[str, Any], place: KeyPath) -> Any:
    """Return the value in force at an omitted key, where that is not the schema's default."""

    def at(*path: str | int) -> Any:
        try:
            return paths.value_at(data, path)
        except (AttributeError, LookupError, ValueError):  # reported when the model is read
            return None

    match place:
        case ("classes", _, "batch"):
            return "1"
        case ("classes", name, "service") if not at("classes", name, "options"):
            stations = at("stations")
            if isinstance(stations, dict) and len(stations) == 1:
                return at("stations", *stations, "service")
        case ("classes", name, "service_at", station) if not at("classes", name, "options"):
            return at("classes", name, "service") or at("stations", station, "service")
        case ("classes", name, "options", _, "allot"):
            return at("classes", name, "allot")
        case ("classes", name, "options", _, "success"):
            return at("classes", name, "success") or "1"
        case ("network", "traffic", _, "message_size"):
            return at("network", "message_size")
    return None


def scaled(value: Any, change: SignedChange) -> Any:
    """Return a number, a distribution or a profile, changed by a percentage."""
    factor = change.factor
    if isinstance(value, PerSize):
        return replace(value, time=_in_range(value.time * factor, change))
    if isinstance(value, Distribution):
        if value.mean not in (0, math.inf) or not factor:
            _in_range(value.mean * factor, change)
        return value.scaled(factor)
    if isinstance(value, Profile):
        _in_range(max(value.values) * factor, change)
        return value.scaled(factor)
    return _in_range(value * factor, change) if value and factor else 0.0


def _in_range(amount: float, change: SignedChange) -> float:
    if not amount > 0:
        raise ValueError(f"{quoted(change.text)} leaves 0. Write a smaller change, or a new value")
    if not limits.SMALLEST <= amount <= limits.LARGEST:
        raise ValueError(f"{quoted(change.text)} gives {amount:g}, which is out of range")
    return amount
