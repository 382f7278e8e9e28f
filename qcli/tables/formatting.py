"""Numbers as they stand in a written model and in the remarks on it."""

import numpy as np

from qcli.tables.arrays import DAY, HOUR, MINUTE, WEEK


def number(value: float, digits: int = 5) -> str:
    """So many significant digits, with no exponent where a person would write none."""
    if value and not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    # The first rounding keeps the last bits of a float from deciding a tie.
    return np.format_float_positional(
        float(f"{value:.11g}"), precision=digits, fractional=False, trim="-"
    )


def duration(seconds: float) -> str:
    """Three digits, in a unit that suits."""
    for unit, size, least in (("days", DAY, 3), ("h", HOUR, 2), ("min", MINUTE, 2), ("s", 1, 1)):
        if seconds >= least * size:
            return f"{number(seconds / size, 3)} {unit}"
    return f"{number(seconds * 1000, 3)} ms" if seconds else "0 s"


def round_span(seconds: float) -> str:
    """A step or a period, in full, in the largest unit that divides it."""
    if seconds == DAY:
        return "24 h"
    for unit, size in (("week", WEEK), ("day", DAY), ("h", HOUR), ("min", MINUTE)):
        if seconds >= size and seconds % size == 0:
            count = round(seconds / size)
            return counted(count, unit) if size >= DAY else f"{count} {unit}"
    return f"{number(seconds, 10)} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith(('s', 'ch')) else 's'}"
