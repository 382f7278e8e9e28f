"""A scheduling policy as instructions for the person at the desk, and the reward that it earns."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from qcli.measures.policy import PolicyEntry, RuleReward
from qcli.render.blocks import Block, Notes, Paragraph, TableBlock
from qcli.render.numbers import NO_VALUE, format_quantity

_COVERED = 0.999  # the share of decisions to show; rarer states with larger counts are left out
_MAX_ROWS, _MAX_COLUMNS, _MAX_STATES = 9, 4, 12
_IN_JSON = "--all shows more, and --format json all"


class _CountRange(NamedTuple):
    """A range of neighbouring counts in which the policy acts alike."""

    label: str
    least: int


def policy_blocks(
    entries: Sequence[PolicyEntry], rules: Sequence[RuleReward], unit: str | None, show_all: bool
) -> Iterator[Block]:
    """The instructions for one scenario's policy, and its comparison with the simple rules."""
    yield from _PolicyCard(entries, unit, show_all).blocks()
    if rules:
        yield from _comparison(rules)


class _PolicyCard:
    """Summarizes a policy as a priority order, thresholds, a grid, or a list of common states."""

    def __init__(self, entries: Sequence[PolicyEntry], unit: str | None, show_all: bool) -> None:
        self._unit, self._everything = unit, show_all
        self._names = list(entries[0].waiting)
        self._entry_at = {tuple(entry.waiting.values()): entry for entry in entries}
        self._ends = [max(counts) for counts in zip(*self._entry_at, strict=True)]
        self._usual_maxima = self._ends if show_all else list(map(self._usual_maximum, self._names))
        self._usual = [
            entry
            for counts, entry in self._entry_at.items()
            if all(count <= top for count, top in zip(counts, self._usual_maxima, strict=True))
        ]
        ways = {(entry.task_class, entry.option) for entry in entries}
        self._options = Counter(name for name, _ in ways)
        self._thinned = False

    def blocks(self) -> Iterator[Block]:
        """The simplest of those forms that describes the policy."""
        order = self._order()
        varies = len({(e.task_class, self._service_text(e)) for e in self._usual}) > len(
            self._options
        )
        if order and len(order) > 1:
            yield Paragraph(f"Serve {', then '.join(order)}: the oldest task of the class first.")
        elif len(self._names) == 2:
            yield from self._thresholds()
        if len(self._names) > 2 and (varies or not order):
            yield from self._common_states()
        elif varies:
            yield from self._grid() if len(self._names) == 2 else self._by_count()
        else:
            ways = {entry.task_class: self._service_text(entry) for entry in self._usual}
            yield Notes([f"{name}: {ways[name]}." for name in self._names if name in ways], "plain")
        if varies:
            yield Notes(list(self._explanations()))

    def _usual_maximum(self, name: str) -> int:
        """The number waiting of a class that covers nearly all decisions."""
        shares: dict[int, float] = {}
        for entry in self._entry_at.values():
            count = entry.waiting[name]
            shares[count] = shares.get(count, 0.0) + (entry.share or 0.0)
        counts = sorted(shares)
        covered = zip(counts, accumulate(map(shares.__getitem__, counts)), strict=True)
        return max(next((count for count, share in covered if share >= _COVERED), counts[-1]), 2)

    def _order(self) -> list[str] | None:
        """The priority order that the policy follows in the usual states, if there is one."""
        order: list[str] = []
        left = self._usual
        while left:
            passed_over = {n for e in left for n, k in e.waiting.items() if k and n != e.task_class}
            first = next((e.task_class for e in left if e.task_class not in passed_over), None)
            if first is None:
                return None
            order.append(first)
            left = [entry for entry in left if not entry.waiting[first]]
        return order if any(sum(counts) > 1 for counts in self._entry_at) else None

    def _service_text(self, entry: PolicyEntry) -> str:
        """In words, how the chosen task is served: its option and its cut-off time."""
        limit = self._limit(entry)
        return ", ".join(
            filter(None, [entry.option, f"stop at {limit}" if limit else "to the end"])
        )

    def _limit(self, entry: PolicyEntry) -> str | None:
        return None if entry.allot is None else format_quantity(entry.allot, "time", self._unit, 2)

    def _brief(self, *counts: int) -> str:
        """The action in one state, short enough for a cell of the grid."""
        entry = self._entry_at.get(counts)
        if entry is None:
            return ""
        option = entry.option if self._options[entry.task_class] > 1 else None
        return " ".join(filter(None, [entry.task_class, option, self._limit(entry)]))

    def _count_ranges(
        self, axis: int, key: Callable[[int], Hashable], first: int, most: int
    ) -> list[_CountRange]:
        """Ranges of counts with the same action. If there are too many, high ones are thinned."""
        bands, end = [], self._ends[axis]
        for _, run in groupby(range(first, end + 1), key):
            low, *rest = run
            high = rest[-1] if rest else low
            label = f"{low}+" if high == end and rest else f"{low}–{high}" if rest else str(low)
            if low <= self._usual_maxima[axis]:
                bands.append(_CountRange(label, low))
        if len(bands) <= most or self._everything:
            return bands
        self._thinned = True
        spread = (round(len(bands) ** (place / (most - 1))) - 1 for place in range(most))
        return [bands[max(index, place)] for place, index in enumerate(spread)]

    def _by_count(self) -> Iterator[Block]:
        """For one class: how to serve, by the number waiting."""

        def how(count: int) -> str:
            return self._service_text(self._entry_at[count,])

        lines = [[band.label, how(band.least)] for band in self._count_ranges(0, how, 1, _MAX_ROWS)]
        yield TableBlock(["waiting", "serve the oldest"], lines, labels=2)

    def _thresholds(self) -> Iterator[Block]:
        """For two classes: how many of the second must wait for it to go first."""
        first, second = self._names

        def when(count: int) -> str:
            others = range(1, min(self._usual_maxima[1], self._ends[1]) + 1)
            runs = groupby(others, lambda other: self._entry_at[count, other].task_class == second)
            spans = [list(run) for chosen, run in runs if chosen]
            words = [
                f"{span[0]} or more" if span[-1] == others[-1] else f"{span[0]} to {span[-1]}"
                for span in spans
            ]
            return ", or ".join(words) + " wait" if words else f"never, up to {others[-1]} waiting"

        lines = [
            [band.label, when(band.least)] for band in self._count_ranges(0, when, 1, _MAX_ROWS)
        ]
        yield TableBlock([f"{first} waiting", f"serve {second} first if"], lines, labels=2)

    def _grid(self) -> Iterator[Block]:
        """For two classes: the action for each pair of counts."""
        down, across = (range(top + 1) for top in self._usual_maxima)
        rows = self._count_ranges(
            0, lambda n: tuple(self._brief(n, m) for m in across), 0, _MAX_ROWS
        )
        columns = self._count_ranges(
            1, lambda m: tuple(self._brief(n, m) for n in down), 0, _MAX_COLUMNS
        )
        first, second = self._names
        yield TableBlock(
            ["waiting", *(f"{column.label} {second}" for column in columns)],
            [
                [f"{row.label} {first}", *(self._brief(row.least, c.least) for c in columns)]
                for row in rows
            ],
        )

    def _common_states(self) -> Iterator[Block]:
        """For more classes: the action in each of the most common states."""
        commonest = sorted(self._usual, key=lambda e: (-(e.share or 0), sum(e.waiting.values())))
        shown = commonest if self._everything else commonest[:_MAX_STATES]
        lines = [
            [
                ", ".join(f"{count} {name}" for name, count in entry.waiting.items() if count),
                f"{entry.task_class}, {self._service_text(entry)}",
            ]
            for entry in shown
        ]
        yield TableBlock(["waiting", "serve"], lines, prose=[1])
        if len(shown) < len(self._entry_at):
            share = sum(entry.share or 0.0 for entry in shown)
            covered = f"These are {share:.0%} of the decisions" if share else "There are more cases"
            yield Notes([f"{covered}: {_IN_JSON}."])

    def _explanations(self) -> Iterator[str]:
        timed = len(self._names) == 2 and any(entry.allot for entry in self._usual)
        counts = "The counts include the task that starts."
        yield f"{counts} A time is when to cut it off." if timed else counts
        if self._thinned:
            yield f"Some counts are left out: {_IN_JSON}."


def _comparison(rules: Sequence[RuleReward]) -> Iterator[Block]:
    def earned(rule: RuleReward) -> str:
        if rule.reward_share is None:
            return NO_VALUE
        mark = "" if rule.quality == "exact" else "≈ "
        return mark + format_quantity(rule.reward_share, "share", None, 4)

    def short(rule: RuleReward) -> str:
        if rule.shortfall is None or rule.rule == "optimal":
            return ""
        return f"{rule.shortfall * 100:.2f} points"

    lines = [[rule.rule, earned(rule), short(rule)] for rule in rules]
    yield TableBlock(["rule", "reward_share", "short of optimal"], lines)
    if notes := [f"{NO_VALUE} {r.rule}: {r.note}." for r in rules if r.reward_share is None]:
        yield Notes(notes)
