"""The terminal back end for layout blocks."""

import re
from collections.abc import Iterable, Iterator

from rich import box
from rich.cells import cell_len, chop_cells
from rich.console import Console, RenderableType
from rich.table import Table as RichTable
from rich.text import Text

from qcli.errors import printable
from qcli.render.blocks import Block, Cell, Heading, Notes, Paragraph, TableBlock, Verbatim, text_of
from qcli.render.symbols import encodable
from qcli.text.shell import FLAG_PATTERN

_STYLES = {"plain": "", "good": "green", "bad": "bold red", "uncertain": "yellow", "quiet": "dim"}
_GAP = 2
_MIN_TEXT_WIDTH = 22  # text columns wrap down to this width before a table is split
# Marked as ASCII so that rich keeps it on any terminal; the stream replaces the rule if it must.
_RULED = box.Box("    \n    \n ── \n    \n    \n    \n    \n    \n", ascii=True)
_WORD = re.compile(rf"( *)({FLAG_PATTERN.pattern}|[^ ]+)")


def as_terminal_text(blocks: Iterable[Block], console: Console) -> str:
    """The blocks as text that fits the console's width and encoding."""
    pieces = []
    for block in (_in_encoding(block, console.encoding) for block in blocks):
        if isinstance(block, Verbatim):
            pieces.append("\n".join(map(printable, block.text.split("\n"))))
            continue
        for renderable in _renderables(block, console.width):
            with console.capture() as capture:
                console.print(renderable, soft_wrap=isinstance(renderable, Text))
            pieces.append("\n".join(line.rstrip() for line in capture.get().splitlines()))
    return "\n\n".join(filter(None, pieces)) + "\n"


def wrapped(text: str, width: int) -> str:
    """Text broken into lines. A flag and its value stay on one line, so that they can be pasted."""
    lines = [""]
    for spaces, word in _WORD.findall(text):
        if cell_len(lines[-1] + spaces + word) <= width:
            lines[-1] += spaces + word
            continue
        if not lines[-1]:
            lines.pop()
        lines += [word] if FLAG_PATTERN.fullmatch(word) else chop_cells(word, width)
    return "\n".join(lines)


def _in_encoding(block: Block, encoding: str) -> Block:
    """Replace symbols before the layout is made, because `<=` is wider than `≤`."""
    if encoding.startswith("utf"):
        return block

    def converted(cell: Cell) -> Cell:
        text = encodable(text_of(cell), encoding)
        return text if isinstance(cell, str) else cell._replace(text=text)

    if isinstance(block, TableBlock):
        headers = [encodable(header, encoding) for header in block.headers]
        return block._replace(headers=headers, rows=[list(map(converted, r)) for r in block.rows])
    if isinstance(block, Notes):
        return block._replace(lines=[encodable(line, encoding) for line in block.lines])
    return block._replace(text=encodable(block.text, encoding))


def _renderables(block: Block, width: int) -> Iterator[RenderableType]:
    if isinstance(block, Heading):
        yield Text(wrapped(printable(block.text), width), style="bold")
    elif isinstance(block, Paragraph):
        yield Text(wrapped(printable(block.text), width), style=_STYLES[block.style])
    elif isinstance(block, Notes):
        lines = (wrapped(printable(line), width) for line in block.lines)
        yield Text("\n".join(lines), style=_STYLES[block.style])
    elif isinstance(block, TableBlock):
        yield from (_table(block, columns) for columns in _column_sets(block, width))


def _column_sets(table: TableBlock, width: int) -> Iterator[list[int]]:
    """Split the columns among as few tables of similar size as fit the width."""
    needs = [_min_width(table, column) + _GAP for column in range(len(table.headers))]
    labels, rest = list(range(table.labels)), list(range(table.labels, len(needs)))
    available = width + _GAP - sum(needs[: table.labels])
    for size in range(len(rest), 0, -1):
        count = -(-len(rest) // size)
        even = -(-len(rest) // count)
        sets = [rest[first : first + even] for first in range(0, len(rest), even)]
        if size == 1 or all(
            sum(needs[column] for column in columns) <= available for columns in sets
        ):
            yield from (labels + columns for columns in sets)
            return
    yield labels


def _min_width(table: TableBlock, column: int) -> int:
    header = min(cell_len(printable(table.headers[column])), _MIN_TEXT_WIDTH)
    widest = max((cell_len(printable(text_of(row[column]))) for row in table.rows), default=0)
    return max(header, min(widest, _MIN_TEXT_WIDTH) if table.is_text(column) else widest)


def _table(table: TableBlock, columns: list[int]) -> RichTable:
    drawn = RichTable(box=_RULED, padding=(0, 1, 0, 0), pad_edge=False, show_edge=False)
    for column in columns:
        is_text = table.is_text(column)
        drawn.add_column(
            _text(table.headers[column]),
            justify="left" if is_text else "right",
            overflow="fold",
            width=None if is_text else _min_width(table, column),
        )
    is_split = len(columns) < len(table.headers)
    for position, row in enumerate(table.rows):
        nothing = ("", table.empty if position else "")
        if not is_split or any(row[column] not in nothing for column in columns[table.labels :]):
            drawn.add_row(*(_text(row[column]) for column in columns))
    return drawn


def _text(cell: Cell) -> Text:
    return Text(
        printable(text_of(cell)), style="" if isinstance(cell, str) else _STYLES[cell.style]
    )
