"""Rows of text under a header: what every format is turned into."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Ints
from qcli.tables import column_names, limits
from qcli.tables.reading_report import Ledger

CHUNK_ROWS = 1_000  # few enough to stay in the processor's cache
_VALUE = re.compile(
    r"\s*(?:[-+(]?[\d.,:/ \xa0+-]*\d(?:[.,eETZ:+\d -]|[AaPp][Mm])*\s*$"  # number, date or time
    r"|.{0,30}\d:\d\d)"  # any text with a clock time near its start
)

Rows = list[list[str]]


class Chunk(NamedTuple):
    rows: Rows
    lines: Ints
    done: float | None = None  # the share of the file that has been read


class Sheet(NamedTuple):
    format: str
    header: list[str]
    chunks: Iterator[Chunk]
    comma_is_decimal: bool = False  # a hint, for a number such as 1.234 that nothing else settles
    full_rows: bool = False  # a short row cannot be padded, as any of its cells may be the gap


def is_value(cell: str) -> bool:
    """A number, date or time, as against a name."""
    return len(cell) < 60 and _VALUE.match(cell) is not None


def find_header(rows: Rows, named: frozenset[str]) -> tuple[int | None, float]:
    """The row that is most like a header, and how much so. None if the rows are all data."""
    best: tuple[int | None, float] = (None, 0.0)
    widths = [len(row) for row in rows]
    has_value = [any(map(is_value, row[: limits.COLUMNS])) for row in rows]
    for index, row in enumerate(rows[: limits.HEADER_LINE]):
        cells = [cell for cell in row[: limits.COLUMNS] if cell.strip()]
        labels = [cell for cell in cells if not is_value(cell)]
        if len(labels) <= len(cells) * 2 / 3:
            continue
        hits = sum(
            column_names.key(cell) in named or column_names.is_known(cell) for cell in labels
        )
        if len(labels) < len(cells) and hits < 2:
            continue
        below = [
            w
            for w, valued in zip(widths[index + 1 :], has_value[index + 1 :], strict=True)
            if valued
        ]
        fitting = sum(min(2, len(row)) <= w and len(cells) <= 2 * w for w in below)
        score = (len(labels) + 2 * hits) * (fitting + 0.1) / (len(below) + 0.1)
        # A row that has much data above it is a total, or the heading of something else.
        score /= 1 + sum(has_value[:index]) / 10
        if score > best[1] and (hits or sum(has_value[:index]) <= len(below)):
            best = (index, score)
    return best


def headed(
    kind: str, chunks: Iterator[Chunk], header_at: int | None, ledger: Ledger, **traits: bool
) -> Sheet:
    """The sheet whose header is that row of the first chunk. With none, columns are numbered."""
    first = next(chunks, None)
    filled = [i for i, row in enumerate(first.rows) if "".join(row).strip()] if first else []
    if not first or not filled:
        raise ledger.refusal("is empty. Check that the export worked")
    if header_at is None:
        header = [str(column + 1) for column in range(len(first.rows[filled[0]]))]
        ledger.notes.append("The log has no header, so its columns are called 1, 2 and so on.")
    else:
        header = [" ".join(cell.split()) for cell in first.rows[header_at]]
        if filled[0] < header_at:
            ledger.notes.append(
                f"The header is line {first.lines[header_at]}; the lines above it are not data."
            )
    check_width(header, ledger)
    below = slice(0 if header_at is None else header_at + 1, None)

    def rest() -> Iterator[Chunk]:
        yield Chunk(first.rows[below], first.lines[below], first.done)
        yield from chunks

    return Sheet(kind, header, rest(), **traits)


def check_width(header: Sequence[str], ledger: Ledger) -> None:
    if len(header) > limits.COLUMNS:
        raise ledger.refusal(
            f"has over {limits.COLUMNS:,} columns, which is the limit. Export only those of use"
        )


def line_range(first: int, count: int) -> Ints:
    return np.arange(first, first + count, dtype=np.int64)
