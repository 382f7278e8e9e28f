"""Dates that are written as one number."""

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.tables.arrays import DAY, HOUR, known
from qcli.tables.cells.timestamps import epoch_days, full_year
from qcli.tables.reading_report import Ledger

_SERIAL_RANGE = (32_874, 55_153)  # 1990 to 2050, in a spreadsheet's days
_SERIAL_OF_1970 = 25_569


def are_serial_dates(usable: Floats, typical: float, role: str) -> bool:
    if not _SERIAL_RANGE[0] < typical < _SERIAL_RANGE[1]:
        return False
    if role != "arrival":
        return True
    # Seconds in this range have few decimals, or spread over far more than some years of days.
    fine = np.abs(usable * 1000 - np.rint(usable * 1000)) > 1e-3
    return bool(np.ptp(usable) < 2_000 and fine.mean() > 0.5)


def serial_seconds(days: Floats) -> Floats:
    seconds = (days - _SERIAL_OF_1970) * DAY
    # Five decimals of a day are within 0.44 s of the whole second that they stand for.
    whole = np.nanmax(np.abs(seconds - np.rint(seconds)), initial=0.0) < 0.44
    return np.asarray(np.round(seconds, 0 if whole else 3))


def packed_dates(
    values: Floats, typical: float, role: str, day_first: bool | None, ledger: Ledger
) -> Floats | None:
    """20260302 or 260302 in a date column, and 20260302081500 in any."""
    with_clock = 1.9e13 < typical < 2.2e13
    if not with_clock and not (role == "date" and 6e4 < typical < 3.2e7):
        return None
    digits = np.where((values > 0) & (values < 1e14), values, 0).astype(np.int64)
    date, clock = np.divmod(digits, 10**6 if with_clock else 1)
    seconds = clock // 10_000 * HOUR + clock // 100 % 100 * 60 + clock % 100
    size = 100 if typical < 1e6 else 10_000  # of the year
    days = epoch_days(full_year(date // 10_000), date // 100 % 100, date % 100)
    if day_first is not None and (size == 100 or np.isnan(days).mean() > 0.5):
        first, second = date // size // 100, date // size % 100
        month, day = (second, first) if day_first else (first, second)
        days = epoch_days(full_year(date % size), month, day)
    elif (
        np.isnan(days).mean() > 0.5 or np.ptp(known(days)) > 30 * len(np.unique(known(days))) + 300
    ):
        raise ledger.refusal(
            f"dates such as {typical:06.0f} make no sense with the year first. "
            "Add --day-first or --month-first"
        )
    return np.asarray(days * DAY + seconds)
