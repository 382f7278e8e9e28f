"""The columns that are of use, gathered from a sheet's rows."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Ints
from qcli.tables import limits
from qcli.tables.formats.records import too_many_rows
from qcli.tables.formats.sheet import Chunk, Sheet
from qcli.tables.reading_report import Ledger

_TOTAL = re.compile(
    r"(grand |sub)?totals?|sum|average|mean|summe|gesamt(summe)?|totaal|totale", re.IGNORECASE
)
_BLOCK = 1 << 16  # characters
_LAST_ROWS = 4  # where totals are looked for


class Column(NamedTuple):
    """All of a column's cells in one string, each ended by NUL: a tenth of the memory of a list."""

    name: str
    text: str

    def cell(self, row: int | np.integer) -> str:
        return self.text.split("\0", int(row) + 1)[row].strip()

    def distinct(self) -> tuple[list[str], Ints]:
        """The different cells, and which of them each row has."""
        return factorize(self.text)


class Table(NamedTuple):
    columns: dict[int, Column]
    lines: Ints


def factorize(text: str, table: dict[int, int] | None = None) -> tuple[list[str], Ints]:
    """`table` translates the characters first."""
    index: dict[str, int] = defaultdict(count().__next__)
    codes = [
        np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))
        for cells in cell_blocks(text, table)
    ]
    return list(index), np.concatenate(codes)


def cell_blocks(text: str, table: dict[int, int] | None = None) -> Iterator[list[str]]:
    """A few thousand cells at a time: a million strings at once cost twice the time."""
    start = 0
    while start < len(text):
        end = text.index("\0", min(start + _BLOCK, len(text) - 1))
        yield (text[start:end].translate(table) if table else text[start:end]).split("\0")
        start = end + 1


def regular_chunks(sheet: Sheet, ledger: Ledger) -> Iterator[Chunk]:
    """The sheet's rows, each as wide as the header, without empty rows and totals."""
    width, seen = len(sheet.header), 0
    for chunk in sheet.chunks:
        rows, lines = chunk.rows, chunk.lines
        seen += len(rows)
        if seen > limits.ROWS:
            raise too_many_rows(ledger)
        regular = set(map(len, rows)) == {width} and all(map(any, rows))
        if not regular or any(map(_is_total, rows[-_LAST_ROWS:])):
            kept = _mend(chunk, width, sheet.full_rows, ledger)
            rows, lines = [rows[index] for index in kept], lines[kept]
        ledger.rows += len(rows)
        if rows:
            yield Chunk(rows, lines, chunk.done)


def _is_total(row: list[str]) -> bool:
    label = next((cell for cell in row if cell.strip()), "")
    return _TOTAL.fullmatch(label.strip(" :*")) is not None


def _mend(chunk: Chunk, width: int, full_rows: bool, ledger: Ledger) -> list[int]:
    """Pads or trims rows in place, and returns those that are data."""
    kept = []
    for index, row in enumerate(chunk.rows):
        if not "".join(row).strip():
            continue
        total = index >= len(chunk.rows) - _LAST_ROWS and _is_total(row)
        if total:
            reason = "a totals row"
        elif "".join(row[width:]).strip():
            reason = "more cells than the header"
        elif full_rows and len(row) < width:
            reason = "fewer cells than the header"
        else:
            row[width:] = [""] * (width - len(row))
            kept.append(index)
            continue
        ledger.rows += 1
        ledger.skip(reason, [int(chunk.lines[index])], fault=not total)
    return kept


def gather(
    header: list[str],
    chunks: Iterator[Chunk],
    wanted: Collection[int],
    progress: Callable[[float | None], None],
) -> Table:
    pieces: dict[int, list[str]] = {index: [] for index in wanted}
    lines = []
    for chunk in chunks:
        cells = list(chain.from_iterable(chunk.rows))
        for index, column in pieces.items():
            column.append("\0".join(cells[index :: len(header)]) + "\0")
        lines.append(chunk.lines)
        progress(chunk.done)
    columns = {index: Column(header[index], "".join(pieces.pop(index))) for index in wanted}
    return Table(columns, np.concatenate(lines))
