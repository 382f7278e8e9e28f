"""Parsing dates that are written as one number: spreadsheet serial dates, and 20260302."""

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.tables.arrays import drop_nan
from qcli.tables.cells.timestamps import epoch_days, full_year
from qcli.tables.reading_report import ReadingReport
from qcli.tables.time_units import DAY, HOUR

_SERIAL_RANGE = (32_874, 55_153)  # 1990 to 2050, as spreadsheet serial dates
_SERIAL_OF_1970 = 25_569


def are_serial_dates(values: Floats, median: float, role: str) -> bool:
    """Guess whether numbers are spreadsheet serial dates rather than elapsed time (a heuristic)."""
    if not _SERIAL_RANGE[0] < median < _SERIAL_RANGE[1]:
        return False
    if role != "arrival":
        return True
    # Elapsed seconds in this range would have few decimals, or a much wider range.
    many_decimals = np.abs(values * 1000 - np.rint(values * 1000)) > 1e-3
    return bool(np.ptp(values) < 2_000 and many_decimals.mean() > 0.5)


def serial_seconds(days: Floats) -> Floats:
    """Convert spreadsheet serial dates to seconds since 1970."""
    seconds = (days - _SERIAL_OF_1970) * DAY
    # Five decimals of a day are within 0.44 s of the whole second that they stand for.
    whole_seconds = np.nanmax(np.abs(seconds - np.rint(seconds)), initial=0.0) < 0.44
    return np.asarray(np.round(seconds, 0 if whole_seconds else 3))


def packed_dates(
    values: Floats, median: float, role: str, day_first: bool | None, report: ReadingReport
) -> Floats | None:
    """Convert dates written in digits alone to seconds since 1970; None if they are not such dates.

    20260302081500 is accepted in any column, and 20260302 or 260302 in a date column.
    """
    with_clock = 1.9e13 < median < 2.2e13
    if not with_clock and not (role == "date" and 6e4 < median < 3.2e7):
        return None
    digits = np.where((values > 0) & (values < 1e14), values, 0).astype(np.int64)
    date, clock = np.divmod(digits, 10**6 if with_clock else 1)
    seconds = clock // 10_000 * HOUR + clock // 100 % 100 * 60 + clock % 100
    year_modulus = 100 if median < 1e6 else 10_000  # a year of two digits or of four
    days = epoch_days(full_year(date // 10_000), date // 100 % 100, date % 100)
    if day_first is not None and (year_modulus == 100 or np.isnan(days).mean() > 0.5):
        first, second = date // year_modulus // 100, date // year_modulus % 100
        month, day = (second, first) if day_first else (first, second)
        days = epoch_days(full_year(date % year_modulus), month, day)
    elif (
        np.isnan(days).mean() > 0.5
        or np.ptp(drop_nan(days)) > 30 * len(np.unique(drop_nan(days))) + 300
    ):
        raise report.error(
            f"dates such as {median:06.0f} are not valid with the year first. "
            "Add --day-first or --month-first"
        )
    return np.asarray(days * DAY + seconds)
