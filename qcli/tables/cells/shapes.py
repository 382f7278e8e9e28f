"""Fast parsing of large columns, by grouping cells that have the same shape.

The *shape* of a cell is its text with every digit replaced by 9, so `12:05` has the shape `99:99`.
A column has few distinct shapes. Each is matched against a regular expression once, which gives the
place value of every digit, and all cells of that shape are then evaluated by one matrix product.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.formats.table import TextColumn, factorize

MAX_CELL_LENGTH = 80  # a longer cell is never a number or a time
BLANKS = frozenset(
    {
        "",
        "-",
        "--",
        "?",
        ".",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "nat",
        "null",
        "none",
        "nil",
        "\\n",
        "<na>",
    }
)
_TO_NINES = str.maketrans("012345678", "999999999")
_BLOCK_CELLS = 4_000  # small enough for a block to stay in the CPU cache
_ASCII_EQUIVALENTS = {
    "−": "-",
    "–": "-",
    "—": "-",
    "’": "'",
    "μ": "u",
    "年": "-",
    "月": "-",
    "日": " ",
}


class ShapedColumn(NamedTuple):
    """A column whose cells are grouped by shape."""

    shapes: list[str]  # in lower case
    codes: Ints  # the shape of each row
    characters: np.ndarray[tuple[int], np.dtype[np.uint8]]  # the whole column, in ASCII
    starts: Ints  # where each cell starts in `characters`

    def blank(self) -> Bools:
        """Mark the cells that are empty or hold a placeholder such as `n/a`."""
        return np.array([shape.strip() in BLANKS for shape in self.shapes])[self.codes]

    def counts(self) -> Ints:
        """Return the number of cells of each shape."""
        return np.bincount(self.codes, minlength=len(self.shapes))

    def groups(self) -> Iterator[tuple[str, Ints]]:
        """Yield each shape that could be a number or a time, with its rows."""
        narrow = self.codes.astype(np.min_scalar_type(len(self.shapes)))  # allows a radix sort
        order, counts = np.argsort(narrow, kind="stable"), self.counts()
        for shape, count, end in zip(self.shapes, counts, np.cumsum(counts), strict=True):
            if "9" in shape and len(shape) <= MAX_CELL_LENGTH:
                yield shape, order[end - count : end]

    def evaluate_blocks(
        self, rows: Ints, weight_vectors: list[Floats]
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield `evaluate` for one block of rows at a time, with the rows of the block."""
        weights = np.array(weight_vectors)
        windows = np.lib.stride_tricks.sliding_window_view(self.characters, weights.shape[1])
        for first in range(0, len(rows), _BLOCK_CELLS):
            block = rows[first : first + _BLOCK_CELLS]
            yield block, weights @ (windows[self.starts[block]] & 15).astype(float).T

    def evaluate(self, rows: Ints, weight_vectors: list[Floats]) -> Floats:
        """Return the weighted sum of each cell's digits, with a row for each vector of weights.

        The cells in `rows` must all have the same shape.
        """
        return np.concatenate(
            [values for _, values in self.evaluate_blocks(rows, weight_vectors)], axis=1
        )


def group_by_shape(column: TextColumn) -> ShapedColumn:
    """Group the cells of a column by shape."""
    text = column.text if column.text.isascii() else _to_ascii(column.text)
    characters = np.frombuffer(text.encode(), np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(characters == 0)[:-1] + 1])
    shapes, codes = factorize(text, _TO_NINES)
    return ShapedColumn([shape.lower() for shape in shapes], codes, characters, starts)


def _to_ascii(text: str) -> str:
    """Convert text to ASCII: normalize full-width digits and unusual spaces, and remove accents."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", text))
    for original, replacement in _ASCII_EQUIVALENTS.items():
        text = text.replace(original, replacement)
    return text.encode("ascii", "replace").decode()


def place_values(shape: str, spans: Iterable[tuple[tuple[int, int], float]]) -> Floats:
    """Return the digit weights that read each span as an integer, multiplied by its factor."""
    weights = np.zeros(len(shape))
    for (start, end), factor in spans:
        digits = [index for index in range(max(start, 0), end) if shape[index] == "9"]
        weights[digits] = factor * 10.0 ** np.arange(len(digits) - 1, -1, -1)
    return weights


def decimals(span: tuple[int, int], factor: float = 1.0) -> tuple[tuple[int, int], float]:
    """Return the entry for `place_values` that reads a span as the digits after a decimal mark."""
    return span, factor * 10.0 ** (span[0] - span[1])
