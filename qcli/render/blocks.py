"""The layout blocks that a page is made of, for both the terminal and Markdown.

All text in them is plain: a name such as `[red]` or `a|b` is shown as it is.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

TextStyle = Literal["plain", "good", "bad", "uncertain", "quiet"]


class StyledText(NamedTuple):
    """Text that is coloured on a terminal."""

    text: str
    style: TextStyle


Cell = str | StyledText


class Heading(NamedTuple):
    """The title of a page or of a part of it."""

    text: str


class Paragraph(NamedTuple):
    """Text that is wrapped to the width of the screen."""

    text: str
    style: TextStyle = "plain"


class Notes(NamedTuple):
    """Short remarks, one to a line."""

    lines: Sequence[str]
    style: TextStyle = "quiet"


class Verbatim(NamedTuple):
    """Lines that are never wrapped, such as flags to paste."""

    text: str


class TableBlock(NamedTuple):
    """A table. Its first `labels` columns name each row, and are repeated if it must be split."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1
    prose: Sequence[int] = ()  # other columns of text, which are aligned left and may wrap
    empty: str = ""  # in a split table, a row that holds only this text or blanks is left out


Block = Heading | Paragraph | Notes | Verbatim | TableBlock


def text_of(cell: Cell) -> str:
    """The text of a cell, without its style."""
    return cell if isinstance(cell, str) else cell.text


def abbreviated_list(names: Sequence[str], most: int = 6) -> str:
    """The first few names, separated by commas, and a count of the others."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def heading_blocks(*parts: str | None) -> Iterator[Heading]:
    """A heading that joins the parts that are not empty, or no block if they all are."""
    if any(parts):
        yield Heading(" · ".join(part for part in parts if part))
