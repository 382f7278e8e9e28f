"""Filtering the rows of a log with `--where` and `--drop`."""

from collections.abc import Mapping

import numpy as np

from qcli.numerics.arrays import Bools, Ints
from qcli.tables.cells.labels import label_key, read_labels
from qcli.tables.formats.table import TextColumn
from qcli.tables.options import ReadingOptions, RowCondition
from qcli.tables.reading_report import ReadingReport
from qcli.text import shell
from qcli.text.wording import choices, quoted


def apply_filters(
    columns: Mapping[str, TextColumn], lines: Ints, options: ReadingOptions, report: ReadingReport
) -> Bools:
    """Mark the rows that the filters keep, and report the others as skipped.

    Several `--where NAME=VALUE` on one column match any of the values; all other conditions must
    hold together.
    """
    labels = {column: read_labels(column) for column in set(columns.values())}

    def holds(flag: str, condition: RowCondition) -> Bools:
        cells, key = labels[columns[condition.column]], label_key(condition.value)
        if key not in cells.keys:
            report.warnings.append(
                f"{flag}: no row has {quoted(condition.value)} in {quoted(condition.column)}. "
                f"{choices(condition.value, cells.names)}"
            )
        return np.asarray(cells.has_key([key]) == condition.equal)

    groups: dict[object, list[RowCondition]] = {}
    for condition in options.where:
        groups.setdefault(columns[condition.column] if condition.equal else condition, []).append(
            condition
        )
    removed_by_flag = {
        " ".join(shell.flag("--where", condition) for condition in group): ~np.any(
            [holds("--where", condition) for condition in group], 0
        )
        for group in groups.values()
    }
    for conjunction in options.drop:
        flag = shell.flag("--drop", ",".join(map(str, conjunction)))
        removed_by_flag[flag] = np.all([holds("--drop", condition) for condition in conjunction], 0)
    keep = np.ones(len(lines), bool)
    for flag, rows in removed_by_flag.items():
        report.skip(flag, lines[keep & rows], invalid=False)
        keep &= ~rows
        if not keep.any():
            raise report.error(". ".join([f"{flag} leaves no rows", *report.warnings[-1:]]))
    return keep
