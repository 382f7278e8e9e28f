"""Reading a column of waits or service times, and deciding its unit."""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats
from qcli.tables import column_names, limits
from qcli.tables.cells.amounts import read_amounts
from qcli.tables.cells.shapes import group_by_shape
from qcli.tables.formats.table import TextColumn
from qcli.tables.log.event_times import ReadingContext
from qcli.text.quantities import SECONDS


class DurationColumn(NamedTuple):
    """A column of durations, and how it was read."""

    seconds: Floats  # NaN if blank or unreadable
    unreadable: Bools
    description: str  # for the report
    unit: str | None  # of its plain numbers, if it has any
    assumed: bool  # the unit is only the default


def read_durations(
    column: TextColumn, context: ReadingContext, from_times: Floats, default_unit: str
) -> DurationColumn:
    """Read a column of durations in seconds.

    The unit of plain numbers comes from the first of these that gives one: the column's name,
    `--duration-unit`, agreement with `from_times` (the same durations computed from the
    timestamps), and `default_unit`.
    """
    cells = group_by_shape(column)
    # A --missing value such as 0:00:00 means "never" as a time, but is a real 0 as a duration.
    values, bare, two_part = read_amounts(cells, comma_is_decimal=context.comma_is_decimal)
    blank = cells.blank() | (context.blank(column, cells) & (values != 0))
    values[blank] = np.nan
    stated_unit = column_names.stated_unit(column.name) or context.options.duration_unit
    bare, two_part = bare & ~blank, two_part & ~blank
    unit = stated_unit or _matching_unit(values[bare], from_times[bare])
    values[bare] *= SECONDS[unit or default_unit]
    hours_first = (stated_unit or _matching_unit(values[two_part], from_times[two_part])) in (
        "min",
        "h",
    )
    if hours_first:
        values[two_part] *= 60
    values[~(np.abs(values) < limits.SECONDS)] = np.nan
    has_bare = bool(np.any(bare & context.keep & (values != 0)))
    description = "duration"
    if has_bare:
        description = f"duration in {unit or default_unit}"
    elif two_part.any():
        description = "duration as h:mm" if hours_first else "duration as mm:ss"
    return DurationColumn(
        values,
        np.isnan(values) & ~blank,
        description,
        (unit or default_unit) if has_bare else None,
        has_bare and not unit,
    )


def _matching_unit(values: Floats, seconds: Floats) -> str | None:
    """Return the unit in which `values` are typically within a factor of 2 of `seconds`, if any."""
    both = (values > 0) & (seconds > 0)
    if not both.any():
        return None
    log_ratio = float(np.median(np.log(seconds[both]) - np.log(values[both])))
    return next(
        (unit for unit, size in SECONDS.items() if abs(log_ratio - np.log(size)) < 0.7), None
    )
