"""The interface of a solver. To add one, define a `Solver` and yield it in `catalogue.py`."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol

from qcli.measures.query import Answer, Query
from qcli.model.core import Model

# These features change no queue, so every solver that is built on `StationSolution` supports them.
NON_QUEUEING_FEATURES = frozenset({"size", "success", "reward"})


class Solution(Protocol):
    """One solver's solution of one model. It computes each figure when it is asked for."""

    def value(self, query: Query) -> float | None:
        """The figure: inf if unbounded, an `Approximate` if inexact, None if it has no formula.

        It may raise `NotApplicableError` to tell the user why there is no value.
        """


class ExactAnswers(Protocol):
    """The exact answers that any solver has for one model."""

    def answers(self, queries: Iterable[Query]) -> dict[Query, Answer]:
        """An answer for every query. It has no value if no exact method applies."""


SubmodelSolver = Callable[[Model], ExactAnswers]


class WithSubmodels(NamedTuple):
    """The `solve` of a solver that reduces a model to simpler ones, such as single stations.

    The selector passes it the means to solve those, so that the solver need not import it.
    """

    solve: Callable[[Model, SubmodelSolver], Solution]


class Solver(NamedTuple):
    """An analytic method, and the models that it can be tried on."""

    name: str  # shown in the `method` of a row, and accepted by --method
    quality: Literal["exact", "approximate"]
    citation: str
    features: frozenset[str]  # a model with any other feature rules the solver out
    # It may raise NotApplicableError, and should defer the real work until a figure is asked for.
    solve: Callable[[Model], Solution] | WithSubmodels
    note: str | None = None  # for an approximation: the error to expect
    by_default: bool = True  # if False, it is used only under --method
    needs: frozenset[str] = frozenset()  # if not empty, the model must have one of these features
    # For the tables of docs/background/methods.md (see tests/analytic/method_tables.py):
    covers: str = ""  # the models that it solves, in a few words
    page: str = ""  # the file in docs/background that describes it
