"""Branch and bound: the cheapest vector of integers at which every constraint holds.

A box of candidates is pruned if some constraint fails even at the corner that is most favourable to
it. The search therefore assumes only that each constraint is monotone in its stated directions. A
constraint without a direction is tested point by point.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count, islice
from typing import NamedTuple, TypeVar

from qcli.decide.core.constraints import Constraint, Slack
from qcli.decide.core.point_evaluator import PointEvaluator, PointSlack
from qcli.numerics.bisection import first_true

T = TypeVar("T")
Point = tuple[int, ...]
# For each variable: 1 if more helps a constraint, -1 if less does, 0 if unknown.
Directions = tuple[int, ...]
ConstraintGroups = Mapping[Directions, Sequence[Constraint]]

# Heuristic limits on the work of a search.
_MAX_POINTS = 3_000  # exact solutions
_MAX_ENUMERATED = 1_000  # exact solutions, in a search that follows a heuristic one
_MAX_SIMULATIONS = 80
_BOX_MARGIN = 16  # a box reaches to twice the values that seem to be needed, plus this


class VariableDomain(NamedTuple):
    """The range and the unit cost of one integer variable."""

    least: int
    most: int
    guess: int  # roughly what the offered load needs
    cost: float
    has_idle_surplus: bool = False  # anything over 2 * guess + _BOX_MARGIN would stay unused


class Infeasibility(NamedTuple):
    """A constraint that fails even at its most favourable point.

    `conflicting` are the constraints that ruled out the smaller values.
    """

    constraint: Constraint
    point: Point
    conflicting: tuple[Constraint, ...] = ()


class BranchAndBound:
    """One search. After `run`, `best` is the cheapest feasible point that was found.

    If there is none, `infeasibility` may say why. `allows` says whether a point is a valid model.
    The `implied` constraints follow from the others, and serve only for pruning. A search that runs
    `after` a heuristic one starts from its answer, and tries the cheapest candidates first.
    """

    def __init__(
        self,
        evaluations: PointEvaluator[Point],
        domains: Sequence[VariableDomain],
        groups: ConstraintGroups,
        *,
        allows: Callable[[Point], bool] = lambda point: True,
        implied: ConstraintGroups | None = None,
        after: "BranchAndBound | None" = None,
    ) -> None:
        self.evaluations, self.domains, self.groups = evaluations, domains, groups
        self.implied = implied or {}
        self.allows, self.follows_heuristic = allows, after is not None
        self.constraints = [constraint for group in groups.values() for constraint in group]
        self.best: Point | None = after.best if after else None
        self.infeasibility: Infeasibility | None = None
        # Points that neither passed nor failed in a short simulation.
        self.undecided_points: set[Point] = set(after.undecided_points) if after else set()
        self.box: Point | None = None  # up to here, every cheaper point is ruled out or undecided
        self.complete = False  # the same holds beyond the box
        self._has_untested_point = False  # some point's simulation gave no interval
        self._max_exact_solutions = self._max_simulations = math.inf

    @property
    def least(self) -> Point:
        return tuple(domain.least for domain in self.domains)

    def cost(self, point: Point) -> float:
        # A variable that costs nothing is still minimized, as a tie-break.
        epsilon = 1e-6 * min((domain.cost for domain in self.domains if domain.cost), default=1.0)
        return sum(
            n * (domain.cost or epsilon) for n, domain in zip(point, self.domains, strict=True)
        )

    def run(self) -> None:
        with suppress(_SearchLimitError):
            box = self._improve(self.best) if self.best else self._from_scratch()
            if not self._has_untested_point:
                self.box = self._affordable(self.least, box)
                self.complete = self._rule_out_beyond(box) and not self._has_untested_point

    def _from_scratch(self) -> Point:
        """Find a box that should contain the optimum, search it, and return its upper ends."""
        sufficient = self._sufficient_upper_ends(self.least)
        if self.infeasibility:
            return tuple(domain.most for domain in self.domains)
        highs = self._doubled(self._extend_while_improving(sufficient))
        lows, conflicting = self._tightened_lower_ends(self.least, sufficient, highs)
        if not self._accept(lows) and (infeasibility := self._ruled_out(lows, highs)):
            self.infeasibility = infeasibility._replace(conflicting=conflicting)
            return highs
        self._set_limits()
        self._greedy_ascent(lows, highs)
        self._set_limits()
        self._branch(lows, highs)
        return highs

    def _improve(self, best: Point) -> Point:
        """Search the points that are cheaper than `best`, and return their upper ends."""
        self._set_limits()
        # A cheaper answer is most likely to be next to this one.
        for index, domain in enumerate(self.domains):
            while best[index] > domain.least and not self._is_over_limit():
                if not self._accept(lower := with_value(best, index, best[index] - 1)):
                    break
                best = lower
        ends = zip(self.domains, self._doubled(best), strict=True)
        highs = tuple(domain.most if domain.cost else doubled for domain, doubled in ends)
        if not any(map(all, [*self.groups, *self.implied])):  # then nothing can be pruned
            budget = _MAX_SIMULATIONS if self.evaluations.simulations else _MAX_ENUMERATED
            if next(islice(self._cheaper_points(self.least, highs), 2 * budget, None), None):
                raise _SearchLimitError
        self._branch(self.least, highs)
        return highs

    def _cheaper_points(self, lows: Point, highs: Point, index: int = 0) -> Iterator[Point]:
        if index == len(lows):
            yield lows
            return
        for value in range(lows[index], self._affordable(lows, highs)[index] + 1):
            yield from self._cheaper_points(with_value(lows, index, value), highs, index + 1)

    def _rule_out_beyond(self, box: Point) -> bool:
        """Try to rule out the points above the box too. This may find a better point."""
        ends = zip(self.domains, box, strict=True)
        reach = self._affordable(
            self.least, tuple(n if domain.has_idle_surplus else domain.most for domain, n in ends)
        )
        if all(most <= high for most, high in zip(reach, box, strict=True)):
            return True
        if len(box) == 1 and (prefer_less := self.groups.get((-1,))):
            return self._evaluate(prefer_less, (box[0] + 1,)).slack.verdict == "fail"
        if not (self.implied or all(all(directions) for directions in self.groups)):
            return False
        self._set_limits()
        self._branch(self.least, reach)
        return True

    def cheaper_undecided(self) -> list[Point]:
        """The undecided points that would be cheaper than `best`, cheapest first."""
        cheaper = (
            p for p in self.undecided_points if not self.best or self.cost(p) < self.cost(self.best)
        )
        return sorted(cheaper, key=lambda point: (self.cost(point), point))

    def _within_limits(self, point: Sequence[int]) -> Point:
        return tuple(min(n, domain.most) for n, domain in zip(point, self.domains, strict=True))

    def _sufficient_upper_ends(self, lows: Point) -> Point:
        """Upper ends that no constraint rules out, found by doubling until more stops helping."""
        base = [max(domain.least, domain.guess) for domain in self.domains]
        extra, before = 0, None
        while True:
            highs = self._within_limits([n + extra for n in base])
            infeasibility = self._ruled_out(lows, highs, monotone_only=True)
            if infeasibility is None:
                return highs
            slack = self._evaluate([infeasibility.constraint], infeasibility.point).slack
            stuck = before is not None and before[0] == infeasibility
            if (
                before
                and before[0].constraint == infeasibility.constraint
                and extra > 2 * _BOX_MARGIN + max(base)
            ):
                is_level = slack.worst <= before[1].best + 1e-6 * abs(slack.estimate)
                stuck |= is_level and not self._may_hide_progress(infeasibility, slack)
            if stuck:
                self.infeasibility = infeasibility
                return highs
            extra, before = max(1, 2 * extra), (infeasibility, slack)

    def _may_hide_progress(self, infeasibility: Infeasibility, slack: Slack) -> bool:
        """Whether the slack may be flat only because the value is so far from its limit.

        The slack stays near -1 there, although more servers may still help by absorbing bursts.
        """
        if slack.estimate > -0.999 or all(domain.has_idle_surplus for domain in self.domains):
            return False
        return (
            self.evaluations.answer(infeasibility.constraint, infeasibility.point).value != math.inf
        )

    def _doubled(self, point: Point) -> Point:
        return self._within_limits([2 * n + _BOX_MARGIN for n in point])

    def _extend_while_improving(self, point: Point) -> Point:
        """Double the point for as long as that helps the constraints that have no direction."""
        unknown = [c for directions, group in self.groups.items() if 0 in directions for c in group]
        while unknown and self.allows(further := self._doubled(point)):
            here = self._evaluate(unknown, point).slack
            if here.verdict != "fail":
                break
            if self._evaluate(unknown, further).slack.worst <= here.best * (1 - 1e-3):
                break
            point = further
        return point

    def _tightened_lower_ends(
        self, lows: Point, sufficient: Point, highs: Point
    ) -> tuple[Point, tuple[Constraint, ...]]:
        """Raise each lower end past the values that fail however the other variables are set.

        Also returns the constraints that ruled those values out.
        """
        conflicting: list[Constraint] = []
        for index in range(len(lows)):
            possible = partial(self._is_possible, lows, highs, index)
            least = first_true(possible, lows[index], sufficient[index])
            short = with_value(highs, index, least - 1)
            if least > lows[index] and (infeasibility := self._ruled_out(lows, short)):
                conflicting.append(infeasibility.constraint)
            lows = with_value(lows, index, least)
        return lows, tuple(conflicting)

    def _is_possible(self, lows: Point, highs: Point, index: int, most: int) -> bool:
        return not self._ruled_out(lows, with_value(highs, index, most), monotone_only=True)

    def _ruled_out(
        self, lows: Point, highs: Point, *, monotone_only: bool = False
    ) -> Infeasibility | None:
        """A constraint that fails throughout the box, if one can be found.

        A constraint needs no direction in a variable that has only one value in the box, unless
        `monotone_only` is set.
        """
        for directions, constraints in [*self.groups.items(), *self.implied.items()]:
            ends = list(zip(directions, lows, highs, strict=True))
            if all(
                direction or (low == high and not monotone_only) for direction, low, high in ends
            ):
                corner = tuple(high if direction > 0 else low for direction, low, high in ends)
                if not self.allows(corner):
                    continue
                result = self._evaluate(constraints, corner)
                if result.slack.verdict == "fail":
                    return Infeasibility(result.tightest, corner)
        return None

    def _greedy_ascent(self, point: Point, highs: Point) -> None:
        """Find a first feasible point by marginal allocation, which is a heuristic.

        Each step adds one unit where it helps most for its cost. Gains are taken to diminish, so an
        old gain is recomputed only when it reaches the top of the heap.
        """
        gains = [(-float("inf"), index) for index in range(len(point))]
        while not self._accept(point) and gains and not self._is_over_limit():
            shortfall = self._shortfall(point)
            index = heapq.heappop(gains)[1]
            above = with_value(point, index, point[index] + 1)
            if point[index] == highs[index] or not self.allows(above):
                continue
            gain = (shortfall - self._shortfall(above)) / (self.cost(above) - self.cost(point))
            if not gains or gain >= -gains[0][0]:
                if gain <= 0:
                    break
                point = above
            heapq.heappush(gains, (-gain, index))

    def _shortfall(self, point: Point) -> float:
        """The total violation of the constraints, each as a fraction of its limit."""
        self.evaluations.evaluate(self.constraints, point)
        slacks = (
            self._evaluate([constraint], point).slack.worst for constraint in self.constraints
        )
        return sum(-slack / (1 + slack + 1e-9) for slack in slacks if slack < 0)

    def _branch(self, lows: Point, highs: Point) -> None:
        """Search a box depth first, or cheapest first if a heuristic has given an answer."""
        boxes, order = [(0.0, 0, lows, highs)], count(-1, -1)
        while boxes:
            *_, lows, highs = heapq.heappop(boxes)
            highs = self._affordable(lows, highs)
            if any(low > high for low, high in zip(lows, highs, strict=True)):
                continue
            if self._is_over_limit():
                raise _SearchLimitError
            if not self.allows(lows) or (self.follows_heuristic and self._overloaded(highs)):
                continue
            if lows != highs and self._ruled_out(lows, highs):
                continue
            if self._accept(lows) or lows == highs:
                continue
            index = next(index for index, low in enumerate(lows) if low < highs[index])
            split = lows[index] + (highs[index] - lows[index]) // 4
            for box in (
                (with_value(lows, index, split + 1), highs),
                (lows, with_value(highs, index, split)),
            ):
                rank = self.cost(box[0]) if self.follows_heuristic else 0.0
                heapq.heappush(boxes, (rank, next(order), *box))

    def _overloaded(self, point: Point) -> bool:
        return self.allows(point) and not self.evaluations.is_stable(point)

    def _affordable(self, lows: Point, highs: Point) -> Point:
        """The upper ends, lowered to exclude points that cost as much as the best so far."""
        if self.best is None:
            return highs
        spare_cost = self.cost(self.best) * (1 - 1e-12) - self.cost(lows)
        origin = (0,) * len(lows)
        prices = (self.cost(with_value(origin, index, 1)) for index in range(len(lows)))
        return tuple(
            min(high, low + int(spare_cost // price))
            for low, high, price in zip(lows, highs, prices, strict=True)
        )

    def _accept(self, point: Point) -> bool:
        """Evaluate the point, and make it the best if it passes."""
        if not self.allows(point):
            return False
        verdict = self.evaluations.verdict(self.constraints, point)
        if verdict == "pass":
            self.best = point
        elif verdict == "undecided":
            if not self.follows_heuristic or self.evaluations.has_intervals(
                self.constraints, point
            ):
                self.undecided_points.add(point)
            else:
                self._has_untested_point = True
        return verdict == "pass"

    def _evaluate(self, constraints: Sequence[Constraint], point: Point) -> PointSlack:
        known = self.evaluations.try_evaluate(constraints, point, may_simulate=False)
        return known or self.evaluations.evaluate(constraints, point)

    def _set_limits(self) -> None:
        # In a large network each solution costs more, and a complete search is out of reach anyway.
        points = _MAX_POINTS // max(len(self.domains) // 4, 1)
        if self.follows_heuristic:
            scenarios = len({constraint.scenario for constraint in self.constraints})
            points = min(points, _MAX_ENUMERATED)
            self._max_exact_solutions = self.evaluations.exact_solutions + scenarios * points
            self._max_simulations = self.evaluations.simulations + scenarios * _MAX_SIMULATIONS
        else:  # without a first answer there is no fallback, so the search runs longer
            multiple = 1 if self.best else 3
            self._max_exact_solutions = self.evaluations.exact_solutions + multiple * points
            self._max_simulations = multiple * _MAX_SIMULATIONS

    def _is_over_limit(self) -> bool:
        evaluations = self.evaluations
        return (
            evaluations.exact_solutions > self._max_exact_solutions
            or evaluations.simulations > self._max_simulations
        )


class _SearchLimitError(Exception):
    """The search has reached its limits. They are counts, so it ends alike on any machine."""


def with_value(point: tuple[T, ...], index: int, value: T) -> tuple[T, ...]:
    """A copy of the point with one coordinate replaced."""
    return (*point[:index], value, *point[index + 1 :])
