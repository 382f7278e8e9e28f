"""The columns of waits and service times, in seconds."""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats
from qcli.tables import column_names, limits
from qcli.tables.cells.amounts import read_amounts
from qcli.tables.cells.shapes import shaped
from qcli.tables.formats.table import Column
from qcli.tables.log.event_times import Context
from qcli.text.quantities import SECONDS


class Durations(NamedTuple):
    seconds: Floats  # NaN if blank or unreadable
    unreadable: Bools
    described: str
    unit: str | None  # of its plain numbers, if it has any
    assumed: bool  # nothing settled that unit


def read_durations(column: Column, context: Context, from_times: Floats, usual: str) -> Durations:
    """The unit is the header's, the flag's, the one that agrees with the timestamps, or `usual`."""
    cells = shaped(column)
    # What stands for "never" among times, such as 0:00:00, is a true 0 among durations.
    values, bare, two_part = read_amounts(cells, context.comma_is_decimal)
    blank = cells.blank() | (context.blank(column, cells) & (values != 0))
    values[blank] = np.nan
    stated = column_names.unit_in(column.name) or context.options.duration_unit
    bare, two_part = bare & ~blank, two_part & ~blank
    unit = stated or _agreeing(values[bare], from_times[bare])
    values[bare] *= SECONDS[unit or usual]
    hours_first = (stated or _agreeing(values[two_part], from_times[two_part])) in ("min", "h")
    values[two_part] *= 60 if hours_first else 1
    values[~(np.abs(values) < limits.SECONDS)] = np.nan
    has_bare = bool(np.any(bare & context.keep & (values != 0)))
    described = "duration"
    if has_bare:
        described = f"duration in {unit or usual}"
    elif two_part.any():
        described = "duration as h:mm" if hours_first else "duration as mm:ss"
    return Durations(
        values,
        np.isnan(values) & ~blank,
        described,
        (unit or usual) if has_bare else None,
        has_bare and not unit,
    )


def _agreeing(values: Floats, seconds: Floats) -> str | None:
    both = (values > 0) & (seconds > 0)
    if not both.any():
        return None
    factor = float(np.median(np.log(seconds[both]) - np.log(values[both])))
    return next((unit for unit, size in SECONDS.items() if abs(factor - np.log(size)) < 0.7), None)
