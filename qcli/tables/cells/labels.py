"""Parsing categorical columns, such as class or outcome, and matching cells against values."""

import re
import unicodedata
from collections.abc import Collection
from itertools import chain
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Ints
from qcli.tables.formats.table import TextColumn, cell_blocks, factorize

_MAX_LABEL_LENGTH = 80
_ZERO_WIDTH_JOINER = "\u200d"  # unprintable, but part of some emoji
_ANSI_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_INTEGER_WITH_ZEROS = re.compile(r"(\d+)[.,]0+")
_PADDED_CLOCK = re.compile(r"^0(?=\d:\d\d)")


class LabelColumn(NamedTuple):
    """A categorical column: its distinct labels, and the label of each row."""

    names: list[str]  # the most common spelling of each label
    keys: list[str]  # the `label_key` of each label
    codes: Ints  # for each row, an index into `names` and `keys`

    def has_key(self, keys: Collection[str]) -> Bools:
        """Mark the rows whose label has one of these keys."""
        return np.array([key in keys for key in self.keys], dtype=bool)[self.codes]

    def select(self, rows: Bools | Ints) -> "LabelColumn":
        """Select these rows, and drop the labels that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        kept = np.flatnonzero(used)
        return LabelColumn(
            [self.names[code] for code in kept],
            [self.keys[code] for code in kept],
            (np.cumsum(used) - 1)[codes],
        )


def clean_label(cell: str) -> str:
    """Return a cell as a printable label of limited length.

    Cleaning a label again changes nothing, so a label in a message can be passed back in a flag.
    """
    text = _ANSI_COLOUR.sub("", cell[: 4 * _MAX_LABEL_LENGTH])
    if not text.isprintable():
        text = "".join(c for c in text if c.isprintable() or c.isspace() or c == _ZERO_WIDTH_JOINER)
    text = unicodedata.normalize("NFC", " ".join(text.split()))[:_MAX_LABEL_LENGTH].rstrip()
    integer = _INTEGER_WITH_ZEROS.fullmatch(text)
    return integer[1] if integer else text


def label_key(cell: str) -> str:
    """Return a key that ignores case, spacing, character width and a final full stop."""
    key = unicodedata.normalize("NFKC", clean_label(cell)).casefold()
    return _PADDED_CLOCK.sub("", key.removesuffix(".") or key)


def read_labels(column: TextColumn) -> LabelColumn:
    """Parse a categorical column, merging the spellings of each label. The most common is first."""
    cells, codes = factorize(column.text)
    counts = np.bincount(codes).tolist()
    index: dict[str, int] = {}
    names: list[str] = []
    merged = np.zeros(len(cells), np.int64)
    for code in sorted(range(len(cells)), key=lambda code: (-counts[code], cells[code])):
        merged[code] = index.setdefault(label_key(cells[code]), len(index))
        if len(names) < len(index):
            names.append(clean_label(cells[code]))
    return LabelColumn(names, list(index), merged[codes])


def cells_matching(column: TextColumn, values: Collection[str]) -> Bools:
    """Mark the cells that equal one of the values.

    This allows fewer spellings than `label_key`, but is fast on a column of times, where
    nearly every cell is different.
    """
    spellings = {
        spelling
        for value in map(str.strip, values)
        for spelling in (value, value.lower(), value.upper(), _PADDED_CLOCK.sub("", value))
    }
    spellings |= {f"0{value}" for value in spellings if re.match(r"\d:\d\d", value)}
    cells = chain.from_iterable(cell_blocks(column.text))
    return np.fromiter(map(spellings.__contains__, map(str.strip, cells)), bool)
