"""Suggested flags, written so that they can be pasted into a shell.

Every suggestion that holds text from a model, a log or the command line is made by `flag`. Its
value is never shortened, and a shell neither expands nor runs any part of it.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from itertools import groupby

# A flag and its value as `flag` writes them. Output must not break a line inside one.
FLAG_PATTERN = re.compile(r"""--[a-z][a-z-]* (?!--)(?:'[^']*'|"[^"]*"|[^\s'"])+""")


def flag(name: str, value: object) -> str:
    """Return a flag with its quoted value, such as `--where 'team=Claims under $500'`."""
    return f"{name} {quote(str(value))}"


def quote(word: str) -> str:
    """Return one argument, quoted for the shell of this platform."""
    return _quote_for_windows(word) if sys.platform == "win32" else _quote_for_posix(word)


def continued(flags: Iterable[str], indent: str = "") -> str:
    """Join the flags of one command, each on its own line where the shell allows that."""
    # cmd.exe and PowerShell have no continuation character in common.
    return indent + (" " if sys.platform == "win32" else f" \\\n{indent}").join(flags)


def _quote_for_posix(word: str) -> str:
    pieces = []
    for is_printable, characters in groupby(word, str.isprintable):
        text = "".join(characters)
        if is_printable:
            pieces.append(shlex.quote(text))
        else:  # a control character cannot be printed, so it is spelled in ANSI-C quoting
            pieces.append("$'" + "".join(f"\\{byte:03o}" for byte in _bytes_of(text)) + "'")
    quoted = "".join(pieces) or "''"
    return f"\\{quoted}" if quoted.startswith("=") else quoted  # zsh expands =name to a path


def _bytes_of(text: str) -> bytes:
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:
        return text.encode(errors="replace")


def _quote_for_windows(word: str) -> str:
    """Use double quotes where cmd.exe and PowerShell both read them literally, else single."""
    if re.fullmatch(r"[\w./:+=-]+", word):
        return word
    if not re.search(r'["“”„$`!]|%.*%|\\$', word):
        return f'"{word}"'
    return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
