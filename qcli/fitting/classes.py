"""Sorting tasks into classes, and ranking these."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Ints
from qcli.tables import limits
from qcli.tables.cells.labels import Labels, key_of
from qcli.tables.log.tasks import Log
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell
from qcli.text.wording import choices, quoted

_URGENCY = [
    "blocker",
    "flash",
    "emergency",
    "immediate",
    "critical",
    "highest",
    "urgent",
    "vip",
    "high",
    "major",
    "medium",
    "moderate",
    "normal",
    "standard",
    "routine",
    "minor",
    "low",
    "lowest",
    "trivial",
]
_RESERVED = "each"  # as in `class: each`
_MOST_PRIORITIES = limits.CLASSES // 2 - 1  # any others share the last place


class Classes(NamedTuple):
    """By priority, then by size."""

    names: list[str]
    priorities: list[int | None]
    codes: Ints  # of each task


def classes_of(log: Log, options: Options, ledger: Ledger) -> Classes:
    """A class for each pair of the log's class and priority."""
    count = len(log.arrival)
    kinds = log.labels.get("class") or Labels(["tasks"], [""], np.zeros(count, np.int64))
    levels, level_names = _levels(log, options, ledger)
    paired = kinds.codes * len(level_names) + levels
    counts = np.bincount(paired)
    pairs = np.flatnonzero(counts)
    codes, sizes = (np.cumsum(counts > 0) - 1)[paired], counts[pairs]
    kind_of, level_of = np.divmod(pairs, len(level_names))
    splits = np.bincount(kind_of)
    by_size = np.lexsort((pairs, -sizes))
    crowded = len(pairs) > limits.CLASSES
    named = by_size[: limits.CLASSES - len(level_names)] if crowded else by_size
    # Every other pair joins the rest of its level.
    entries = [
        (int(level_of[pair]), kinds.names[kind_of[pair]] or "unnamed", splits[kind_of[pair]] > 1)
        for pair in named
    ]
    position = len(named) + level_of
    position[named] = np.arange(len(named))
    entries += [(level, "other", len(level_names) > 1) for level in range(len(level_names))]
    if crowded:
        ledger.warnings.append(
            f'The log has {len(pairs):,} classes; all but the {len(named)} largest are "other". '
            "Use --column class= to have one class, or name another column."
        )
    used = sorted(np.unique(position).tolist(), key=lambda entry: (entries[entry][0], entry))
    renumbered = np.zeros(len(entries), np.int64)
    renumbered[used] = np.arange(len(used))
    names: list[str] = []
    for level, name, split in (entries[entry] for entry in used):
        stem = name if "class" in log.labels else ""
        names.append(_unused(f"{stem} {level_names[level]}".strip() if split else name, names))
    ranked = len(level_names) > 1
    priorities = [entries[entry][0] + 1 if ranked else None for entry in used]
    return Classes(names, priorities, renumbered[position][codes])


def _unused(name: str, taken: list[str]) -> str:
    while name in taken or name == _RESERVED:
        name += "_"
    return name


def _levels(log: Log, options: Options, ledger: Ledger) -> tuple[Ints, list[str]]:
    """Each task's level, from 0 for the most urgent, and the levels' names."""
    labels = log.labels.get("priority") or (log.labels.get("class") if options.priorities else None)
    if labels is None and options.priorities:
        raise ledger.refusal(
            "there is no column of priorities. Name it with --column priority=NAME",
            place="--priorities",
        )
    order = _order(labels, options, ledger) if labels else []
    if not labels or not order:
        return np.zeros(len(log.arrival), np.int64), [""]
    rank = {key: index for index, key in enumerate(order[:_MOST_PRIORITIES])}
    levels = np.array([rank.get(key, len(rank)) for key in labels.keys])
    names = [
        "/".join(
            sorted(labels.names[code] or "none" for code in np.flatnonzero(levels == level)[:4])
        )
        for level in range(levels.max() + 1)
    ]
    if not options.priorities and len(names) > 1:
        ledger.notes.append(
            f"Priorities, highest first, were taken to be {', '.join(names)}. "
            "If that is wrong, list them with --priorities."
        )
        if _top_waits_longest(log, levels[labels.codes]):
            ledger.warnings.append(
                f"Priority {names[0]} was taken as the highest, yet it waits longest. If it is "
                f"the lowest, add {_priorities_flag(labels, order[::-1])}"
            )
    return levels[labels.codes], [f"priority {name}" for name in names]


def _order(labels: Labels, options: Options, ledger: Ledger) -> list[str]:
    """The keys of the priorities, highest first. Any that are not listed share the last place."""
    if options.priorities:
        values = _rejoined(options.priorities, labels)
        for value in values:
            if key_of(value) not in labels.keys:
                ledger.warnings.append(
                    f"--priorities: no row has {quoted(value)}. {choices(value, labels.names)}"
                )
        listed = dict.fromkeys(map(key_of, values))
        return [key for key in listed if key in labels.keys]
    keys = [key for key in labels.keys if key]
    numbers = {key: re.search(r"-?\d{1,9}" if key[0] == "-" else r"\d{1,9}", key) for key in keys}
    if all(numbers.values()):
        return [key for _, key in sorted((int(n[0]), key) for key, n in numbers.items() if n)]
    if set(keys) <= set(_URGENCY):
        return sorted(keys, key=_URGENCY.index)
    if len(keys) > 1:
        ledger.warnings.append(
            "The order of the priorities is not known, so all tasks rank alike. List them, highest "
            f"first: {_priorities_flag(labels, keys)}"
        )
    return []


def _rejoined(pieces: Sequence[str], labels: Labels) -> list[str]:
    """The priorities in a list that was split at commas, some of which may be inside a name."""
    unused = set(labels.keys)
    most_pieces = 1 + max(name.count(",") for name in labels.names)
    values, first = [], 0
    while first < len(pieces):
        ends = range(min(first + most_pieces, len(pieces)), first, -1)
        end = next((e for e in ends if key_of(",".join(pieces[first:e])) in unused), first + 1)
        values.append(",".join(pieces[first:end]))
        unused.discard(key_of(values[-1]))
        first = end
    return values


def _priorities_flag(labels: Labels, keys: list[str]) -> str:
    """The flag that ranks the priorities with these keys, or as many as can be ranked."""
    name_of = dict(zip(labels.keys, labels.names, strict=True))
    return shell.flag("--priorities", ",".join(name_of[key] for key in keys[:_MOST_PRIORITIES]))


def _top_waits_longest(log: Log, levels: Ints) -> bool:
    """Among tasks that had to wait, the most urgent should have waited least."""
    top, rest = (log.wait[(log.wait > 0) & rows] for rows in (levels == 0, levels > 0))
    if min(len(top), len(rest)) < 30:
        return False
    noise = np.sqrt(top.var() / len(top) + rest.var() / len(rest))
    return bool(top.mean() > 1.1 * rest.mean() + 4 * noise)
