"""The staff for each interval, evaluated over the whole period so that backlogs carry over.

This is a heuristic, after the iterative staffing algorithm of Feldman, Mandelbaum, Massey and Whitt
(2008). One evaluation covers every interval, so many intervals change at once. Staff is added where
a constraint fails until none does, and is then removed wherever possible.
"""

from collections import Counter
from collections.abc import Sequence

from qcli import limits
from qcli.decide.core.constraints import Constraint, constraints_of
from qcli.decide.core.evaluator import LONG_RUN, SHORT_RUN, Evaluator
from qcli.decide.core.monotonicity import (
    group_by_direction,
    known_direction,
    preferred_direction,
    spare_servers_stay_idle,
    usual_direction,
)
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import PointEvaluator, build_models
from qcli.decide.search.branch_and_bound import BranchAndBound, Directions, Point, VariableDomain
from qcli.decide.size.period import StaffingPeriod, stationary_staffing
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path
from qcli.numerics.grouping import grouped

# Heuristic limits on the search.
_MAX_INCREASES = 12
_MAX_TRIMS, _MAX_SIMULATED_TRIMS = 400, 24
_STRIDES = (3, 8)  # intervals are trimmed together only if they lie so far apart
_CONFIRMATIONS = 4
_MAX_ENUMERATED_CELLS = 3
_SMALL_PEAK = 8  # servers


class IntervalStaffing:
    """The search for the staff of each interval: call `add_staff`, `trim` and then `confirm`.

    A point has one cell for each station and interval, ordered by station and then by interval.
    """

    def __init__(
        self, file: ModelFile, evaluator: Evaluator, period: StaffingPeriod, stations: Sequence[str]
    ) -> None:
        self.file, self.evaluator, self.period, self.stations = file, evaluator, period, stations
        self.count, models = len(period.intervals), file.models()
        self.evaluations = PointEvaluator[Point](
            evaluator, lambda point: build_models(file, self.changes(point))
        )
        self.constraints = constraints_of(*models)
        directions = group_by_direction(
            self.constraints, lambda constraint: usual_direction(constraint.query, "servers")
        )
        self.staff_constraints = directions.more + directions.unknown
        self.most = [min(self._max_servers(model, name) for model in models) for name in stations]
        self.costs = [models[0].stations[models[0].station_index[name]].cost for name in stations]
        self.point: Point = ()  # the latest that was evaluated
        self.enough = False  # whether it meets all the constraints that more staff helps
        self.trimmed = False
        self._least: Point = ()
        self._guess: Point = ()
        self._trims_left = 0

    def add_staff(self) -> None:
        """Start from the stationary estimates, and add staff where a constraint fails."""
        self.point = self._start()
        self.enough = self._raise_until_enough()

    def trim(self) -> None:
        """Remove staff wherever the constraints still hold."""
        simulated = self.evaluations.simulations > 0
        self._trims_left = _MAX_SIMULATED_TRIMS if simulated else _MAX_TRIMS
        self._trim(_STRIDES[0])
        while not simulated and self._trim(_STRIDES[1]):
            pass
        self.trimmed = self._trims_left > 0

    def confirm(self) -> None:
        """Run long simulations, and add a server to each interval that is not shown to pass."""
        for attempt in range(1, _CONFIRMATIONS + 1):
            self.evaluations.reevaluate(
                self.constraints, self.point, LONG_RUN._replace(decide_each=True)
            )
            unconfirmed = [
                c for c in self.staff_constraints if self.evaluations.slack(c, self.point).worst < 0
            ]
            if not unconfirmed or attempt == _CONFIRMATIONS:
                return
            cells = {
                cell
                for constraint in unconfirmed
                for cell in self._cells_of(constraint)
                if self.point[cell]
            }
            raised = self._adjusted(dict.fromkeys(cells, 1))
            self.evaluations.evaluate(self.constraints, raised, LONG_RUN._replace(decide_each=True))
            self.point = raised

    def is_monotone(self) -> bool:
        """Whether every constraint is known to be monotone in the staff of each interval."""
        return all(all(directions) for directions in self._known_groups())

    def search_exhaustively(self) -> BranchAndBound | None:
        """Run branch and bound over all the intervals, or return None if it would take too long."""
        is_too_large = len(self.point) > _MAX_ENUMERATED_CELLS and not self.is_monotone()
        if is_too_large or self.evaluations.simulations:
            return None
        models, peak = self.file.models(), max(self._guess)
        # Work that an interval inherits from the busiest one must fit in its spare servers.
        has_idle_surplus = all(map(spare_servers_stay_idle, models)) and peak <= _SMALL_PEAK
        domains = [
            VariableDomain(
                least=self._least[row * self.count + index],
                most=self.most[row],
                guess=self._guess[row * self.count + index],
                cost=cost * (end - start),
                has_idle_surplus=has_idle_surplus,
            )
            for row, cost in enumerate(self.costs)
            for index, (start, end) in enumerate(self.period.intervals)
        ]
        search = BranchAndBound(
            self.evaluations, domains, self._known_groups(), allows=self._is_staffed
        )
        search.run()
        return search

    def _known_groups(self) -> dict[Directions, list[Constraint]]:
        models = self.evaluations.models_at(self.point)

        def directions(constraint: Constraint) -> Directions:
            direction = known_direction(models[constraint.scenario], constraint.query, "shifts")
            return (preferred_direction(constraint, direction),) * len(self.point)

        return grouped(self.constraints, directions)

    def _max_servers(self, model: Model, name: str) -> int:
        capacity = model.stations[model.station_index[name]].capacity or limits.SERVERS
        most = self.file.least_count(_path(name), capacity + 1, model.scenario) - 1
        return min(most, limits.SERVERS)

    def staff(self, point: Point) -> dict[str, Point]:
        """The staff of each interval, by station."""
        count = self.count
        return {name: point[i * count : (i + 1) * count] for i, name in enumerate(self.stations)}

    def changes(self, point: Point) -> Changes:
        return {
            _path(name): self.period.profile(staff) for name, staff in self.staff(point).items()
        }

    def _start(self) -> Point:
        """The first point. An interval with arrivals keeps a server if the file has one then."""
        cells = len(self.stations) * self.count
        guess, least = [0] * cells, [0] * cells
        for model in self.file.models():
            places = [model.station_index[name] for name in self.stations]
            for index, window in enumerate(self.period.intervals):
                with self.evaluator.solving():
                    needed = stationary_staffing(model, places, window)
                for row, staff in enumerate(needed):
                    cell, shifts = row * self.count + index, model.stations[places[row]].shifts
                    # A scenario's signed changes apply on top of the staff that is set.
                    path = _path(self.stations[row])
                    setting = self.file.least_count(path, staff, model.scenario)
                    guess[cell] = max(guess[cell], min(setting, self.most[row]))
                    if staff and (not shifts or shifts.average(*window)):
                        least[cell] = max(
                            least[cell], self.file.least_count(path, 1, model.scenario)
                        )
        self._least, self._guess = tuple(least), tuple(guess)
        return self._guess

    def _understaffed(self, point: Point) -> list[Constraint]:
        """The failing constraints that more staff helps, judged by point estimates alone."""
        if not self.staff_constraints:
            return []
        self.evaluations.evaluate(self.constraints, point, SHORT_RUN._replace(decide_each=True))
        return [
            constraint
            for constraint in self.staff_constraints
            if self.evaluations.slack(constraint, point).estimate < 0
        ]

    def _is_stable(self, point: Point) -> bool:
        return self._is_staffed(point) and self.evaluations.is_stable(point)

    def _is_staffed(self, point: Point) -> bool:
        return all(
            self.file.count_after(_path(name), max(staff), scenario) > 0
            for name, staff in self.staff(point).items()
            for scenario in self.file.scenarios
        )

    def _raise_until_enough(self) -> bool:
        """Add staff where a constraint fails. Returns whether none fails in the end."""
        misses: Counter[int] = Counter()
        for _ in range(_MAX_INCREASES):
            if not self._is_stable(self.point):
                self.point = self._adjusted({c: 1 + n // 8 for c, n in enumerate(self.point)})
                continue
            failing = self._understaffed(self.point)
            if not failing:
                return True
            cells = {cell for constraint in failing for cell in self._cells_of(constraint)}
            misses.update(cells)
            # An interval that keeps failing may need help with its backlog, before it or after.
            steps = {
                self._neighbour(c, side): 1 for c in cells if misses[c] > 2 for side in (-1, 1)
            }
            steps |= {cell: 2 ** max(misses[cell] - 3, 0) for cell in cells}
            if (raised := self._adjusted(steps)) == self.point:
                break
            self.point = raised
        return self._is_stable(self.point) and not self._understaffed(self.point)

    def _trim(self, stride: int) -> bool:
        """Lower every `stride`-th interval at once. Returns whether any server was removed."""
        before, tight = self.point, set[int]()
        costliest_first = sorted(range(len(self.costs)), key=lambda row: -self.costs[row])
        batches = [
            [row * self.count + index for index in range(first, self.count, stride)]
            for row in costliest_first
            for first in range(min(stride, self.count))
        ]
        while batches and self._trims_left > 0:
            batch = [c for c in batches.pop(0) if c not in tight and self.point[c] > self._least[c]]
            if not batch:
                continue
            self._trims_left -= 1
            lowered = self._adjusted(dict.fromkeys(batch, -1))
            failing = self._understaffed(lowered) if self._is_stable(lowered) else None
            if failing == []:
                self.point = lowered
                batches.append(batch)
            elif responsible := self._responsible_cells(batch, failing or []):
                tight |= responsible
                batches.insert(0, batch)
            else:
                batches += [batch[::2], batch[1::2]]
        return self.point != before

    def _responsible_cells(self, batch: list[int], failing: list[Constraint]) -> set[int]:
        """The cells of a batch that are the only possible cause of some failure."""
        if len(batch) == 1:
            return set(batch)
        found = set[int]()
        for constraint in failing:
            cells = self._cells_of(constraint)
            near = {self._neighbour(cell, side) for cell in cells for side in (-1, 0, 1)}
            candidates = set(cells).intersection(batch) or near.intersection(batch)
            if len(candidates) == 1:
                found |= candidates
        return found

    def _cells_of(self, constraint: Constraint) -> list[int]:
        """The cells of the stations and intervals that a constraint is about."""
        named = constraint.query.station
        rows = [self.stations.index(named)] if named in self.stations else range(len(self.stations))
        intervals = self.period.overlapping(constraint.query.window)
        return [row * self.count + index for row in rows for index in intervals]

    def _neighbour(self, cell: int, side: int) -> int:
        row, index = divmod(cell, self.count)
        moved = index + side
        inside = moved % self.count if self.period.period else min(max(moved, 0), self.count - 1)
        return row * self.count + inside

    def _adjusted(self, steps: dict[int, int]) -> Point:
        """The current point with these amounts added to its cells."""
        return tuple(
            min(staff + steps.get(cell, 0), self.most[cell // self.count])
            for cell, staff in enumerate(self.point)
        )


def _path(station: str) -> str:
    return join_path("stations", station, "servers")
