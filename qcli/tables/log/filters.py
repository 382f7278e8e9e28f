"""`--where` and `--drop`."""

from collections.abc import Mapping

import numpy as np

from qcli.numerics.arrays import Bools, Ints
from qcli.tables.cells.labels import key_of, read_labels
from qcli.tables.formats.table import Column
from qcli.tables.options import Condition, Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell
from qcli.text.wording import choices, quoted


def selected(columns: Mapping[str, Column], lines: Ints, options: Options, ledger: Ledger) -> Bools:
    """The rows that the filters keep. Several `--where NAME=` on one column mean any of them."""
    labels = {column: read_labels(column) for column in set(columns.values())}

    def holds(flag: str, condition: Condition) -> Bools:
        cells = labels[columns[condition.column]]
        if key_of(condition.value) not in cells.keys:
            ledger.warnings.append(
                f"{flag}: no row has {quoted(condition.value)} in {quoted(condition.column)}. "
                f"{choices(condition.value, cells.names)}"
            )
        return np.asarray(cells.among([condition.value]) == condition.equal)

    groups: dict[object, list[Condition]] = {}
    for condition in options.where:
        groups.setdefault(columns[condition.column] if condition.equal else condition, []).append(
            condition
        )
    unwanted = {
        " ".join(shell.flag("--where", condition) for condition in group): ~np.any(
            [holds("--where", condition) for condition in group], 0
        )
        for group in groups.values()
    }
    for together in options.drop:
        flag = shell.flag("--drop", ",".join(map(str, together)))
        unwanted[flag] = np.all([holds("--drop", condition) for condition in together], 0)
    keep = np.ones(len(lines), bool)
    for flag, rows in unwanted.items():
        ledger.skip(flag, lines[keep & rows], fault=False)
        keep &= ~rows
        if not keep.any():
            raise ledger.refusal(". ".join([f"{flag} leaves no rows", *ledger.warnings[-1:]]))
    return keep
