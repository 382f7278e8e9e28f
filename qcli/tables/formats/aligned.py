"""Splitting lines whose cells are separated by spaces or aligned in fixed-width columns."""

import re
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

_MONTH = r"[A-Za-z]{3,9}\.?"
_DATE = (
    rf"\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{2,4}},?|\d\d? {_MONTH} \d{{4}},?|{_MONTH} \d\d?, \d{{4}},?"
)
_CLOCK = r"\d\d?:\d\d[\d:.,]*(?: ?[AaPp][Mm]\b)?(?: ?[-+]\d\d:?\d\d\b|Z| UTC\b)?"
_WORD = re.compile(rf'"([^"]*)"|((?:(?:{_DATE}) )?{_CLOCK}(?!\S)|\S+)')
_MAX_LINE_WIDTH = 2_000  # characters, for fixed-width columns


def split_words(line: str) -> list[str]:
    """Split at every run of spaces, except inside quotes or between a date and its time."""
    return [in_quotes or bare for in_quotes, bare in _WORD.findall(line)]


def splitter(lines: Iterator[str]) -> Callable[[str], list[str]]:
    """Return the function that splits these lines, of which the first is the header.

    It splits at fixed positions if the lines have aligned columns, and otherwise at spaces.
    """
    header = next(lines).rstrip()
    sample = [line.rstrip() for line in islice(lines, 20_000) if re.search(r"\d", line)]
    expected = len(split_words(header))
    counts = [len(split_words(line)) for line in sample[:500]]
    starts = _column_starts(header, sample)
    if len(starts) < 2 or (len(starts) != expected and counts.count(expected) > 0.9 * len(counts)):
        return split_words
    cuts = list(zip([0, *starts[1:]], [*starts[1:], None], strict=True))
    return lambda line: [line[start:end].strip() for start, end in cuts]


def _column_starts(header: str, sample: list[str]) -> list[int]:
    """Find where each column starts: after a position that is blank in nearly every line."""
    width = max(map(len, [header, *sample]))
    if width > _MAX_LINE_WIDTH or not sample:
        return []
    text = "".join(line.ljust(width) for line in sample).encode("ascii", "replace")
    non_blank = np.count_nonzero(
        np.frombuffer(text, np.uint8).reshape(-1, width) != ord(" "), axis=0
    )
    # A line or two, such as a total, may run across the spaces between columns.
    in_data = non_blank > (2 if len(sample) > 50 else 0)
    used = "".join(
        "x" if filled or letter != " " else " "
        for filled, letter in zip(in_data, header.ljust(width), strict=True)
    )
    starts: list[int] = []
    pieces = [match.span() for match in re.finditer("x+", used)]
    has_title = [bool(header[start:end].strip()) for start, end in pieces]
    joins_next = False
    for index, (start, end) in enumerate(pieces):
        space_before = start - pieces[index - 1][1] if index else width
        space_after = pieces[index + 1][0] - end if index + 1 < len(pieces) else width
        if joins_next:
            joins_next = not has_title[index]
        elif (
            not has_title[index] and space_after == 1 < space_before
        ):  # the date of a right-aligned timestamp
            starts.append(start)
            joins_next = True
        elif space_before > 1 or (has_title[index] and in_data[start:end].any()):
            starts.append(start)
    return starts
