"""The Markdown back end for layout blocks."""

import re
from collections.abc import Iterable

from qcli.errors import printable
from qcli.render.blocks import Block, Heading, Notes, Paragraph, TableBlock, Verbatim, text_of
from qcli.text.shell import FLAG_PATTERN

# An underscore inside a word is no emphasis, so measures stay readable.
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~#]|(?<![^\W_])_|_(?![^\W_])")
_LIST_START = re.compile(r"^(\s*\d*)([-+.)=])(?=\s|$|[-=])")


def as_markdown(blocks: Iterable[Block]) -> str:
    """The blocks as Markdown, with users' text escaped so that it is not read as markup."""
    return "\n\n".join(filter(None, map(_block, blocks))) + "\n"


def _block(block: Block) -> str:
    match block:
        case Heading():
            return f"### {_escaped(block.text)}"
        case Paragraph():
            return _line(block.text)
        case Notes():
            return "\n".join(f"- {_line(line)}" for line in block.lines)
        case Verbatim():
            fence = _fence(block.text, shortest=3)
            return "\n".join([fence, *map(printable, block.text.split("\n")), fence])
        case TableBlock():
            return _table(block)


def _table(table: TableBlock) -> str:
    rules = [":--" if table.is_text(column) else "--:" for column in range(len(table.headers))]
    header, *rows = ([_escaped(text_of(c)) for c in row] for row in (table.headers, *table.rows))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rules, *rows))


def _line(text: str) -> str:
    """A line of prose. A quoted flag becomes a code span, as escapes would change its value."""
    pieces, position = [], 0
    for flag in FLAG_PATTERN.finditer(text):
        if "'" in flag[0] or '"' in flag[0]:
            fence = _fence(flag[0], shortest=1)
            code = f"{fence} {printable(flag[0])} {fence}"
            pieces += [_escaped(text[position : flag.start()]), code]
            position = flag.end()
    return _LIST_START.sub(r"\1\\\2", "".join([*pieces, _escaped(text[position:])]))


def _fence(code: str, *, shortest: int) -> str:
    return "`" * max([shortest, *(len(run) + 1 for run in re.findall("`+", code))])


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))
