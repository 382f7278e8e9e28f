"""Columns of numbers and of durations."""

import re
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats
from qcli.tables.arrays import DAY, HOUR, MINUTE
from qcli.tables.cells.shapes import Shaped, decimals, place_values
from qcli.text.quantities import SECONDS, time_unit

_NUMBER = {
    mark: re.compile(
        rf"\s*(?P<sign>[-+]?)(?P<whole>9{{1,3}}(?:[{group} ']999)+|9*)(?:[{mark}](?P<part>9*))?"
        r"(?:e(?P<power_sign>[-+]?)(?P<power>9{1,3}))?\s*"
    )
    for mark, group in (".,", ",.")
}
_OPEN_MARK = re.compile(r"\s*[-+]?9{1,3}([.,])999\s*")
_CLOCK = re.compile(
    r"\s*(?P<sign>-?)(?:(?P<days>9+)(?: ?d(?:ays?)?,? ?|\.(?=9+:99:)))?"
    r"(?P<first>9+):(?P<second>99?)(?::(?P<third>99?))?(?:[.,](?P<part>9+))?\s*"
)
_TERM = re.compile(r"(9+)(?:[.,](9+))? ?([a-z]+)\.?")
_TERMS = re.compile(rf"\s*(?P<sign>-?)(?:pt?)?(?:{_TERM.pattern}[, ]*)+")


class Amounts(NamedTuple):
    values: Floats  # NaN where there is none
    bare: Bools  # a plain number, whose unit is still open; the rest are in seconds
    two_part: Bools  # read as mm:ss, though it could be h:mm


def is_number(shape: str) -> bool:
    return "9" in shape and any(pattern.fullmatch(shape) for pattern in _NUMBER.values())


def read_amounts(cells: Shaped, comma_is_decimal: bool) -> Amounts:
    count = len(cells.codes)
    amounts = Amounts(np.full(count, np.nan), np.zeros(count, bool), np.zeros(count, bool))
    mark = _decimal_mark(cells, comma_is_decimal)
    for shape, rows in cells.groups():
        power: Floats | float = 0.0
        if match := _NUMBER[mark].fullmatch(shape) or _NUMBER[_other(mark)].fullmatch(shape):
            spans = [(match.span("whole"), 1.0), decimals(match.span("part"))]
            exponent = (match.span("power"), -1.0 if match["power_sign"] == "-" else 1.0)
            forms = [place_values(shape, [span]) for span in (*spans, exponent)]
            whole, part, power = cells.evaluate(rows, forms)
            values = whole + part
            amounts.bare[rows] = True
        elif match := _CLOCK.fullmatch(shape):
            amounts.two_part[rows] = not match["third"] and not match["days"]
            values = cells.evaluate(rows, [_clock_form(match)])[0]
        elif (match := _TERMS.fullmatch(shape)) and (form := _terms_form(shape)) is not None:
            values = cells.evaluate(rows, [form])[0]
        else:
            continue
        scale = 10.0 ** np.clip(power, -200, 200)
        amounts.values[rows] = values * scale * (-1 if match["sign"] == "-" else 1)
    return amounts


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _decimal_mark(cells: Shaped, comma_is_decimal: bool) -> str:
    """The column as a whole settles what 1,234 or 1.234 means."""
    votes, open_marks, unmarked = {".": 0, ",": 0}, set(), 0
    for shape, count in zip(cells.shapes, cells.counts(), strict=True):
        if "9" not in shape or len(shape) > 40:
            continue
        if undecided := _OPEN_MARK.fullmatch(shape):
            open_marks.add(undecided[1])
            continue
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(shape)]
        if len(fitting) == 1:
            votes[fitting[0]] += count
        elif fitting and shape.strip() != "9":
            unmarked += count
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if len(open_marks) == 1 and not unmarked:  # always three decimals
        return open_marks.pop()
    return "," if comma_is_decimal and open_marks != {","} else "."


def _clock_form(match: re.Match[str]) -> Floats:
    sizes = (HOUR, MINUTE, 1.0) if match["third"] or match["days"] else (MINUTE, 1.0, 0.0)
    spans = zip(map(match.span, ("days", "first", "second", "third")), (DAY, *sizes), strict=True)
    return place_values(match.string, [*spans, decimals(match.span("part"))])


def _terms_form(shape: str) -> Floats | None:
    """For `1h 30m`, `4,5 min` or `PT90S`."""
    spans = []
    for term in _TERM.finditer(shape):
        try:
            size = SECONDS[time_unit("d" if term[3] == "dt" else term[3])]
        except ValueError:
            return None
        spans += [(term.span(1), size), decimals(term.span(2), size)]
    return place_values(shape, spans)
