"""Small pieces that error messages are made of."""

from collections.abc import Iterable

from qcli.errors import printable

_LONGEST_QUOTE = 60


def quoted(value: object) -> str:
    text = printable(str(value)[: _LONGEST_QUOTE + 1])
    return f'"{text[:_LONGEST_QUOTE]}…"' if len(text) > _LONGEST_QUOTE else f'"{text}"'


def suggestion(word: object, known: Iterable[str]) -> str:
    """`Did you mean "x"?`, or nothing when no known word is close."""
    from difflib import get_close_matches

    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(str(word)[:100].lower(), by_lower, n=1, cutoff=0.7)
    return f"Did you mean {quoted(by_lower[close[0]])}?" if close else ""


def choices(word: object, known: Iterable[str], most: int = 12) -> str:
    """The fix for a word that is not known: the nearest, or else the list."""
    names = list(known)
    listed = ", ".join(map(printable, names[:most])) + (", …" if len(names) > most else "")
    return suggestion(word, names[:1000]) or (f"Use one of: {listed}" if names else "There is none")
