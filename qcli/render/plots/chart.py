"""What a plot shows, apart from how it is drawn (see `text.py` and `image.py`)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from qcli.measures.result import Row
from qcli.render.numbers import dimension_of, display_unit

MAX_CURVES = 8


class Curve(NamedTuple):
    """One labelled line of a chart, with its confidence band if it was simulated."""

    label: str
    x: Sequence[float]
    y: Sequence[float | None]  # None leaves a gap
    low: Sequence[float | None] | None = None  # with `high`, a band
    high: Sequence[float | None] | None = None
    steps: bool = False  # each y holds until the next x


class Chart(NamedTuple):
    """A line chart with one or more curves."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    levels: Sequence[tuple[str, float]] = ()  # level lines, such as standards
    x_names: Sequence[str] = ()  # where x = 0, 1, ... stands for words


class VerdictGrid(NamedTuple):
    """Where, on a grid of two parameters, the standards hold."""

    title: str
    x_label: str
    y_label: str
    x_names: Sequence[str]
    y_names: Sequence[str]
    holds: Sequence[Sequence[bool | None]]  # [y][x]; None is undecided


Plot = Chart | VerdictGrid


def chart_of_rows(
    title: str,
    x_label: str,
    series: Mapping[str, Sequence[tuple[float, Row]]],
    levels: Sequence[tuple[str, float]] = (),
) -> Chart:
    """A chart of one measure from (x, row) pairs for each curve, in a unit that suits them."""
    rows = [row for points in series.values() for _, row in points]
    top = max([row.value or 0.0 for row in rows] + [level for _, level in levels])
    factor, suffix = display_unit(top, dimension_of(rows[0].measure), rows[0].unit)

    def scaled(values: Iterable[float | None]) -> list[float | None]:
        return [None if value is None else value * factor for value in values]

    curves = []
    for label, points in series.items():
        qualities = {row.quality for _, row in points}
        marks = [mark for mark in ("approximate", "simulated") if mark in qualities]
        banded = any(row.low is not None for _, row in points)
        curves.append(
            Curve(
                f"{label} ({', '.join(marks)})".strip() if marks else label,
                [x for x, _ in points],
                scaled(row.value for _, row in points),
                scaled(row.low for _, row in points) if banded else None,
                scaled(row.high for _, row in points) if banded else None,
            )
        )
    y_label = f"{rows[0].measure} ({suffix.strip()})" if suffix else rows[0].measure
    return Chart(title, x_label, y_label, curves, [(name, y * factor) for name, y in levels])
