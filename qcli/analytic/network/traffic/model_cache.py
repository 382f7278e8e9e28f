"""A cache of one entry for what is derived from a model."""

from collections.abc import Callable
from typing import TypeVar

from qcli.model.core import Model

T = TypeVar("T")


def cache_for_last_model(derive: Callable[[Model], T]) -> Callable[[Model], T]:
    """`derive`, which is not run again while it is asked about the same model object.

    The solvers and the search for the bottleneck ask in turn about one model. `Model.remembered`
    would keep these large results for every point of a sweep, and pickle them with the model.
    """
    latest: tuple[Model, T] | None = None

    def cached(model: Model) -> T:
        nonlocal latest
        entry = latest
        if entry is None or entry[0] is not model:
            entry = latest = model, derive(model)
        return entry[1]

    return cached
