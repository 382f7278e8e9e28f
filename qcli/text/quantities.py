"""Parsing times, rates, shares, sizes and plain numbers as people write them.

Each function raises ValueError with a cause and a fix. The caller adds the file and the line.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from qcli import limits
from qcli.text.wording import quoted, suggestion

SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "day": 86400.0,
    "week": 604800.0,
    "year": 31557600.0,
}
_TIME_SPELLINGS = {
    "ns": "nanosecond nanoseconds",
    "us": "µs μs microsecond microseconds",
    "ms": "msec millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "m mn mins minute minutes",
    "h": "hr hrs hour hours",
    "day": "d days",
    "week": "w wk wks weeks",
    "year": "y yr yrs years",
}
_TIME_UNITS = {word: unit for unit, words in _TIME_SPELLINGS.items() for word in words.split()}
_TIME_UNITS.update((unit, unit) for unit in SECONDS)
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES.update(ki=2**10, mi=2**20, gi=2**30, ti=2**40)

_NUMBER = r"[-+]?(?:\d[\d.,_]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_AMOUNT = re.compile(rf"({_NUMBER}) ?([^\W\d_]*)")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_PER = re.compile(r" ?/ ?| (?:per|every|an|a) ", re.IGNORECASE)
_DATA_UNIT = re.compile(r"(?i:([kmgt]i?)?)(B|b|(?i:bits?|bytes?))")
_COMMA_AFTER_UNIT = re.compile(r"\d.*?(?:[^\W\d_]|%) ?,")
_MULTIPLIER = re.compile(r"(?i)(dozen|hundred|thousand|lakh|crore|[mb]illion|[mb]il|mio|[mb]ln)s?")
_FRACTION = re.compile(r"(\d+) ?/ ?(\d+)( ?[^\W\d_]*)")
_MAX_LENGTH = 200


class SignedText(str):
    """Text with a sign from `--set` or a scenario, which is never read as a plain quantity."""


def scalar_text(value: object, kind: str) -> str:
    """Return a scalar's text, without the odd spaces and quotes that word processors insert.

    `kind` says what was expected, for error messages.
    """
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected {kind}, not a list or mapping")
    if isinstance(value, SignedText):
        raise ValueError(
            f"{quoted(value)} has a sign, but only a quantity at a path of its own can be changed "
            "that way, as in stations.desk.servers=+2. Write the new value without a sign"
        )
    text = " ".join(str(value).replace("−", "-").split()).strip("“”„‘’«» ")
    if not text:
        raise ValueError(f"is empty; expected {kind}")
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"is too long to be {kind}")
    return text


def _quantity(value: object, kind: str) -> str:
    """Return the text of one quantity. A comma after a unit would separate two, and is refused."""
    text = scalar_text(value, kind)
    if "," in text and (comma := _COMMA_AFTER_UNIT.search(text)):
        first = text[: comma.end() - 1].strip()
        raise ValueError(
            f"{quoted(text)} has a comma after a unit, but only one value goes here. Give one, "
            f"such as {quoted(first)}; a decimal comma stands between digits"
        )
    return text


def number(value: object) -> float:
    """Parse a non-negative number. A decimal comma is accepted unless it is ambiguous."""
    return _number(scalar_text(value, "a number"))


@lru_cache(maxsize=4096)
def _number(text: str) -> float:
    if not re.fullmatch(_NUMBER, text):
        raise ValueError(f"{quoted(text)} is not a number")
    digits = text.replace("_", "")
    if re.fullmatch(r"\+?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(
            f"{quoted(text)} could be {digits.replace(',', '')} or {digits.replace(',', '.')}. "
            "Write one of these"
        )
    grouped = re.fullmatch(r"\+?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", digits)
    try:
        result = float(digits.replace(",", "" if grouped else "."))
    except ValueError:
        raise ValueError(f"{quoted(text)} is not a number. Write it like 1234.5") from None
    if result < 0:
        raise ValueError(f"{quoted(text)} is negative; it must be 0 or more")
    if result and not limits.SMALLEST <= result <= limits.LARGEST:
        raise ValueError(
            f"{quoted(text)} is out of range; use {limits.SMALLEST:g} to {limits.LARGEST:g}"
        )
    return abs(result)


def whole_number(value: object, least: int, most: int) -> int:
    """Parse a whole number from `least` to `most`."""
    result = number(value)
    if result != round(result):
        raise ValueError(f"{result:g} is not a whole number. Round it")
    if result < least:
        raise ValueError(f"{result:.0f} is too small; it must be at least {least}")
    if result > most:
        raise ValueError(f"{result:,.0f} is over the limit of {most:,}")
    return round(result)


def share(value: object) -> float:
    """Parse a fraction from 0 to 1, written like `0.8`, `80%` or `1/3`."""
    text = _quantity(value, "a share such as 80%")
    percent = text.endswith("%")
    top, slash, bottom = text.removesuffix("%").partition("/")
    result = number(top) / (100 if percent else 1) / (number(bottom) or math.nan if slash else 1)
    if math.isnan(result):
        raise ValueError(f"{quoted(text)} divides by 0")
    if result > 1:
        hint = f". Did you mean {text}%?" if not (percent or slash) and result <= 100 else ""
        raise ValueError(
            f"{quoted(text)} is more than 100%; a share is 0 to 1, or 0% to 100%{hint}"
        )
    return result


def time_unit(value: object) -> str:
    """Return the standard name of a unit of time, given any of its spellings."""
    text = scalar_text(value, "a unit of time")
    if text.lower() not in _TIME_UNITS:
        hint = suggestion(text, _TIME_UNITS) or f"Use one of {', '.join(SECONDS)}"
        raise ValueError(f"{quoted(text)} is not a unit of time. {hint}")
    return _TIME_UNITS[text.lower()]


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[float, bool]:
    """Return the amount of a time and whether it has a unit. With one, it is in seconds."""
    if clock := _CLOCK.fullmatch(_quantity(text, "a time")):
        hours, minutes, rest = clock.groups()
        return number(hours) * 3600 + int(minutes) * 60 + float(
            (rest or "0").replace(",", ".")
        ), True
    parts = _AMOUNT.findall(text)
    if (
        not parts
        or _AMOUNT.sub("", text).strip()
        or (len(parts) > 1 and not all(u for _, u in parts))
    ):
        raise ValueError(f'{quoted(text)} is not a time. Write it like "90 s", "4 min" or "1h30m"')
    if not parts[0][1]:
        return number(text), False
    lengths = [SECONDS[time_unit(unit)] for _, unit in parts]
    in_order = all(longer > shorter for longer, shorter in pairwise(lengths))
    if not in_order or not all(amount[0].isdigit() for amount, _ in parts[1:]):
        raise ValueError(
            f"{quoted(text)} looks like several times, but only one goes here. "
            'Give one, with each unit once and the largest first, as in "1h30m"'
        )
    amounts = [number(amount) for amount, _ in parts]
    return sum(amount * length for amount, length in zip(amounts, lengths, strict=True)), True


def clock_warnings(text: str) -> list[str]:
    """Warn if a duration is written like 4:30, which many people mean as minutes and seconds."""
    clock = _CLOCK.fullmatch(text.strip())
    if not clock or clock[3] or not _time(clock[0])[0]:
        return []
    first, second = int(clock[1]), int(clock[2])
    return [
        f"{quoted(clock[0])} is read as {first} h {second} min. If minutes and seconds are meant, "
        f"write {first}m{second}s; if not, {first}h{second}m."
    ]


def fraction_warnings(text: str) -> list[str]:
    """Warn if a mean time is written like 1/4 or 1/2 h, which is read as a rate."""
    fraction = _FRACTION.fullmatch(text.strip())
    if not fraction:
        return []
    top, bottom, unit = int(fraction[1]), int(fraction[2]), fraction[3]
    if not top or not bottom or top == bottom or (unit and top > bottom):
        return []
    return [
        f"{quoted(fraction[0])} is read as a rate, so the mean time is {bottom / top:g}{unit}. "
        f"If a fraction is meant, write {top / bottom:g}{unit}; if not, {bottom / top:g}{unit}."
    ]


def seconds(value: object) -> float:
    """Parse a span of real time, such as a time limit. A bare number is in seconds."""
    return _time(scalar_text(value, "a time"))[0]


def is_rate(value: object) -> bool:
    """Return whether a value is written as a rate, like `12/h` or `12 per hour`."""
    return isinstance(value, str) and _PER.search(" ".join(value.split())) is not None


def _can_name_tasks(word: str) -> bool:
    """Whether the word in `12 calls/h` can be skipped: it is neither a unit nor a multiplier."""
    data = _DATA_UNIT.fullmatch(word)
    is_multiple = _MULTIPLIER.fullmatch(word) or (data and data[1])
    return len(word) >= 3 and word.lower() not in _TIME_UNITS and not is_multiple


@dataclass(frozen=True, slots=True)
class Units:
    """The units of one model, in which its results are given."""

    time: str | None = None  # None: nothing in the model has a unit
    size: str | None = None

    def duration(self, value: object) -> float:
        """Parse a time from outside the model, as in a flag or a measure, into its time unit."""
        amount, has_unit = _time(scalar_text(value, "a time"))
        if not has_unit:
            return amount
        if self.time is None:
            raise ValueError(
                f"{quoted(value)} has a unit, but the model's times have none. "
                "Drop the unit, or give the model a time_unit"
            )
        return amount / SECONDS[self.time]


class QuantityReader:
    """Parses the quantities of one model, and checks that their units are consistent."""

    def __init__(self, unit: str | None) -> None:
        self._declared = unit
        self._first: tuple[str, bool] | None = None  # the first time or rate, and if it had a unit
        self._size_unit: str | None = None
        self.warnings: list[str] = []

    @property
    def units(self) -> Units:
        """The model's units, as declared or as inferred from the quantities read so far."""
        inferred = "s" if self._first and self._first[1] else None
        return Units(self._declared or inferred, self._size_unit)

    def time(self, value: object) -> float:
        """Parse a duration."""
        amount = self.clock_time(value)
        self.warnings += clock_warnings(scalar_text(value, "a time"))
        return amount

    def clock_time(self, value: object) -> float:
        """Parse a time in a profile, where 08:00 can only mean hours and minutes."""
        text = _quantity(value, "a time")
        if is_rate(text):
            raise ValueError(f'{quoted(text)} is a rate; expected a time such as "4 min"')
        amount, has_unit = _time(text)
        return self._in_model_unit(text, amount, has_unit=has_unit) if amount else 0.0

    def rate(self, value: object) -> float:
        """Parse a rate. A bare number is per unit of the model's time."""
        text = _quantity(value, "a rate")
        if not is_rate(text):
            amount, has_unit = _time(text)
            if has_unit:
                raise ValueError(f'{quoted(text)} is a time; expected a rate such as "12/h"')
            return self._in_model_unit(text, amount, has_unit=False) if amount else 0.0
        count, span = _PER.split(text, maxsplit=1)
        counted = _AMOUNT.fullmatch(count)  # "12 calls/h" counts calls
        if counted and counted[2] and not _can_name_tasks(counted[2]):
            raise ValueError(f'{quoted(text)} is not a rate. Write it like "12/h" or "300/30min"')
        return number(counted[1] if counted else count) / self._span(text, span)

    def mean_time(self, value: object, *, bare_is_rate: bool = False) -> float:
        """Parse a mean time written as a time or as a rate. A rate of 0 gives infinity."""
        text = scalar_text(value, "a time or a rate")
        if is_rate(text) or (bare_is_rate and not _time(text)[1]):
            rate = self.rate(text)
            if not bare_is_rate:
                self.warnings += fraction_warnings(text)
            return 1 / rate if rate else math.inf
        return self.time(text)

    def size(self, value: object) -> float:
        """Parse a size. Bits and bytes convert to whichever of the two the model used first."""
        text = _quantity(value, "a size")
        amount = _AMOUNT.fullmatch(text)
        if not amount:
            raise ValueError(f'{quoted(text)} is not a size. Write it like "1500 B" or "300 words"')
        size, unit = number(amount[1]), amount[2]
        if not unit:
            return size
        if data := _DATA_UNIT.fullmatch(unit):
            size *= _PREFIXES[(data[1] or "").lower()]
            unit = "B" if data[2] == "B" or data[2].lower().startswith("byte") else "bit"
        elif unit.lower() in _TIME_UNITS:
            raise ValueError(f'{quoted(text)} is a time; expected a size such as "1500 B"')
        else:
            unit = unit.lower()
        known = self._size_unit = self._size_unit or unit
        if {unit, known} == {"B", "bit"}:
            return size * 8 if unit == "B" else size / 8
        if unit.removesuffix("s") != known.removesuffix("s"):
            raise ValueError(f"{quoted(text)} is in {unit}, other sizes in {known}. Use one unit")
        return size

    def size_rate(self, value: object) -> float:
        """Parse a link's capacity, such as `56 kbit/s` or `10 Mbps`."""
        text = re.sub(r"(?<=[bB])ps$", "/s", _quantity(value, "a capacity such as 56 kbit/s"))
        if not is_rate(text):
            return self.rate(text)
        size, span = _PER.split(text, maxsplit=1)
        return self.size(size) / self._span(text, span)

    def _span(self, text: str, span: str) -> float:
        """Parse the denominator `span` of the rate `text`."""
        if not re.match(_NUMBER, span):
            if re.search(r"\d", span):
                raise ValueError(
                    f'{quoted(text)} looks like several values. Give one, such as "12/h"'
                )
            span = f"1 {span}"
        amount, has_unit = _time(span)
        if not amount:
            raise ValueError(f"{quoted(text)} divides by a time of 0")
        return self._in_model_unit(text, amount, has_unit=has_unit)

    def _in_model_unit(self, text: str, amount: float, *, has_unit: bool) -> float:
        if self._declared:
            return amount / SECONDS[self._declared] if has_unit else amount
        self._first = self._first or (text, has_unit)
        if self._first[1] != has_unit:
            bare, with_unit = (self._first[0], text) if has_unit else (text, self._first[0])
            raise ValueError(
                f"{quoted(with_unit)} has a unit but {quoted(bare)} has none. "
                "Give every time and rate a unit, or set time_unit"
            )
        return amount
