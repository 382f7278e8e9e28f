"""Collecting the required columns from the rows of a sheet."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Ints
from qcli.tables import limits
from qcli.tables.formats.records import too_many_rows
from qcli.tables.formats.sheet import RowChunk, Sheet
from qcli.tables.reading_report import ReadingReport

_TOTAL_LABEL = re.compile(
    r"(grand |sub)?totals?|sum|average|mean|summe|gesamt(summe)?|totaal|totale", re.IGNORECASE
)
_BLOCK_CHARACTERS = 1 << 16
_LAST_ROWS = 4  # totals are looked for in this many rows at the end of a chunk


class TextColumn(NamedTuple):
    """A column of text, stored as one string in which NUL ends each cell.

    This takes about a tenth of the memory of a list of strings.
    """

    name: str
    text: str

    def cell(self, row: int | np.integer) -> str:
        """Return the text of one cell. This is slow, and is meant for messages."""
        return self.text.split("\0", int(row) + 1)[row].strip()


class ColumnTable(NamedTuple):
    """The required columns by their position in the header, and the line number of each row."""

    columns: dict[int, TextColumn]
    lines: Ints


def factorize(text: str, translation: dict[int, int] | None = None) -> tuple[list[str], Ints]:
    """Return the distinct cells of a column's text, and the index of each row's cell among them.

    `translation`, a table for `str.translate`, is applied first.
    """
    index: dict[str, int] = defaultdict(count().__next__)
    codes = [
        np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))
        for cells in cell_blocks(text, translation)
    ]
    return list(index), np.concatenate(codes)


def cell_blocks(text: str, translation: dict[int, int] | None = None) -> Iterator[list[str]]:
    """Yield a column's cells in blocks, which is twice as fast as splitting a million at once."""
    start = 0
    while start < len(text):
        end = text.index("\0", min(start + _BLOCK_CHARACTERS, len(text) - 1))
        yield (text[start:end].translate(translation) if translation else text[start:end]).split(
            "\0"
        )
        start = end + 1


def data_chunks(sheet: Sheet, report: ReadingReport) -> Iterator[RowChunk]:
    """Yield the sheet's rows, each as wide as the header, without empty rows and totals."""
    width, seen = len(sheet.header), 0
    for chunk in sheet.chunks:
        rows, lines = chunk.rows, chunk.lines
        seen += len(rows)
        if seen > limits.ROWS:
            raise too_many_rows(report)
        regular = set(map(len, rows)) == {width} and all(map(any, rows))
        if not regular or any(map(_is_total, rows[-_LAST_ROWS:])):
            kept = _fix_row_widths(chunk, width, report, full_rows=sheet.full_rows)
            rows, lines = [rows[index] for index in kept], lines[kept]
        report.rows += len(rows)
        if rows:
            yield RowChunk(rows, lines, chunk.done)


def _is_total(row: list[str]) -> bool:
    label = next((cell for cell in row if cell.strip()), "")
    return _TOTAL_LABEL.fullmatch(label.strip(" :*")) is not None


def _fix_row_widths(
    chunk: RowChunk, width: int, report: ReadingReport, *, full_rows: bool
) -> list[int]:
    """Pad or trim the rows in place, and return the indices of those that are data."""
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
        report.rows += 1
        report.skip(reason, [int(chunk.lines[index])], invalid=not total)
    return kept


def collect_columns(
    header: list[str],
    chunks: Iterator[RowChunk],
    wanted: Collection[int],
    progress: Callable[[float | None], None],
) -> ColumnTable:
    """Read all chunks, and keep the columns at the `wanted` positions."""
    pieces: dict[int, list[str]] = {index: [] for index in wanted}
    lines = []
    for chunk in chunks:
        cells = list(chain.from_iterable(chunk.rows))
        for index, column in pieces.items():
            column.append("\0".join(cells[index :: len(header)]) + "\0")
        lines.append(chunk.lines)
        progress(chunk.done)
    columns = {index: TextColumn(header[index], "".join(pieces.pop(index))) for index in wanted}
    return ColumnTable(columns, np.concatenate(lines))
