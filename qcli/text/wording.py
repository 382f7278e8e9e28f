"""Small pieces of wording that messages share."""

from collections.abc import Iterable, Sequence

from qcli.errors import printable

_MAX_QUOTE_LENGTH = 60


def quoted(value: object) -> str:
    """Return a user's value in double quotes, shortened and with control characters escaped."""
    text = printable(str(value)[: _MAX_QUOTE_LENGTH + 1])
    return f'"{text[:_MAX_QUOTE_LENGTH]}…"' if len(text) > _MAX_QUOTE_LENGTH else f'"{text}"'


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row", "1,200 rows" or "2 classes"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}{'es' if noun.endswith(('s', 'ch')) else 's'}"


def abbreviated_list(names: Sequence[str], most: int = 6) -> str:
    """Return the first few names, separated by commas, and a count of the others."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return `Did you mean "x"?`, or an empty string if no known word is close."""
    from difflib import get_close_matches

    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(str(word)[:100].lower(), by_lower, n=1, cutoff=0.7)
    return f"Did you mean {quoted(by_lower[close[0]])}?" if close else ""


def choices(word: object, known: Iterable[str], most: int = 12) -> str:
    """Return the fix for an unknown word: the nearest known one, or a list of at most `most`."""
    names = list(known)
    listed = ", ".join(map(printable, names[:most])) + (", …" if len(names) > most else "")
    return suggestion(word, names[:1000]) or (f"Use one of: {listed}" if names else "There is none")
