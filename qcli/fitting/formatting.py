"""Formatting numbers and times for a fitted model file and for the messages about it."""

import numpy as np

from qcli.tables.time_units import DAY, HOUR, MINUTE, WEEK
from qcli.text.wording import counted


def format_number(value: float, digits: int = 5) -> str:
    """Format with this many significant digits, using an exponent only for extreme values."""
    if value and not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    # The first rounding keeps the last bits of a float from deciding a tie.
    return np.format_float_positional(
        float(f"{value:.11g}"), precision=digits, fractional=False, trim="-"
    )


def format_duration(seconds: float) -> str:
    """Format a time with three significant digits, in a suitable unit."""
    for unit, size, minimum in (("days", DAY, 3), ("h", HOUR, 2), ("min", MINUTE, 2), ("s", 1, 1)):
        if seconds >= minimum * size:
            return f"{format_number(seconds / size, 3)} {unit}"
    return f"{format_number(seconds * 1000, 3)} ms" if seconds else "0 s"


def format_period(seconds: float) -> str:
    """Format a step or a period exactly, in the largest unit that divides it."""
    if seconds == DAY:
        return "24 h"
    for unit, size in (("week", WEEK), ("day", DAY), ("h", HOUR), ("min", MINUTE)):
        if seconds >= size and seconds % size == 0:
            count = round(seconds / size)
            return counted(count, unit) if size >= DAY else f"{count} {unit}"
    return f"{format_number(seconds, 10)} s"
