"""Parsing columns of numbers and durations, such as `1,234.5`, `1:30` or `1h 30m`."""

import re
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats
from qcli.tables.cells.shapes import ShapedColumn, decimals, place_values
from qcli.tables.time_units import DAY, HOUR, MINUTE
from qcli.text.quantities import SECONDS, time_unit

_NUMBER = {
    mark: re.compile(
        rf"\s*(?P<sign>[-+]?)(?P<whole>9{{1,3}}(?:[{group} ']999)+|9*)(?:[{mark}](?P<part>9*))?"
        r"(?:e(?P<power_sign>[-+]?)(?P<power>9{1,3}))?\s*"
    )
    for mark, group in (".,", ",.")
}
_AMBIGUOUS_MARK = re.compile(r"\s*[-+]?9{1,3}([.,])999\s*")
_CLOCK = re.compile(
    r"\s*(?P<sign>-?)(?:(?P<days>9+)(?: ?d(?:ays?)?,? ?|\.(?=9+:99:)))?"
    r"(?P<first>9+):(?P<second>99?)(?::(?P<third>99?))?(?:[.,](?P<part>9+))?\s*"
)
_TERM = re.compile(r"(9+)(?:[.,](9+))? ?([a-z]+)\.?")
_TERMS = re.compile(rf"\s*(?P<sign>-?)(?:pt?)?(?:{_TERM.pattern}[, ]*)+")


class AmountColumn(NamedTuple):
    """The parsed values of a column, and what remains ambiguous about each."""

    values: Floats  # NaN if the cell is blank or unreadable
    bare: Bools  # a plain number with no unit; all other values are in seconds
    two_part: Bools  # read as mm:ss, though it could be h:mm


def is_number(shape: str) -> bool:
    """Whether cells of this shape are plain numbers, with either decimal mark."""
    return "9" in shape and any(pattern.fullmatch(shape) for pattern in _NUMBER.values())


def read_amounts(cells: ShapedColumn, *, comma_is_decimal: bool) -> AmountColumn:
    """Parse a column of numbers or durations.

    `comma_is_decimal` decides the decimal mark if the column itself does not show it.
    """
    count = len(cells.codes)
    amounts = AmountColumn(np.full(count, np.nan), np.zeros(count, bool), np.zeros(count, bool))
    mark = _decimal_mark(cells, comma_is_decimal=comma_is_decimal)
    other_mark = "," if mark == "." else "."
    for shape, rows in cells.groups():
        power: Floats | float = 0.0
        if match := _NUMBER[mark].fullmatch(shape) or _NUMBER[other_mark].fullmatch(shape):
            spans = [(match.span("whole"), 1.0), decimals(match.span("part"))]
            exponent = (match.span("power"), -1.0 if match["power_sign"] == "-" else 1.0)
            weight_vectors = [place_values(shape, [span]) for span in (*spans, exponent)]
            whole, part, power = cells.evaluate(rows, weight_vectors)
            values = whole + part
            amounts.bare[rows] = True
        elif match := _CLOCK.fullmatch(shape):
            amounts.two_part[rows] = not match["third"] and not match["days"]
            values = cells.evaluate(rows, [_clock_weights(match)])[0]
        elif (match := _TERMS.fullmatch(shape)) and (
            weights := _unit_term_weights(shape)
        ) is not None:
            values = cells.evaluate(rows, [weights])[0]
        else:
            continue
        scale = 10.0 ** np.clip(power, -200, 200)
        amounts.values[rows] = values * scale * (-1 if match["sign"] == "-" else 1)
    return amounts


def _decimal_mark(cells: ShapedColumn, *, comma_is_decimal: bool) -> str:
    """Choose the column's decimal mark by majority vote, as 1,234 or 1.234 alone is ambiguous."""
    votes, ambiguous_marks, unmarked = {".": 0, ",": 0}, set(), 0
    for shape, count in zip(cells.shapes, cells.counts(), strict=True):
        if "9" not in shape or len(shape) > 40:
            continue
        if ambiguous := _AMBIGUOUS_MARK.fullmatch(shape):
            ambiguous_marks.add(ambiguous[1])
            continue
        matching = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(shape)]
        if len(matching) == 1:
            votes[matching[0]] += count
        elif matching and shape.strip() != "9":
            unmarked += count
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if len(ambiguous_marks) == 1 and not unmarked:  # always three decimals
        return ambiguous_marks.pop()
    return "," if comma_is_decimal and ambiguous_marks != {","} else "."


def _clock_weights(match: re.Match[str]) -> Floats:
    """Return the value in seconds of each digit of a duration such as `1:30` or `2 d 01:30:00`."""
    sizes = (HOUR, MINUTE, 1.0) if match["third"] or match["days"] else (MINUTE, 1.0, 0.0)
    spans = zip(map(match.span, ("days", "first", "second", "third")), (DAY, *sizes), strict=True)
    return place_values(match.string, [*spans, decimals(match.span("part"))])


def _unit_term_weights(shape: str) -> Floats | None:
    """Return the value in seconds of each digit of `1h 30m`, `4,5 min` or `PT90S`.

    The result is None if a unit is unknown.
    """
    spans = []
    for term in _TERM.finditer(shape):
        try:
            size = SECONDS[time_unit("d" if term[3] == "dt" else term[3])]
        except ValueError:
            return None
        spans += [(term.span(1), size), decimals(term.span(2), size)]
    return place_values(shape, spans)
