"""What a page of output is made of. The terminal and Markdown both draw from these blocks.

All text in them is plain: a name such as `[red]` or `a|b` is shown as it is.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

TextStyle = Literal["plain", "good", "bad", "doubt", "quiet"]


class StyledText(NamedTuple):
    """Text that is coloured on a terminal."""

    text: str
    tone: TextStyle


Cell = str | StyledText


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    tone: TextStyle = "plain"


class Notes(NamedTuple):
    """Short remarks, one to a line."""

    lines: Sequence[str]
    tone: TextStyle = "quiet"


class Verbatim(NamedTuple):
    """Lines that are never wrapped, such as flags to paste."""

    text: str


class TableBlock(NamedTuple):
    """The first `labels` columns name the row; they are repeated if the table must be split."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1
    prose: Sequence[int] = ()  # other columns of words, which are set left and may wrap
    empty: str = ""  # where a split leaves a later row only this, or blanks, the row is left out


Block = Heading | Paragraph | Notes | Verbatim | TableBlock


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell.text


def abbreviated_list(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def heading_blocks(*parts: str | None) -> Iterator[Heading]:
    if any(parts):
        yield Heading(" · ".join(part for part in parts if part))
