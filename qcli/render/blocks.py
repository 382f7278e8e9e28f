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

    def is_text(self, column: int) -> bool:
        """Whether a column holds text, which is aligned left and may wrap."""
        return column < self.labels or column in self.prose


Block = Heading | Paragraph | Notes | Verbatim | TableBlock


def text_of(cell: Cell) -> str:
    """The text of a cell, without its style."""
    return cell if isinstance(cell, str) else cell.text


def title_of(*parts: str | None) -> str:
    """A title that joins the parts that are not empty."""
    return " · ".join(filter(None, parts))


def hidden_note(count: int, what: str) -> Iterator[Notes]:
    """A note on how many lines a table leaves out, or no block if there are none."""
    if count:
        yield Notes([f"{count:,} more {what}: --all shows them."])


def heading_blocks(*parts: str | None) -> Iterator[Heading]:
    """A heading that joins the parts that are not empty, or no block if they all are."""
    if any(parts):
        yield Heading(title_of(*parts))
