"""Wording for messages about tables."""


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or the plural: "1 row", "1,200 classes"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}{'es' if noun.endswith(('s', 'ch')) else 's'}"
