"""Columns of names: classes, priorities, servers and outcomes, and the filters on any column."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Ints
from qcli.tables.formats.table import Column, cell_blocks

_LONGEST = 80
_JOINER = "\u200d"  # within an emoji
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_WHOLE = re.compile(r"(\d+)[.,]0+")
_PADDED_CLOCK = re.compile(r"^0(?=\d:\d\d)")


class Labels(NamedTuple):
    names: list[str]  # the commonest spelling of each
    keys: list[str]
    codes: Ints

    def among(self, values: Iterable[str]) -> Bools:
        return self.keyed({key_of(value) for value in values})

    def keyed(self, keys: Collection[str]) -> Bools:
        return np.array([key in keys for key in self.keys], dtype=bool)[self.codes]

    def of_rows(self, rows: Bools | Ints) -> "Labels":
        """Without the names that these rows do not have."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        kept = np.flatnonzero(used)
        return Labels(
            [self.names[code] for code in kept],
            [self.keys[code] for code in kept],
            (np.cumsum(used) - 1)[codes],
        )


def tidy(cell: str) -> str:
    """A cell as a name. Tidying a name again changes nothing, so a flag can give it back."""
    text = _COLOUR.sub("", cell[: 4 * _LONGEST])
    if not text.isprintable():
        text = "".join(c for c in text if c.isprintable() or c.isspace() or c == _JOINER)
    text = unicodedata.normalize("NFC", " ".join(text.split()))[:_LONGEST].rstrip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def key_of(cell: str) -> str:
    """Equal for spellings that differ only in case, spacing, width or a final full stop."""
    key = unicodedata.normalize("NFKC", tidy(cell)).casefold()
    return _PADDED_CLOCK.sub("", key.removesuffix(".") or key)


def read_labels(column: Column) -> Labels:
    cells, codes = column.distinct()
    counts = np.bincount(codes).tolist()
    index: dict[str, int] = {}
    names: list[str] = []
    merged = np.zeros(len(cells), np.int64)
    for code in sorted(range(len(cells)), key=lambda code: (-counts[code], cells[code])):
        merged[code] = index.setdefault(key_of(cells[code]), len(index))
        if len(names) < len(index):
            names.append(tidy(cells[code]))
    return Labels(names, list(index), merged[codes])


def cells_among(column: Column, values: Collection[str]) -> Bools:
    """As `Labels.among`, but quick on a column of times, in which nearly every cell differs."""
    spellings = {
        spelling
        for value in map(str.strip, values)
        for spelling in (value, value.lower(), value.upper(), _PADDED_CLOCK.sub("", value))
    }
    spellings |= {f"0{value}" for value in spellings if re.match(r"\d:\d\d", value)}
    cells = chain.from_iterable(cell_blocks(column.text))
    return np.fromiter(map(spellings.__contains__, map(str.strip, cells)), bool)
