"""Formatting numbers for people: three or four digits, in a unit that suits their size."""

import math
from functools import lru_cache
from typing import NamedTuple

from qcli.measures.result import UNBOUNDED, Row
from qcli.model.measure_registry import Dimension, parse_measure
from qcli.text.quantities import SECONDS, Units

NO_VALUE = "–"

# Each unit of time, with the number of seconds from which it is used.
_TIME_STEPS = (
    ("day", 172800),
    ("h", 7200),
    ("min", 60),
    ("s", 1),
    ("ms", 1e-3),
    ("us", 1e-6),
    ("ns", 0),
)
_TIME_NAMES = {"day": "days", "us": "µs"}
_RATE_UNITS = ("s", "min", "h", "day", "week", "year")
_DATA_PREFIXES = (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0))


class DisplayUnit(NamedTuple):
    """A unit for display: multiply a value by `factor`, and write `suffix` after it."""

    factor: float
    suffix: str


@lru_cache(maxsize=1024)
def dimension_of(measure: str) -> Dimension:
    """The dimension (time, rate, share and so on) of a measure, from its name."""
    return parse_measure(measure, Units("s")).dimension


def display_unit(value: float, dimension: Dimension, unit: str | None) -> DisplayUnit:
    """The unit in which a value reads best. `unit` is that of its row, such as `1/min`."""
    value = abs(value)
    if dimension == "share":
        return DisplayUnit(100, "%")
    if unit is None or dimension == "count":
        return DisplayUnit(1, "")
    if dimension == "time":
        seconds = value * SECONDS[unit] * (1 + 1e-9)
        name = next(name for name, least in _TIME_STEPS if seconds >= least) if value else unit
        return DisplayUnit(SECONDS[unit] / SECONDS[name], f" {_TIME_NAMES.get(name, name)}")
    if dimension == "rate":
        unit = unit.removeprefix("1/")
        longer = [name for name in _RATE_UNITS if SECONDS[name] >= SECONDS[unit]]
        name = next((n for n in longer if value * SECONDS[n] / SECONDS[unit] >= 0.9995), longer[0])
        return DisplayUnit(SECONDS[name] / SECONDS[unit], f"/{name}")
    prefixes = _DATA_PREFIXES if unit in ("bit", "B") else ()
    prefix, size = next((pair for pair in prefixes if value >= pair[1]), ("", 1.0))
    return DisplayUnit(1 / size, f" {prefix}{unit}")


def format_number(value: float, significant: int = 3) -> str:
    """A number with so many significant digits, and more only before the decimal point."""
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{significant - 1}e}"
    return f"{value:,.{_decimals(value, significant)}f}"


def format_quantity(
    value: float, dimension: Dimension, unit: str | None, significant: int = 3
) -> str:
    """A value with the unit in which it reads best, such as `1.78 min` or `66.7%`."""
    if math.isinf(value):
        return UNBOUNDED
    factor, suffix = display_unit(value, dimension, unit)
    if dimension == "share" and 0.999 < value < 1 - 1e-12:  # nearly all must not read as all
        if value > 1 - 1e-6:
            return "> 99.9999%"
        significant = max(significant, math.ceil(-math.log10(1 - value)))
    return format_number(value * factor, significant) + suffix


def format_limit(value: float, dimension: Dimension, unit: str | None) -> str:
    """A number that the user gave, such as a standard's bound, without trailing zeros."""
    factor, suffix = display_unit(value, dimension, unit)
    return f"{float(f'{value * factor:.6g}'):,.12g}{suffix}"


def format_row(row: Row) -> str:
    """A row's value, marked if it is approximate (≈) or simulated (± half-width)."""
    mark = "≈ " if row.quality == "approximate" else ""
    if row.value is None:
        return mark + UNBOUNDED if row.unbounded else NO_VALUE
    dimension = dimension_of(row.measure)
    if row.low and row.high is None:
        return f"> {format_quantity(row.low, dimension, row.unit, 2)}"
    if row.low is None or row.high is None:
        return ("≈ " if row.quality == "simulated" else mark) + format_quantity(
            row.value, dimension, row.unit
        )
    if row.low == 0 and row.high > 2 * row.value:  # a half-width would reach below 0
        return f"< {format_quantity(row.high, dimension, row.unit, 2)}"
    half_width = max(row.high - row.value, row.value - row.low)
    factor, suffix = display_unit(row.value, dimension, row.unit)
    return _with_half_width(row.value * factor, half_width * factor) + suffix


def _with_half_width(value: float, half_width: float) -> str:
    if half_width <= 1e-9 * abs(value):
        return f"{format_number(value)} ± 0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{format_number(value)} ± {half_width:.0e}"
    decimals = min(max(_decimals(value, 3), _decimals(half_width, 1)), _decimals(value, 4))
    if half_width > 0.1 * abs(value):
        decimals = _decimals(half_width, 2)
    shown = math.ceil(half_width * 10**decimals - 1e-6) / 10**decimals  # never rounded down
    return f"{value:,.{decimals}f} ± {max(shown, 10**-decimals):,.{decimals}f}"


def _decimals(value: float, significant: int) -> int:
    rounded = float(f"{abs(value):.{significant - 1}e}")
    return max(significant - 1 - math.floor(math.log10(rounded)), 0)
