"""The cheapest whole numbers at which every bound holds, by branch and bound.

A box of candidates is dropped when some bound fails even at the corner that suits it best. So no
more is assumed than each bound's own trend, and a bound without one is tried point by point.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count, islice
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint, Slack
from qcli.decide.core.point_evaluator import PointEvaluator, PointSlack

Point = tuple[int, ...]
Directions = tuple[int, ...]  # for each knob: 1 if a bound wants more of it, -1 less, 0 unknown
ConstraintGroups = Mapping[Directions, Sequence[Constraint]]

_MOST_POINTS = 3_000
_MOST_ENUMERATED = 1_000  # exact solutions, in a search that follows a heuristic one
_MOST_SIMULATIONS = 80
_SPARE = 16  # how far past plenty a bound without a trend is followed


class VariableDomain(NamedTuple):
    least: int
    most: int
    guess: int  # about what the work needs
    cost: float
    levels_off: bool = False  # more than twice the guess plus _SPARE would go unused


class Infeasibility(NamedTuple):
    """A bound that fails at the point that suits it best, and those that ruled out less."""

    bound: Constraint
    point: Point
    rivals: tuple[Constraint, ...] = ()


class BranchAndBound:
    """After `run`: the `best` point that passes, or else perhaps the `obstacle`.

    `allows` says whether a point is a valid model. `implied` bounds follow from the others, and
    serve only to rule points out. A search that goes on `after` a heuristic one starts from its
    answer, and tries the cheapest candidates first.
    """

    def __init__(
        self,
        trials: PointEvaluator[Point],
        dimensions: Sequence[VariableDomain],
        groups: ConstraintGroups,
        *,
        allows: Callable[[Point], bool] = lambda point: True,
        implied: ConstraintGroups | None = None,
        after: "BranchAndBound | None" = None,
    ) -> None:
        self.trials, self.dimensions, self.groups = trials, dimensions, groups
        self.implied = implied or {}
        self.allows, self.follows_heuristic = allows, after is not None
        self.bounds = [bound for group in groups.values() for bound in group]
        self.best: Point | None = after.best if after else None
        self.obstacle: Infeasibility | None = None
        # Points that neither passed nor failed in a short simulation.
        self.doubtful: set[Point] = set(after.doubtful) if after else set()
        self.box: Point | None = None  # up to here, every cheaper point is ruled out or doubtful
        self.complete = False  # the same holds beyond the box
        self._unjudged = False  # some point's simulation gave no interval
        self._most_glances = self._most_simulations = math.inf

    @property
    def least(self) -> Point:
        return tuple(size.least for size in self.dimensions)

    def cost(self, point: Point) -> float:
        # What costs nothing is still kept as small as it can be.
        free = 1e-6 * min((size.cost for size in self.dimensions if size.cost), default=1.0)
        return sum(n * (size.cost or free) for n, size in zip(point, self.dimensions, strict=True))

    def run(self) -> None:
        with suppress(_EnoughTriedError):
            box = self._improve(self.best) if self.best else self._from_scratch()
            if not self._unjudged:
                self.box = self._affordable(self.least, box)
                self.complete = self._nothing_beyond(box) and not self._unjudged

    def _from_scratch(self) -> Point:
        """Find a box that should hold the answer, and search it. Returns its upper ends."""
        plenty = self._plenty(self.least)
        if self.obstacle:
            return tuple(size.most for size in self.dimensions)
        highs = self._doubled(self._while_improving(plenty))
        lows, rivals = self._raised(self.least, plenty, highs)
        if not self._accept(lows) and (obstacle := self._ruled_out(lows, highs)):
            self.obstacle = obstacle._replace(rivals=rivals)
            return highs
        self._set_budget()
        self._climb(lows, highs)
        self._set_budget()
        self._branch(lows, highs)
        return highs

    def _improve(self, best: Point) -> Point:
        """Search among the points that are cheaper than this one. Returns their upper ends."""
        self._set_budget()
        for index, size in enumerate(
            self.dimensions
        ):  # a cheaper answer is most likely next to this one
            while best[index] > size.least and not self._tried_enough():
                if not self._accept(lower := with_value(best, index, best[index] - 1)):
                    break
                best = lower
        ends = zip(self.dimensions, self._doubled(best), strict=True)
        highs = tuple(size.most if size.cost else doubled for size, doubled in ends)
        if not any(map(all, [*self.groups, *self.implied])):  # then each is tried on its own
            budget = _MOST_SIMULATIONS if self.trials.simulations else _MOST_ENUMERATED
            if next(islice(self._cheaper_points(self.least, highs), 2 * budget, None), None):
                raise _EnoughTriedError
        self._branch(self.least, highs)
        return highs

    def _cheaper_points(self, lows: Point, highs: Point, index: int = 0) -> Iterator[Point]:
        if index == len(lows):
            yield lows
            return
        for value in range(lows[index], self._affordable(lows, highs)[index] + 1):
            yield from self._cheaper_points(with_value(lows, index, value), highs, index + 1)

    def _nothing_beyond(self, box: Point) -> bool:
        """Whether the points above the box can be ruled out too. This may find a better one."""
        ends = zip(self.dimensions, box, strict=True)
        reach = self._affordable(self.least, tuple(n if s.levels_off else s.most for s, n in ends))
        if all(most <= high for most, high in zip(reach, box, strict=True)):
            return True
        if len(box) == 1 and (floors := self.groups.get((-1,))):
            return self._sample(floors, (box[0] + 1,)).slack.verdict == "fail"
        if not (self.implied or all(all(wishes) for wishes in self.groups)):
            return False
        self._set_budget()
        self._branch(self.least, reach)
        return True

    def cheaper_doubts(self) -> list[Point]:
        cheaper = (p for p in self.doubtful if not self.best or self.cost(p) < self.cost(self.best))
        return sorted(cheaper, key=lambda point: (self.cost(point), point))

    def _within_limits(self, point: Sequence[int]) -> Point:
        return tuple(min(n, size.most) for n, size in zip(point, self.dimensions, strict=True))

    def _plenty(self, lows: Point) -> Point:
        """Upper ends that no bound rules out, by doubling until more no longer helps."""
        base = [max(size.least, size.guess) for size in self.dimensions]
        extra, before = 0, None
        while True:
            highs = self._within_limits([n + extra for n in base])
            obstacle = self._ruled_out(lows, highs, trends_only=True)
            if obstacle is None:
                return highs
            slack = self._sample([obstacle.bound], obstacle.point).slack
            stuck = before is not None and before[0] == obstacle
            if before and before[0].bound == obstacle.bound and extra > 2 * _SPARE + max(base):
                is_level = slack.worst <= before[1].best + 1e-6 * abs(slack.likely)
                stuck |= is_level and not self._may_hide_progress(obstacle, slack)
            if stuck:
                self.obstacle = obstacle
                return highs
            extra, before = max(1, 2 * extra), (obstacle, slack)

    def _may_hide_progress(self, obstacle: Infeasibility, slack: Slack) -> bool:
        """Far from its limit a slack stays at -1, while more servers may still absorb bursts."""
        if slack.likely > -0.999 or all(size.levels_off for size in self.dimensions):
            return False
        return self.trials.answer(obstacle.bound, obstacle.point).value != math.inf

    def _doubled(self, point: Point) -> Point:
        return self._within_limits([2 * n + _SPARE for n in point])

    def _while_improving(self, point: Point) -> Point:
        """Bounds without a trend may still want much more: follow them while that helps."""
        unknown = [b for wishes, group in self.groups.items() if 0 in wishes for b in group]
        while unknown and self.allows(further := self._doubled(point)):
            here = self._sample(unknown, point).slack
            if here.verdict != "fail":
                break
            if self._sample(unknown, further).slack.worst <= here.best * (1 - 1e-3):
                break
            point = further
        return point

    def _raised(
        self, lows: Point, plenty: Point, highs: Point
    ) -> tuple[Point, tuple[Constraint, ...]]:
        """Each lower end, raised past all that fails however the other knobs are set."""
        rivals: list[Constraint] = []
        for index in range(len(lows)):
            possible = partial(self._possible, lows, highs, index)
            least = first_true(possible, lows[index], plenty[index])
            short = with_value(highs, index, least - 1)
            if least > lows[index] and (obstacle := self._ruled_out(lows, short)):
                rivals.append(obstacle.bound)
            lows = with_value(lows, index, least)
        return lows, tuple(rivals)

    def _possible(self, lows: Point, highs: Point, index: int, most: int) -> bool:
        return not self._ruled_out(lows, with_value(highs, index, most), trends_only=True)

    def _ruled_out(
        self, lows: Point, highs: Point, trends_only: bool = False
    ) -> Infeasibility | None:
        """Where a box is one value wide, a bound needs no trend there to rule it out."""
        for wishes, bounds in [*self.groups.items(), *self.implied.items()]:
            ends = list(zip(wishes, lows, highs, strict=True))
            if all(wish or (low == high and not trends_only) for wish, low, high in ends):
                corner = tuple(high if wish > 0 else low for wish, low, high in ends)
                if not self.allows(corner):
                    continue
                sample = self._sample(bounds, corner)
                if sample.slack.verdict == "fail":
                    return Infeasibility(sample.tightest, corner)
        return None

    def _climb(self, point: Point, highs: Point) -> None:
        """A first answer: add one wherever it helps most for its cost, until all holds.

        Gains shrink as more is added, so an old gain is checked only when it comes to the top.
        """
        gains = [(-float("inf"), index) for index in range(len(point))]
        while not self._accept(point) and gains and not self._tried_enough():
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
        """By what shares of their limits the bounds are missed, in all."""
        self.trials.sure_sample(self.bounds, point)
        slacks = (self._sample([bound], point).slack.worst for bound in self.bounds)
        return sum(-slack / (1 + slack + 1e-9) for slack in slacks if slack < 0)

    def _branch(self, lows: Point, highs: Point) -> None:
        """Depth first, which finds better answers early; after a heuristic, cheapest first."""
        boxes, order = [(0.0, 0, lows, highs)], count(-1, -1)
        while boxes:
            *_, lows, highs = heapq.heappop(boxes)
            highs = self._affordable(lows, highs)
            if any(low > high for low, high in zip(lows, highs, strict=True)):
                continue
            if self._tried_enough():
                raise _EnoughTriedError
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
        return self.allows(point) and not self.trials.keeps_up(point)

    def _affordable(self, lows: Point, highs: Point) -> Point:
        """The upper ends, cut to what would be cheaper than the best so far."""
        if self.best is None:
            return highs
        left = self.cost(self.best) * (1 - 1e-12) - self.cost(lows)
        origin = (0,) * len(lows)
        prices = (self.cost(with_value(origin, index, 1)) for index in range(len(lows)))
        return tuple(
            min(high, low + int(left // price))
            for low, high, price in zip(lows, highs, prices, strict=True)
        )

    def _accept(self, point: Point) -> bool:
        verdict = self.trials.verdict(self.bounds, point) if self.allows(point) else "fail"
        if verdict == "pass":
            self.best = point
        elif verdict == "undecided":
            if self.follows_heuristic and not self.trials.has_intervals(self.bounds, point):
                self._unjudged = True
            else:
                self.doubtful.add(point)
        return verdict == "pass"

    def _sample(self, bounds: Sequence[Constraint], point: Point) -> PointSlack:
        return self.trials.sample(bounds, point, False) or self.trials.sure_sample(bounds, point)

    def _set_budget(self) -> None:
        # In a large network each solution costs more, and ruling out the rest is hopeless anyway.
        points = _MOST_POINTS // max(len(self.dimensions) // 4, 1)
        if self.follows_heuristic:
            scenarios = len({bound.scenario for bound in self.bounds})
            self._most_glances = self.trials.glances + scenarios * min(points, _MOST_ENUMERATED)
            self._most_simulations = self.trials.simulations + scenarios * _MOST_SIMULATIONS
        else:  # without a first answer there is nothing to fall back on, so it goes on longer
            patience = 1 if self.best else 3
            self._most_glances = self.trials.glances + patience * points
            self._most_simulations = patience * _MOST_SIMULATIONS

    def _tried_enough(self) -> bool:
        trials = self.trials
        return trials.glances > self._most_glances or trials.simulations > self._most_simulations


class _EnoughTriedError(Exception):
    """The search is bounded by counts, so that it ends the same way on any machine."""


def with_value(point: Point, index: int, value: int) -> Point:
    return (*point[:index], value, *point[index + 1 :])


def first_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The least number from which on `holds` is true, given that it is at `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return high
