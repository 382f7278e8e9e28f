"""Bytes to text, for files as editors, Windows and spreadsheets save them."""

import codecs
import re

from qcli.errors import InputError, Problem

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
_STRAY = re.compile("[\udc80-\udcff]")
_SAMPLE = 1 << 16


def decode(data: bytes, name: str) -> str:
    return decode_with_encoding(data, name)[0]


def decode_with_encoding(data: bytes, name: str) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    marked = marked or _unmarked_utf16(data[:_SAMPLE])
    guessed = None
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked in (None, "utf-8-sig") and (text := _mostly_utf8(data)):
            return text, "UTF-8 with a few bytes of cp1252"
        guessed = None if marked or b"\0" in data else _code_page(data)
        text = data.decode(guessed, errors="replace") if guessed else "\0"
    if "\0" in text:
        raise InputError(Problem("is not a text file. Save it as UTF-8 text", file=name))
    return text, guessed


def _unmarked_utf16(sample: bytes) -> str | None:
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _mostly_utf8(data: bytes) -> str:
    """UTF-8 into which a Windows program has put a few bytes of its own, or else nothing."""
    text = data.decode("utf-8-sig", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if "\0" in text or len(text) - len(text.encode("ascii", "ignore")) <= 2 * strays:
        return ""
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _code_page(data: bytes) -> str:
    """Western, unless runs of high bytes show another script: short files mislead a detector."""
    sample = b"\n".join(line for line in data[: 64 * _SAMPLE].splitlines() if not line.isascii())
    high = [byte > 127 for byte in sample[:_SAMPLE]]
    in_runs = sum(map(all, zip(high, high[1:], high[2:], strict=False)))
    if in_runs * 10 <= sum(high):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample[:_SAMPLE], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
