"""Text whose cells are set apart by spaces."""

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
_WIDEST = 2_000  # characters in a line of fixed columns


def split_words(line: str) -> list[str]:
    """Cells at every run of spaces, except those inside quotes or a date and time."""
    return [in_quotes or bare for in_quotes, bare in _WORD.findall(line)]


def splitter(lines: Iterator[str]) -> Callable[[str], list[str]]:
    """How to split the lines under this header: in fixed columns if they have any."""
    header = next(lines).rstrip()
    sample = [line.rstrip() for line in islice(lines, 20_000) if re.search(r"\d", line)]
    expected = len(split_words(header))
    counts = [len(split_words(line)) for line in sample[:500]]
    edges = _edges(header, sample)
    if len(edges) < 2 or (len(edges) != expected and counts.count(expected) > 0.9 * len(counts)):
        return split_words
    cuts = list(zip([0, *edges[1:]], [*edges[1:], None], strict=True))
    return lambda line: [line[start:end].strip() for start, end in cuts]


def _edges(header: str, sample: list[str]) -> list[int]:
    """Where each column starts: after a gutter that is blank in nearly every line."""
    width = max(map(len, [header, *sample]))
    if width > _WIDEST or not sample:
        return []
    text = "".join(line.ljust(width) for line in sample).encode("ascii", "replace")
    inked = np.count_nonzero(np.frombuffer(text, np.uint8).reshape(-1, width) != ord(" "), axis=0)
    # A line or two, such as a total, may run across the gutters.
    in_data = inked > (2 if len(sample) > 50 else 0)
    used = "".join(
        "x" if filled or letter != " " else " "
        for filled, letter in zip(in_data, header.ljust(width), strict=True)
    )
    edges: list[int] = []
    pieces = [match.span() for match in re.finditer("x+", used)]
    titled = [bool(header[start:end].strip()) for start, end in pieces]
    joins_next = False
    for index, (start, end) in enumerate(pieces):
        before = start - pieces[index - 1][1] if index else width
        after = pieces[index + 1][0] - end if index + 1 < len(pieces) else width
        if joins_next:
            joins_next = not titled[index]
        elif not titled[index] and after == 1 < before:  # the date of a right-aligned timestamp
            edges.append(start)
            joins_next = True
        elif before > 1 or (titled[index] and in_data[start:end].any()):
            edges.append(start)
    return edges
