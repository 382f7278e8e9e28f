"""A policy as a card for the desk: an order or thresholds, a small grid, and what it is worth."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from qcli.measures.policy import PolicyEntry, RuleReward
from qcli.render.blocks import Block, Notes, Paragraph, TableBlock
from qcli.render.numbers import NO_VALUE, format_quantity

_COVERED = 0.999  # of decisions: larger counts are left off the card
_MOST_ROWS, _MOST_COLUMNS, _MOST_SITUATIONS = 9, 4, 12
_IN_JSON = "--all shows more, and --format json all"


class _Band(NamedTuple):
    """Neighbouring counts that are treated alike."""

    label: str
    least: int


def policy_blocks(
    entries: Sequence[PolicyEntry], rules: Sequence[RuleReward], unit: str | None, show_all: bool
) -> Iterator[Block]:
    """For one scenario."""
    yield from _Card(entries, unit, show_all).blocks()
    if rules:
        yield from _comparison(rules)


class _Card:
    def __init__(self, entries: Sequence[PolicyEntry], unit: str | None, show_all: bool) -> None:
        self._unit, self._everything = unit, show_all
        self._names = list(entries[0].waiting)
        self._at = {tuple(entry.waiting.values()): entry for entry in entries}
        self._ends = [max(counts) for counts in zip(*self._at, strict=True)]
        self._tops = self._ends if show_all else list(map(self._usual_top, self._names))
        self._usual = [
            entry
            for counts, entry in self._at.items()
            if all(count <= top for count, top in zip(counts, self._tops, strict=True))
        ]
        ways = {(entry.task_class, entry.option) for entry in entries}
        self._options = Counter(name for name, _ in ways)
        self._thinned = False

    def blocks(self) -> Iterator[Block]:
        order = self._order()
        varies = len({(e.task_class, self._how(e)) for e in self._usual}) > len(self._options)
        if order and len(order) > 1:
            yield Paragraph(f"Serve {', then '.join(order)}: the oldest task of the class first.")
        elif len(self._names) == 2:
            yield from self._thresholds()
        if len(self._names) > 2 and (varies or not order):
            yield from self._situations()
        elif varies:
            yield from self._grid() if len(self._names) == 2 else self._ladder()
        else:
            ways = {entry.task_class: self._how(entry) for entry in self._usual}
            yield Notes([f"{name}: {ways[name]}." for name in self._names if name in ways], "plain")
        if varies:
            yield Notes(list(self._keys()))

    def _usual_top(self, name: str) -> int:
        shares: dict[int, float] = {}
        for entry in self._at.values():
            count = entry.waiting[name]
            shares[count] = shares.get(count, 0.0) + (entry.share or 0.0)
        counts = sorted(shares)
        covered = zip(counts, accumulate(map(shares.__getitem__, counts)), strict=True)
        return max(next((count for count, share in covered if share >= _COVERED), counts[-1]), 2)

    def _order(self) -> list[str] | None:
        """The priority order that the policy amounts to on the card, if there is one."""
        order: list[str] = []
        left = self._usual
        while left:
            passed_over = {n for e in left for n, k in e.waiting.items() if k and n != e.task_class}
            first = next((e.task_class for e in left if e.task_class not in passed_over), None)
            if first is None:
                return None
            order.append(first)
            left = [entry for entry in left if not entry.waiting[first]]
        return order if any(sum(counts) > 1 for counts in self._at) else None

    def _how(self, entry: PolicyEntry) -> str:
        limit = self._limit(entry)
        return ", ".join(
            filter(None, [entry.option, f"stop at {limit}" if limit else "to the end"])
        )

    def _limit(self, entry: PolicyEntry) -> str | None:
        return None if entry.allot is None else format_quantity(entry.allot, "time", self._unit, 2)

    def _brief(self, *counts: int) -> str:
        entry = self._at.get(counts)
        if entry is None:
            return ""
        option = entry.option if self._options[entry.task_class] > 1 else None
        return " ".join(filter(None, [entry.task_class, option, self._limit(entry)]))

    def _bands(
        self, axis: int, key: Callable[[int], Hashable], first: int, most: int
    ) -> list[_Band]:
        """If there are too many, some are left out, and more of them among the high counts."""
        bands, end = [], self._ends[axis]
        for _, run in groupby(range(first, end + 1), key):
            low, *rest = run
            high = rest[-1] if rest else low
            label = f"{low}+" if high == end and rest else f"{low}–{high}" if rest else str(low)
            if low <= self._tops[axis]:
                bands.append(_Band(label, low))
        if len(bands) <= most or self._everything:
            return bands
        self._thinned = True
        spread = (round(len(bands) ** (place / (most - 1))) - 1 for place in range(most))
        return [bands[max(index, place)] for place, index in enumerate(spread)]

    def _ladder(self) -> Iterator[Block]:
        def how(count: int) -> str:
            return self._how(self._at[count,])

        lines = [[band.label, how(band.least)] for band in self._bands(0, how, 1, _MOST_ROWS)]
        yield TableBlock(["waiting", "serve the oldest"], lines, labels=2)

    def _thresholds(self) -> Iterator[Block]:
        first, second = self._names

        def when(count: int) -> str:
            others = range(1, min(self._tops[1], self._ends[1]) + 1)
            runs = groupby(others, lambda other: self._at[count, other].task_class == second)
            spans = [list(run) for chosen, run in runs if chosen]
            words = [
                f"{span[0]} or more" if span[-1] == others[-1] else f"{span[0]} to {span[-1]}"
                for span in spans
            ]
            return ", or ".join(words) + " wait" if words else f"never, up to {others[-1]} waiting"

        lines = [[band.label, when(band.least)] for band in self._bands(0, when, 1, _MOST_ROWS)]
        yield TableBlock([f"{first} waiting", f"serve {second} first if"], lines, labels=2)

    def _grid(self) -> Iterator[Block]:
        down, across = (range(top + 1) for top in self._tops)
        rows = self._bands(0, lambda n: tuple(self._brief(n, m) for m in across), 0, _MOST_ROWS)
        columns = self._bands(1, lambda m: tuple(self._brief(n, m) for n in down), 0, _MOST_COLUMNS)
        first, second = self._names
        yield TableBlock(
            ["waiting", *(f"{column.label} {second}" for column in columns)],
            [
                [f"{row.label} {first}", *(self._brief(row.least, c.least) for c in columns)]
                for row in rows
            ],
        )

    def _situations(self) -> Iterator[Block]:
        commonest = sorted(self._usual, key=lambda e: (-(e.share or 0), sum(e.waiting.values())))
        shown = commonest if self._everything else commonest[:_MOST_SITUATIONS]
        lines = [
            [
                ", ".join(f"{count} {name}" for name, count in entry.waiting.items() if count),
                f"{entry.task_class}, {self._how(entry)}",
            ]
            for entry in shown
        ]
        yield TableBlock(["waiting", "serve"], lines, prose=[1])
        if len(shown) < len(self._at):
            share = sum(entry.share or 0.0 for entry in shown)
            covered = f"These are {share:.0%} of the decisions" if share else "There are more cases"
            yield Notes([f"{covered}: {_IN_JSON}."])

    def _keys(self) -> Iterator[str]:
        timed = len(self._names) == 2 and any(entry.allot for entry in self._usual)
        yield "The counts include the task that starts." + timed * " A time is when to cut it off."
        if self._thinned:
            yield f"Some counts are left out: {_IN_JSON}."


def _comparison(rules: Sequence[RuleReward]) -> Iterator[Block]:
    def earned(rule: RuleReward) -> str:
        if rule.reward_share is None:
            return NO_VALUE
        return "≈ " * (rule.quality != "exact") + format_quantity(
            rule.reward_share, "share", None, 4
        )

    def short(rule: RuleReward) -> str:
        if rule.shortfall is None or rule.rule == "optimal":
            return ""
        return f"{rule.shortfall * 100:.2f} points"

    lines = [[rule.rule, earned(rule), short(rule)] for rule in rules]
    yield TableBlock(["rule", "reward_share", "short of optimal"], lines)
    if notes := [f"{NO_VALUE} {r.rule}: {r.note}." for r in rules if r.reward_share is None]:
        yield Notes(notes)
