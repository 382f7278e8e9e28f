"""The search for the least whole numbers of servers and places that meet the standards."""

import math
from collections.abc import Sequence
from contextlib import suppress

from qcli.decide.core.constraints import constraints_of
from qcli.decide.core.evaluator import LONG_RUN, Evaluator, OutOfTimeError
from qcli.decide.core.monotonicity import implied_percentile_constraint
from qcli.decide.core.stability import is_stable
from qcli.decide.search.branch_and_bound import BranchAndBound, Point
from qcli.decide.search.search_space import SearchSpace
from qcli.decide.search.variables import IntegerVariable
from qcli.model.core import Model
from qcli.model.io.file import ModelFile

_MOST_DOUBTS = 4  # that are given a long simulation


class SizingProblem:
    """Some knobs, set alike in some scenarios, and the search for their least values.

    With `only_more`, it searches among values that take nothing away from the first model.
    """

    def __init__(
        self,
        file: ModelFile,
        judge: Evaluator,
        models: Sequence[Model],
        knobs: Sequence[IntegerVariable],
        *,
        only_more: bool = False,
    ) -> None:
        self.judge, self.knobs = judge, knobs
        self.candidates = candidates = SearchSpace(file, judge, models, knobs)
        if only_more:
            candidates.keep_at_least()
        self.trials, self.changes = candidates.trials, candidates.changes
        self.bounds = [bound for model in models for bound in constraints_of(model)]
        self._usual = candidates.usual_groups(self.bounds)
        self._known = candidates.known_groups(self.bounds)
        self.is_monotone = self._usual == self._known
        # The search that is under way or ran last, and the one that goes by the usual trends.
        self.search = self.first_search = self._by_usual_trends()

    @property
    def proved(self) -> bool:
        """Whether all that is cheaper than the best point, or all if there is none, fails."""
        is_rigorous = self.is_monotone or self.search is not self.first_search
        return is_rigorous and self.search.complete and not self.doubts()

    def find_least(self) -> None:
        """Search as if every figure moved in its usual direction. That is a heuristic."""
        self._run(self.search)

    def verify(self) -> None:
        """After `find_least`: search the rest, and assume only the trends that are known."""
        if self.is_monotone:
            return
        has_room = any(knob.lever == "room" for knob in self.knobs)
        implied = self.candidates.known_groups(
            filter(None, map(implied_percentile_constraint, self.bounds))
        )
        self.search = BranchAndBound(
            self.trials,
            self.candidates.dimensions,
            self._known,
            allows=self.candidates.allows,
            implied={wishes: each for wishes, each in implied.items() if has_room and all(wishes)},
            after=self.search,
        )
        self._run(self.search)

    def _by_usual_trends(self) -> BranchAndBound:
        # A search that proves nothing need not look at vast numbers of servers.
        dimensions = [
            size if self.is_monotone or knob.lever == "room" else size._replace(levels_off=True)
            for knob, size in zip(self.knobs, self.candidates.dimensions, strict=True)
        ]
        return BranchAndBound(self.trials, dimensions, self._usual, allows=self.candidates.allows)

    def _run(self, search: BranchAndBound) -> None:
        """Run a search; then longer simulations decide what it left in doubt, cheapest first."""
        earlier = set(search.doubtful)
        search.run()
        for point in [p for p in search.cheaper_doubts() if p not in earlier][-_MOST_DOUBTS:]:
            if self.trials.look_again(self.bounds, point, LONG_RUN) == "pass":
                search.best = point
                break

    def settle_doubts(self) -> None:
        """Give the rest of the time to the points that would be cheaper, if they passed."""
        doubts = self.doubts()[-_MOST_DOUBTS:]
        for position, point in enumerate(doubts):
            share = 1 / (len(doubts) - position)
            effort = LONG_RUN._replace(visits=math.inf, in_search=False, time_share=share)
            with suppress(OutOfTimeError):
                if self.trials.look_again(self.bounds, point, effort) == "pass":
                    self.search.best = point
                    return

    def doubts(self) -> list[Point]:
        cheaper = self.search.cheaper_doubts()
        return [p for p in cheaper if self.trials.verdict(self.bounds, p) == "undecided"]

    def cheapest_seen_to_pass(self) -> Point | None:
        """For a search that was cut short: it may have solved a passing point on its way."""
        trials, bounds = self.trials, self.bounds
        passing = (
            point
            for point in self._solved_points()
            if trials.sure_sample(bounds, point).slack.verdict == "pass"
            and all(map(is_stable, trials.models_at(point).values()))
        )
        return min(passing, key=self.search.cost, default=None)

    def _solved_points(self) -> list[Point]:
        return [point for point in self.trials.answers if self.trials.knows(self.bounds, point)]

    def nearest_miss(self) -> Point | None:
        """Of the points at which every figure is known, the one that is nearest to passing."""
        trials, bounds = self.trials, self.bounds
        return max(
            self._solved_points(),
            key=lambda point: round(trials.sure_sample(bounds, point).slack.likely, 6),
            default=None,
        )
