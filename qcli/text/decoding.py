"""Decoding files in the encodings that editors, Windows and spreadsheets save them in."""

import codecs
import re

from qcli.errors import InputError, Problem

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
_INVALID_BYTE = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 1 << 16


def decode_with_encoding(data: bytes, name: str) -> tuple[str, str | None]:
    """Return the text, and the name of its encoding if that had to be guessed.

    Raises `InputError`, naming the file `name`, if the data is not text.
    """
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    marked = marked or _unmarked_utf16(data[:_SAMPLE_BYTES])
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
    """Detect UTF-16 without a byte order mark by its zero bytes (a heuristic)."""
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _mostly_utf8(data: bytes) -> str:
    """Decode UTF-8 that holds a few cp1252 bytes. Return an empty string for any other data."""
    text = data.decode("utf-8-sig", errors="surrogateescape")
    invalid_bytes = len(_INVALID_BYTE.findall(text))
    if "\0" in text or len(text) - len(text.encode("ascii", "ignore")) <= 2 * invalid_bytes:
        return ""
    return _INVALID_BYTE.sub(
        lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text
    )


def _code_page(data: bytes) -> str:
    """Guess the code page: cp1252, unless runs of non-ASCII bytes suggest another script.

    This heuristic comes first because short files mislead the detector.
    """
    sample = b"\n".join(
        line for line in data[: 64 * _SAMPLE_BYTES].splitlines() if not line.isascii()
    )
    high = [byte > 127 for byte in sample[:_SAMPLE_BYTES]]
    in_runs = sum(map(all, zip(high, high[1:], high[2:], strict=False)))
    if in_runs * 10 <= sum(high):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample[:_SAMPLE_BYTES], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
