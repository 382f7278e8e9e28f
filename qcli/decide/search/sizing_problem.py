"""The search for the cheapest numbers of servers and capacities that meet the standards."""

import math
from collections.abc import Sequence
from contextlib import suppress

from qcli.decide.core.constraints import constraints_of
from qcli.decide.core.evaluator import LONG_RUN, Evaluator
from qcli.decide.core.monotonicity import implied_percentile_constraint
from qcli.decide.core.stability import is_stable
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.search.branch_and_bound import BranchAndBound, Point
from qcli.decide.search.search_space import SearchSpace
from qcli.decide.search.variables import IntegerVariable
from qcli.model.core import Model
from qcli.model.io.file import ModelFile

_MAX_LONG_RUNS = 4  # the number of undecided points that get a long simulation


class SizingProblem:
    """Minimizes the cost of integer variables subject to the standards of some scenarios.

    Call `search_heuristically`, and then `verify` to prove the answer. With `only_more`, no
    variable may fall below its value in the first scenario.
    """

    def __init__(
        self,
        file: ModelFile,
        evaluator: Evaluator,
        models: Sequence[Model],
        variables: Sequence[IntegerVariable],
        *,
        only_more: bool = False,
    ) -> None:
        self.evaluator, self.variables = evaluator, variables
        self.space = space = SearchSpace(file, evaluator, models, variables)
        if only_more:
            space.forbid_decreases()
        self.evaluations, self.changes = space.evaluations, space.changes
        self.constraints = constraints_of(*models)
        self._usual = space.usual_groups(self.constraints)
        self._known = space.known_groups(self.constraints)
        self.is_monotone = self._usual == self._known
        # `search` is the current or latest search, and `first_search` is the heuristic one.
        self.search = self.first_search = self._heuristic_search()

    @property
    def is_rigorous(self) -> bool:
        """Whether the latest search assumed only the directions that are proven."""
        return self.is_monotone or self.search is not self.first_search

    @property
    def proved(self) -> bool:
        """Whether every point cheaper than the best (every point, if there is no best) fails."""
        return self.is_rigorous and self.search.complete and not self.undecided()

    def search_heuristically(self) -> None:
        """Search as if every measure were monotone in its usual direction."""
        self._run(self.search)

    def verify(self) -> None:
        """Search the remaining points, assuming only the directions that are proven."""
        if self.is_monotone:
            return
        varies_capacity = any(variable.parameter == "capacity" for variable in self.variables)
        implied = self.space.known_groups(
            filter(None, map(implied_percentile_constraint, self.constraints))
        )
        self.search = BranchAndBound(
            self.evaluations,
            self.space.domains,
            self._known,
            allows=self.space.allows,
            implied={
                directions: each
                for directions, each in implied.items()
                if varies_capacity and all(directions)
            },
            after=self.search,
        )
        self._run(self.search)

    def _heuristic_search(self) -> BranchAndBound:
        # A search that proves nothing need not try very large numbers of servers.
        domains = [
            domain
            if self.is_monotone or variable.parameter == "capacity"
            else domain._replace(has_idle_surplus=True)
            for variable, domain in zip(self.variables, self.space.domains, strict=True)
        ]
        return BranchAndBound(self.evaluations, domains, self._usual, allows=self.space.allows)

    def _run(self, search: BranchAndBound) -> None:
        """Run a search, then simulate its undecided points for longer, cheapest first."""
        earlier = set(search.undecided_points)
        search.run()
        for point in [p for p in search.cheaper_undecided() if p not in earlier][-_MAX_LONG_RUNS:]:
            if self.evaluations.reevaluate(self.constraints, point, LONG_RUN) == "pass":
                search.best = point
                break

    def resolve_undecided(self) -> None:
        """Spend the remaining time on the undecided points that would be cheaper."""
        undecided = self.undecided()[-_MAX_LONG_RUNS:]
        for position, point in enumerate(undecided):
            share = 1 / (len(undecided) - position)
            policy = LONG_RUN._replace(visits=math.inf, in_search=False, time_share=share)
            with suppress(OutOfTimeError):
                if self.evaluations.reevaluate(self.constraints, point, policy) == "pass":
                    self.search.best = point
                    return

    def undecided(self) -> list[Point]:
        """The points cheaper than the best that have neither passed nor failed."""
        cheaper = self.search.cheaper_undecided()
        return [p for p in cheaper if self.evaluations.verdict(self.constraints, p) == "undecided"]

    def cheapest_seen_to_pass(self) -> Point | None:
        """The cheapest feasible point among those evaluated, for a search that was cut short."""
        evaluations, constraints = self.evaluations, self.constraints
        passing = (
            point
            for point in self._solved_points()
            if evaluations.evaluate(constraints, point).slack.verdict == "pass"
            and all(map(is_stable, evaluations.models_at(point).values()))
        )
        return min(passing, key=self.search.cost, default=None)

    def _solved_points(self) -> list[Point]:
        return [
            point
            for point in self.evaluations.answers
            if self.evaluations.knows(self.constraints, point)
        ]

    def nearest_miss(self) -> Point | None:
        """The fully evaluated point that is nearest to passing."""
        evaluations, constraints = self.evaluations, self.constraints
        return max(
            self._solved_points(),
            key=lambda point: round(evaluations.evaluate(constraints, point).slack.estimate, 6),
            default=None,
        )
