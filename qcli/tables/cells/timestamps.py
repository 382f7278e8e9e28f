"""Parsing columns of dates, clock times or both, in any of the common formats."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.cells.shapes import ShapedColumn, decimals, place_values
from qcli.tables.time_units import DAY, HOUR, MINUTE

_SignedInts = NDArray[np.signedinteger]

_MONTH_NAMES = (  # English, then German, French, Spanish, Italian and Dutch where they differ
    "jan ene gen|feb fev|mar mrz maa mrt|apr avr abr|may mai mag mei|jun juin giu|jul juil lug|"
    "aug aou ago|sep set|oct okt ott|nov|dec dez dic"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_TIME = (
    r"(?P<hour>99?)[:.h](?P<minute>99)(?:[:.](?P<second>99)(?:[.,:](?P<part>9+))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    r" ?(?:(?P<zone>z|utc|gmt|[a-z]{1,3}[sde]t)? ?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>99?)(?::?(?P<zone_minutes>99))?)?)(?: ?[(\[].*[)\]])?"
)
_ORDINAL = r"(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<year>9999)(?P<mark>[-/.])(?P<month>99?)(?P=mark)(?P<day>99?)",
    r"(?P<day>99?)\. ?(?P<month>99?)\. ?(?P<year>9999|99)",
    r"(?P<month_or_day>99?)(?P<mark>[-/])(?P<day>99?)(?P=mark)(?P<year>9999|99)",
    rf"(?P<day>99?){_ORDINAL}[-/ ]?(?P<name>[a-z]{{3,10}})[.,]?[-/ ]?(?P<year>9999|99)",
    rf"(?P<name>[a-z]{{3,10}})\.?[-/ ](?P<day>99?){_ORDINAL},?[-/ ](?P<year>9999|99)",
    r"(?P<year>9999)[-/ ](?P<name>[a-z]{3,10})[-/ ](?P<day>99?)",
)
_WEEKDAY = r"(?:[a-z]{2,10}\.?,? )?"
_PATTERNS = (
    *(rf"{_WEEKDAY}{date}(?:(?:t|_|:|,? +(?:at |- )?){_TIME}{_ZONE})?" for date in _DATES),
    rf"(?=9+:){_TIME}{_ZONE}",
    rf"{_WEEKDAY}(?P<name>[a-z]{{3}}) +(?P<day>99?) {_TIME}{_ZONE} ?(?P<year>9999)",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)[t_ -](?P<hour>99):?(?P<minute>99):?(?P<second>99)?"
    rf"(?:[.,](?P<part>9+))?{_ZONE}",
)
_FIELDS = [
    "year",
    "month",
    "month_or_day",
    "day",
    "hour",
    "minute",
    "second",
    "part",
    "zone_hours",
    "zone_minutes",
]


@dataclass(slots=True)
class TimestampColumn:
    """The parsed fields of a column of timestamps.

    A date such as 03/04/2026 is marked `ambiguous`. It is stored month first, and `seconds` swaps
    the two fields if the day turns out to be first.
    """

    year: _SignedInts
    month: _SignedInts
    day: _SignedInts
    dated: Bools  # the cell has a date, and not only a clock time
    ambiguous: Bools
    clock: Floats  # seconds since midnight; NaN if the cell cannot be read
    offset: Floats  # seconds ahead of UTC; NaN if the cell does not say

    def seconds(self, *, day_first: bool) -> Floats:
        """Return local time in seconds since 1970, or since midnight for a cell with no date."""
        swap = self.ambiguous & day_first
        month, day = np.where(swap, self.day, self.month), np.where(swap, self.month, self.day)
        return np.where(self.dated, epoch_days(self.year, month, day) * DAY, 0.0) + self.clock


def epoch_days(year: _SignedInts, month: _SignedInts, day: _SignedInts) -> Floats:
    """Return days since 1970; NaN for an invalid date or a placeholder such as 1900-01-01."""
    month_starts = np.arange("1901-01", "2200-02", dtype="datetime64[M]").astype("datetime64[D]")
    first_days = month_starts.astype(np.int64)
    index = np.clip((year - 1901) * 12 + month - 1, 0, len(month_starts) - 2)
    valid = (year > 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    valid &= day <= np.diff(first_days).astype(np.int8)[index]
    return np.where(valid, first_days[index] + day - 1, np.nan)


def full_year(year: Ints) -> Ints:
    """Expand two-digit years as POSIX does: 69 to 99 are in the 1900s, the rest in the 2000s."""
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


@lru_cache(maxsize=1)
def _patterns() -> list[re.Pattern[str]]:
    return [re.compile(rf"\s*\[?{pattern}\]?\s*") for pattern in _PATTERNS]


def match_timestamp(shape: str) -> re.Match[str] | None:
    """Match a cell shape against the known timestamp formats."""
    for pattern in _patterns():
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or _month_number(match["name"])):
            return match
    return None


def _month_number(name: str) -> int:
    """Return the number of the month with this name, or 0 if there is none."""
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)


def read_timestamps(cells: ShapedColumn) -> TimestampColumn:
    """Parse a column of timestamps. A cell in no known format gets a `clock` of NaN."""
    count = len(cells.codes)
    year, month, day = np.zeros((3, count), np.int32)
    dated, ambiguous = np.zeros((2, count), bool)
    clock, offset = np.full((2, count), np.nan)
    timestamps = TimestampColumn(year, month, day, dated, ambiguous, clock, offset)
    for shape, rows in cells.groups():
        if match := match_timestamp(shape):
            _parse_shape(timestamps, cells, rows, match)
    return timestamps


def _parse_shape(
    timestamps: TimestampColumn, cells: ShapedColumn, rows: Ints, match: re.Match[str]
) -> None:
    """Parse the rows that have one shape, and store their fields in `timestamps`."""
    found = {name: text for name, text in match.groupdict().items() if text}
    digits = [name for name in _FIELDS if name in found]
    spans = [decimals(match.span(n)) if n == "part" else (match.span(n), 1.0) for n in digits]
    weight_vectors = [place_values(match.string, [span]) for span in spans]
    for block, values in cells.evaluate_blocks(rows, weight_vectors):
        field = dict.fromkeys(_FIELDS, np.zeros(1)) | dict(zip(digits, values, strict=True))
        timestamps.clock[block] = _seconds_since_midnight(field, found.get("half"))
        if "year" in found:
            year = field["year"].astype(np.int64)
            timestamps.year[block] = full_year(year) if len(found["year"]) == 2 else year
            named_month = _month_number(found.get("name", ""))
            timestamps.month[block] = (
                named_month + field["month"] + field["month_or_day"]
            )  # only one is set
            timestamps.day[block] = field["day"]
        if "sign" in found or found.get("zone") in ("z", "utc", "gmt"):
            ahead = field["zone_hours"] * HOUR + field["zone_minutes"] * MINUTE
            timestamps.offset[block] = -ahead if found.get("sign") == "-" else ahead
    timestamps.dated[rows], timestamps.ambiguous[rows] = "year" in found, "month_or_day" in found


def _seconds_since_midnight(field: dict[str, Floats], am_or_pm: str | None) -> Floats:
    hour, minute, second = field["hour"], field["minute"], field["second"]
    valid = (hour <= (12 if am_or_pm else 24)) & (minute < 60) & (second <= 60)
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm == "p" else 0)
    return np.where(valid, hour * HOUR + minute * MINUTE + second + field["part"], np.nan)
