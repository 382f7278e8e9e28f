"""ASCII forms of the symbols that qcli prints, for a terminal that is not UTF-8."""

# No form may hold a quotation mark: it could end the quoting of a suggested flag.
_ASCII_FORMS = {
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "±": "+/-",
    "×": "x",
    "→": "->",
    "∞": "inf",
    "…": "...",
    "–": "-",
    "—": "-",
    "−": "-",
    "µ": "u",
    "μ": "u",
    # Those of plots and rules, which must stay one column wide.
    "·": ".",
    "•": "*",
    "█": "#",
    "╌": "-",
    "─": "-",
    "│": "|",
    **dict.fromkeys("┌┐└┘├┤┬┴┼", "+"),
}


def ascii_form(character: str) -> str:
    """The ASCII form of a symbol, or a question mark for any other character."""
    return _ASCII_FORMS.get(character, "?")


def encodable(text: str, encoding: str) -> str:
    """The text with every character that the encoding lacks replaced by its ASCII form."""
    if text.isascii() or encoding.lower().startswith("utf"):
        return text
    return "".join(c if c.encode(encoding, "ignore") else ascii_form(c) for c in text)
