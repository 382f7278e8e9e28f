"""Numbers that carry their accuracy."""


class Approximate(float):
    """A number that an exact solver could not get exactly. It is labelled approximate."""

    note: str
    error: float | None = None  # absolute, where it is known

    def __new__(cls, value: float, note: str) -> "Approximate":
        rough = super().__new__(cls, value)
        rough.note = note
        return rough


class InvertedProbability(float):
    """A probability that is good enough to be exact. A percentile from it may need `error`."""

    error: float

    def __new__(cls, value: float, error: float) -> "InvertedProbability":
        inverted = super().__new__(cls, value)
        inverted.error = error
        return inverted


def derived(value: float, *inputs: float) -> float:
    """`value`, marked as rough if any number that it was computed from is."""
    for number in inputs:
        if isinstance(number, Approximate):
            return Approximate(value, number.note)
    return value
