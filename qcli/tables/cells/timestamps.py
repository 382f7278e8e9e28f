"""Columns of dates, clock times, or both, in any of the usual spellings."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import DAY, HOUR, MINUTE
from qcli.tables.cells.shapes import Shaped, decimals, place_values

Whole = NDArray[np.signedinteger]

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
    r"(?P<either>99?)(?P<mark>[-/])(?P<day>99?)(?P=mark)(?P<year>9999|99)",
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
    "either",
    "day",
    "hour",
    "minute",
    "second",
    "part",
    "zone_hours",
    "zone_minutes",
]


@dataclass(slots=True)
class Stamps:
    """Where `either` is set, `month` and `day` stand as written, and may have to change places."""

    year: Whole
    month: Whole
    day: Whole
    dated: Bools
    either: Bools
    clock: Floats  # seconds since midnight; NaN if the cell cannot be read
    offset: Floats  # seconds ahead of UTC; NaN if the cell does not say

    def seconds(self, day_first: bool) -> Floats:
        """Since 1970 on the cell's own clock; since midnight for a cell with no date."""
        swap = self.either & day_first
        month, day = np.where(swap, self.day, self.month), np.where(swap, self.month, self.day)
        return np.where(self.dated, epoch_days(self.year, month, day) * DAY, 0.0) + self.clock


def epoch_days(year: Whole, month: Whole, day: Whole) -> Floats:
    """NaN for a date that does not exist, and for placeholders such as 1900-01-01 or 9999-12-31."""
    firsts = np.arange("1901-01", "2200-02", dtype="datetime64[M]").astype("datetime64[D]")
    first_days = firsts.astype(np.int64)
    index = np.clip((year - 1901) * 12 + month - 1, 0, len(firsts) - 2)
    valid = (year > 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    valid &= day <= np.diff(first_days).astype(np.int8)[index]
    return np.where(valid, first_days[index] + day - 1, np.nan)


def full_year(year: Ints) -> Ints:
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


@lru_cache(maxsize=1)
def _patterns() -> list[re.Pattern[str]]:
    return [re.compile(rf"\s*\[?{pattern}\]?\s*") for pattern in _PATTERNS]


def match_stamp(shape: str) -> re.Match[str] | None:
    for pattern in _patterns():
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or _month(match["name"])):
            return match
    return None


def _month(name: str) -> int:
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)


def read_stamps(cells: Shaped) -> Stamps:
    count = len(cells.codes)
    year, month, day = np.zeros((3, count), np.int32)
    dated, either = np.zeros((2, count), bool)
    clock, offset = np.full((2, count), np.nan)
    stamps = Stamps(year, month, day, dated, either, clock, offset)
    for shape, rows in cells.groups():
        if match := match_stamp(shape):
            _fill(stamps, cells, rows, match)
    return stamps


def _fill(stamps: Stamps, cells: Shaped, rows: Ints, match: re.Match[str]) -> None:
    found = {name: text for name, text in match.groupdict().items() if text}
    digits = [name for name in _FIELDS if name in found]
    spans = [decimals(match.span(n)) if n == "part" else (match.span(n), 1.0) for n in digits]
    forms = [place_values(match.string, [span]) for span in spans]
    for block, values in cells.evaluated(rows, forms):
        field = dict.fromkeys(_FIELDS, np.zeros(1)) | dict(zip(digits, values, strict=True))
        stamps.clock[block] = _clock(field, found.get("half"))
        if "year" in found:
            year = field["year"].astype(np.int64)
            stamps.year[block] = full_year(year) if len(found["year"]) == 2 else year
            named = _month(found.get("name", ""))
            stamps.month[block] = named + field["month"] + field["either"]  # it has one of them
            stamps.day[block] = field["day"]
        if "sign" in found or found.get("zone") in ("z", "utc", "gmt"):
            ahead = field["zone_hours"] * HOUR + field["zone_minutes"] * MINUTE
            stamps.offset[block] = -ahead if found.get("sign") == "-" else ahead
    stamps.dated[rows], stamps.either[rows] = "year" in found, "either" in found


def _clock(field: dict[str, Floats], half: str | None) -> Floats:
    hour, minute, second = field["hour"], field["minute"], field["second"]
    valid = (hour <= (12 if half else 24)) & (minute < 60) & (second <= 60)
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    return np.where(valid, hour * HOUR + minute * MINUTE + second + field["part"], np.nan)
