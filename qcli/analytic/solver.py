"""What a solver is. To add one, write a module with a `SOLVER` and list it in `catalogue.py`."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from qcli.measures.query import Query
from qcli.model.core import Model

# They change no queue, so every solver that is built on `StationSolution` supports them.
NON_QUEUEING_FEATURES = frozenset({"size", "success", "reward"})


class Solution(Protocol):
    def value(self, query: Query) -> float | None:
        """inf if it is unbounded, a `Rough` if inexact, None if this solver has no way to it."""


class Solver(NamedTuple):
    name: str  # as in the `method` of a row, and in --method
    quality: Literal["exact", "approximate"]
    citation: str
    features: frozenset[str]  # any other feature of a model rules it out
    solve: Callable[[Model], Solution]  # may raise NotApplicableError; does no work until asked
    note: str | None = None  # of an approximation: what error to expect
    by_default: bool = True  # False: only under --method
    needs: frozenset[str] = frozenset()  # if any are named, a model must have one of these features
