"""Parsing a million cells at the cost of a few.

A cell's *shape* is its text with every digit turned into 9. A column has few shapes. Each is
matched once, which tells what every digit is worth; all the cells of that shape then take one
matrix product.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.formats.table import Column, factorize

LONGEST = 80  # no longer cell is a number or a time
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
_BLOCK = 4_000  # cells, so that a block stays in the cache
_FOREIGN = {"−": "-", "–": "-", "—": "-", "’": "'", "μ": "u", "年": "-", "月": "-", "日": " "}


class Shaped(NamedTuple):
    shapes: list[str]  # in lower case
    codes: Ints  # the shape of each row
    characters: np.ndarray[tuple[int], np.dtype[np.uint8]]
    starts: Ints

    def blank(self) -> Bools:
        return np.array([shape.strip() in BLANKS for shape in self.shapes])[self.codes]

    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.shapes))

    def groups(self) -> Iterator[tuple[str, Ints]]:
        """Each shape that could be a number or a time, and its rows."""
        narrow = self.codes.astype(np.min_scalar_type(len(self.shapes)))  # allows a radix sort
        order, counts = np.argsort(narrow, kind="stable"), self.counts()
        for shape, count, end in zip(self.shapes, counts, np.cumsum(counts), strict=True):
            if "9" in shape and len(shape) <= LONGEST:
                yield shape, order[end - count : end]

    def evaluated(self, rows: Ints, forms: list[Floats]) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of rows, and for each form the sum of each cell's digits times their weights."""
        weights = np.array(forms)
        windows = np.lib.stride_tricks.sliding_window_view(self.characters, weights.shape[1])
        for first in range(0, len(rows), _BLOCK):
            block = rows[first : first + _BLOCK]
            yield block, weights @ (windows[self.starts[block]] & 15).astype(float).T

    def evaluate(self, rows: Ints, forms: list[Floats]) -> Floats:
        return np.concatenate([values for _, values in self.evaluated(rows, forms)], axis=1)


def shaped(column: Column) -> Shaped:
    text = column.text if column.text.isascii() else _plain(column.text)
    characters = np.frombuffer(text.encode(), np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(characters == 0)[:-1] + 1])
    shapes, codes = factorize(text, _TO_NINES)
    return Shaped([shape.lower() for shape in shapes], codes, characters, starts)


def _plain(text: str) -> str:
    """ASCII: full-width digits and odd spaces become the usual ones, and accents go."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", text))
    for foreign, plain in _FOREIGN.items():
        text = text.replace(foreign, plain)
    return text.encode("ascii", "replace").decode()


def place_values(shape: str, spans: Iterable[tuple[tuple[int, int], float]]) -> Floats:
    """The weights that read the digits in each span as a whole number, times the span's factor."""
    weights = np.zeros(len(shape))
    for (start, end), factor in spans:
        digits = [index for index in range(max(start, 0), end) if shape[index] == "9"]
        weights[digits] = factor * 10.0 ** np.arange(len(digits) - 1, -1, -1)
    return weights


def decimals(span: tuple[int, int], factor: float = 1.0) -> tuple[tuple[int, int], float]:
    """The span and factor of the digits after a decimal mark."""
    return span, factor * 10.0 ** (span[0] - span[1])
