"""What the tables and charts of `sweep` and `transient` share: a column for each figure."""

from collections.abc import Iterator

from qcli.model.core import Model, Standard
from qcli.render.numbers import format_limit


def column_header(model: Model, measure: str, station: str | None, task_class: str | None) -> str:
    """The measure, followed by its station and its class unless the model has no others."""
    words = [
        measure,
        None if [station] == list(model.station_index) else station,
        task_class if len(model.classes) > 1 else None,
    ]
    return " ".join(filter(None, words))


def narrowness(column: tuple[object, ...]) -> tuple[bool, ...]:
    """A sort key for (measure, station, class, ...): the whole system, stations, then classes."""
    return tuple(part is not None for part in reversed(column[1:]))


def limit_lines(model: Model, standard: Standard) -> Iterator[tuple[str, float]]:
    """The label and the height of a horizontal line for each limit of a standard."""
    measure = standard.measure
    for side, limit in (("min", standard.minimum), ("max", standard.maximum)):
        if limit is not None:
            text = format_limit(limit, measure.dimension, measure.unit(model.units))
            yield f"{side} {text}", limit
