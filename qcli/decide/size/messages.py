"""The sentences in the result of `size`: its `note`, `searched` and `warnings`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import Point, PointEvaluator
from qcli.decide.core.stability import exact_bottleneck, is_stable
from qcli.decide.core.wording import cut_short_text, overload_text, standard_name, windows_text
from qcli.decide.search.boundary import Boundary
from qcli.decide.search.branch_and_bound import Infeasibility
from qcli.decide.search.factor import ScanExtent
from qcli.decide.search.sizing_problem import SizingProblem
from qcli.decide.search.variables import before_signed_changes
from qcli.decide.size.staffing import IntervalStaffing
from qcli.errors import InputError
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path
from qcli.text import quantities, shell
from qcli.text.wording import abbreviated_list, quoted

_TOO_CLOSE = "too close to call. A longer --time-limit may decide it."


def constraint_name(
    evaluations: PointEvaluator[Point], constraint: Constraint, point: Point
) -> str:
    """The name of a constraint's standard, with its interval and (of several) its scenario."""
    models = evaluations.models_at(point)
    model, window = models[constraint.scenario], constraint.query.window
    text = standard_name(constraint, model)
    if window:
        text += f" in {windows_text([window], model.units, constraint.standard.per or math.inf)}"
    if len(models) > 1:
        text += f' in the scenario "{constraint.scenario}"'
    return text


def sentences(*parts: str | None) -> str:
    """Join the sentences that are not empty."""
    return " ".join(filter(None, parts))


def _changes_text(changes: Changes) -> str:
    return abbreviated_list([f"{path}={value}" for path, value in changes.items()], 4)


# Warnings on any answer


def replaced_values(file: ModelFile, path: str, *, is_count: bool) -> Iterator[str]:
    """Warn of each value that a scenario or `--set` gives this path, and the answer replaces."""
    for scenario in file.scenarios_that_set(path):
        signed = _as_signed(file, path, scenario) if is_count else "-10%"
        yield (
            f"The scenario {quoted(scenario)} sets {path}, but the answer replaces that "
            f"value, so the scenario was not checked with it. To apply a change on top of the "
            f"answer, write it with a sign, as in {path}: {signed}"
        )
    if file.is_overridden(path):
        example = shell.flag("--set", f"{path}={'-2' if is_count else '-10%'}")
        yield (
            f"--set gives {path} a value, but the answer replaces it. To apply a change on "
            f"top of the answer, write it with a sign, as in {example}"
        )


def _as_signed(file: ModelFile, path: str, scenario: str) -> str:
    """A scenario's count as a change from the file's, or an example if it is not a plain count."""
    with suppress(InputError, TypeError, ValueError):
        if change := int(file.value_at(path, scenario)) - int(file.value_at(path) or 1):
            return f"{change:+}"
    return "-2"


def answer_overloads(file: ModelFile, scenario: str, station: str) -> str:
    """Warn that the answer leaves a station overloaded in a scenario."""
    where = f" in the scenario {quoted(scenario)}" if len(file.scenarios) > 1 else ""
    return f"With this answer{where}, {overload_text(station)}."


# Servers and capacities


def counts_note(problem: SizingProblem) -> str | None:
    """Say why the answer may not be the cheapest, unless it is proved to be."""
    if undecided := problem.undecided():
        cheaper = _changes_text(problem.changes(undecided[0]))
        return f"This meets the standards, but {cheaper} may too: it is {_TOO_CLOSE}"
    if problem.proved:
        return None
    return (
        f"This meets the standards, but there may be a cheaper answer. {_why_incomplete(problem)}"
    )


def counts_undecided(problem: SizingProblem, point: tuple[int, ...]) -> str:
    """Say that nothing passed, and that the verdict at this point is undecided."""
    return f"With {_changes_text(problem.changes(point))} it is {_TOO_CLOSE}"


def counts_searched(problem: SizingProblem) -> str:
    """Say what a search that proved nothing did try."""

    def ranges(lows: Sequence[int], highs: Sequence[int]) -> str:
        first, last = problem.changes(tuple(lows)), problem.changes(tuple(highs))
        return _changes_text({path: f"{first[path]}..{last[path]}" for path in first})

    search = problem.search
    if problem.is_rigorous and search.box and not problem.undecided():
        which = "cheaper candidate" if search.best else "candidate"
        return f"Every {which} with {ranges(search.least, search.box)} was ruled out."
    tried = [point for point, answers in problem.evaluations.answers.items() if answers]
    if not tried:
        return "No candidate was tried."
    columns = list(zip(*tried, strict=True))
    count = f"{len(tried):,} candidates were" if len(tried) > 1 else "One candidate was"
    return f"{count} tried, with {ranges(list(map(min, columns)), list(map(max, columns)))}."


def counts_infeasible(problem: SizingProblem, infeasibility: Infeasibility) -> str:
    """Explain which standard cannot be met, and why."""
    search, (constraint, point, conflicting) = problem.search, infeasibility
    at = _changes_text(problem.changes(point))
    name = constraint_name(problem.evaluations, constraint, point)
    directions = next(key for key, group in search.groups.items() if constraint in group)
    if max(directions) > 0:
        full = [
            variable.station
            for variable, n, domain in zip(problem.variables, point, search.domains, strict=True)
            if variable.parameter == "servers" and n == domain.most
        ]
        why = "more no longer helps"
        if full:
            why = f'the capacity of "{full[0]}" holds no more servers. Give both to --vary'
        return f"The standard on {name} cannot be met: it still fails with {at}, and {why}."
    if others := [other for other in conflicting if other != constraint]:
        other = constraint_name(problem.evaluations, others[0], point)
        return (
            f"The standard on {other} needs at least {at}, but then the standard on {name} "
            "fails. More would only make that worse."
        )
    return (
        f"The standard on {name} cannot be met: it already fails with {at}, the least that "
        "can do the work, and more would only make it worse."
    )


def no_candidate(problem: SizingProblem, nearest: tuple[int, ...] | None) -> str:
    """Say that no candidate passed, and what is wrong with the one that came nearest."""
    miss = _nearest_miss(problem, nearest) if nearest else None
    if problem.proved:
        return sentences("No candidate meets all the standards.", miss)
    why = _why_incomplete(problem)
    return sentences("No candidate was seen to meet all the standards.", miss, why)


def _nearest_miss(problem: SizingProblem, point: tuple[int, ...]) -> str:
    at = _changes_text(problem.changes(point))
    for model in problem.evaluations.models_at(point).values():
        if not is_stable(model) and (bottleneck := exact_bottleneck(model)):
            return f'"{bottleneck.station}" is overloaded in "{model.scenario}", even with {at}.'
    result = problem.evaluations.evaluate(problem.constraints, point)
    state = "fails" if result.slack.verdict == "fail" else "is undecided"
    name = constraint_name(problem.evaluations, result.tightest, point)
    return f"The nearest is {at}, where the standard on {name} {state}."


def _why_incomplete(problem: SizingProblem) -> str:
    if problem.evaluator.stopped:
        return cut_short_text(interrupted=problem.evaluator.interrupted)
    if problem.is_monotone:
        return "There are too many combinations to rule them all out."
    return "More is not known to be always better in this model, and not all could be tried."


# Staffing by interval

FEWER_MAY_DO = "This meets the standards, but fewer servers may be enough."
ONE_TO_SPARE = "An interval that was too close to call may have one person to spare."
STAFF_NOT_MONOTONE = (
    "More staff is not known to be always better in this model, so fewer may be enough."
)
ALL_LOWERED = (
    "Each interval was lowered until a standard failed. Moving staff between intervals was not "
    "tried, and may save some."
)
NOT_ALL_LOWERED = "Not every interval was lowered as far as possible."
LATEST_STAFF = "The staff shown is the latest that was tried, and may not meet the standards."
NO_OTHER_STAFFING = "No other staffing meets them all either."
MAYBE_OTHER_STAFFING = "Some other staffing may meet them all."


def staffing_fails(search: IntervalStaffing, constraint: Constraint) -> str:
    """Say which standard fails at the staffing that the search ended with."""
    name = constraint_name(search.evaluations, constraint, search.point)
    if constraint in search.staff_constraints:
        return f"The standard on {name} still fails after much staff is added."
    return f"The standard on {name} fails with the staff that the others were found to need."


def staffing_undecided(search: IntervalStaffing, constraint: Constraint) -> str:
    """Say which standard is undecided at the staffing that the search ended with."""
    name = constraint_name(search.evaluations, constraint, search.point)
    return f"The standard on {name} is {_TOO_CLOSE}"


def staffings_searched(search: IntervalStaffing) -> str:
    """Say how many staffings were tried."""
    tried = [point for point, answers in search.evaluations.answers.items() if answers]
    most = max(map(max, tried))
    return f"The search tried {len(tried):,} staffings, with up to {most:,} servers in an interval."


def one_fewer(search: IntervalStaffing, cell: int) -> str:
    """Describe the step short that takes one server from this station and interval."""
    period = search.period
    row, index = divmod(cell, len(period.intervals))
    where = f" at {search.stations[row]}" if len(search.stations) > 1 else ""
    when = windows_text([period.intervals[index]], period.units, period.step)
    return f"one fewer{where} in {when}"


def roster_breaks(name: str, *, certainly: bool) -> str:
    """Warn that the roster's spare people violate a standard."""
    fails = "fails" if certainly else "may fail"
    return f"With all of the roster at the desk, the standard on {name} {fails}."


def staffed_while_closed(search: IntervalStaffing) -> Iterator[str]:
    """Warn of the intervals that the answer staffs although the file gives them no servers."""
    period = search.period
    models = [before_signed_changes(search.file, model) for model in search.file.models()]
    for name, staff in search.staff(search.point).items():
        profiles = [model.stations[model.station_index[name]].shifts for model in models]
        opened = [
            window
            for window, count in zip(period.intervals, staff, strict=True)
            if count and all(shifts and not shifts.average(*window) for shifts in profiles)
        ]
        if opened:
            hours = windows_text(opened, period.units, period.step)
            yield (
                f"The answer staffs {quoted(name)} in {hours}, when the model has 0 servers: "
                "size reads a 0 as the present staff, not as closed hours. To keep them closed, "
                "compare counts for the other hours with qcli sweep "
                + _vary_busiest_step(search.file, name)
            )


def _vary_busiest_step(file: ModelFile, station: str) -> str:
    keys = ("stations", station, "servers", "profile")
    steps = file.value_at(join_path(*keys), file.scenarios[0])
    most, start = max((int(quantities.number(count)), start) for start, count in steps.items())
    return shell.flag("--vary", f"{join_path(*keys, start)}={max(most - 3, 1)}..{most + 3}")


# Speeds and link capacities

OTHER_STATION_OVERLOADED = "Another station is overloaded, whatever this speed is."
SPEED_NOT_MONOTONE = "Faster is not known to be always better here, so less may be enough."
RANGE_TOO_NARROW = "The standards hold, if at all, in too narrow a range."
OTHER_SPLITS = "The budget is split by the square-root rule; some other split may need less."
ONE_SPLIT_TRIED = "Only the split with the least mean delay was tried."
BEST_SPLIT_FAILS = "This is the split with the least mean delay, but a standard fails on it."


def factors_searched(scan: ScanExtent) -> str:
    """Say which speeds or capacities a scan tried."""
    return f"The search tried {scan}, as factors on the speed or capacity."


def speed_note(boundary: Boundary) -> str | None:
    """Qualify an answer that is set by saturation, or located by simulation."""
    if boundary.cause is None:
        return "No standard sets the limit: below this the queue grows without bound."
    if boundary.error is None:
        return None
    return f"Simulation locates the least value to about {boundary.error / boundary.value:.1%}."


def speeds_conflict(needs_more: str, needs_less: str) -> str:
    """Say that two standards have no speed in common."""
    return (
        f"At the least value that meets the standard on {needs_more}, "
        f"the standard on {needs_less} fails."
    )


def no_speed_meets(name: str) -> str:
    """Say that a standard is proved to fail at every speed."""
    return f"The standard on {name} is met at no speed or capacity, however great or small."


def no_speed_tried_meets(name: str, *, with_others: bool) -> str:
    """Say that a standard failed at every speed that was tried."""
    others = " together with the others" if with_others else ""
    return f"No speed or capacity that was tried meets the standard on {name}{others}."


def budget_too_small(needed: str) -> str:
    """Say that the links would saturate within the budget."""
    return f"The budget cannot carry the traffic: it takes over {needed}."


def unused_links(paths: Sequence[str], *, in_budget: bool) -> str:
    """Warn of the links that carry no traffic."""
    effect = "get almost no capacity" if in_budget else "keep their capacity, outside the budget"
    return f"No message needs these links, which {effect}: {', '.join(paths[:6])}."
