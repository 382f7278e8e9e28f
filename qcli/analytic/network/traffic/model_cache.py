"""A cache of one entry for results that are derived from a model."""

from collections.abc import Callable
from typing import TypeVar

from qcli.model.core import Model

T = TypeVar("T")


def cache_for_last_model(derive: Callable[[Model], T]) -> Callable[[Model], T]:
    """Wrap `derive` so that consecutive calls with the same model object run it only once.

    The solvers and the bottleneck search ask about one model in turn. `Model.memoized` does not
    suit these large results: a model file keeps the models of all its scenarios, so memory would
    grow with their number, and the results would be pickled with the model. `lru_cache` does not
    apply, because a model is not hashable.
    """
    latest: tuple[Model, T] | None = None

    def cached(model: Model) -> T:
        nonlocal latest
        entry = latest
        if entry is None or entry[0] is not model:
            entry = latest = model, derive(model)
        return entry[1]

    return cached
