"""Assigning the tasks of a log to classes, and ordering the classes by priority."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcli.fitting.estimation import limits
from qcli.fitting.estimation.options import EstimationOptions
from qcli.numerics.arrays import Ints
from qcli.tables.cells.labels import LabelColumn, label_key
from qcli.tables.log.tasks import TaskLog
from qcli.tables.reading_report import ReadingReport
from qcli.text import shell
from qcli.text.wording import choices, quoted

_URGENCY_WORDS = [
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
_RESERVED_NAME = "each"  # as in `class: each`
_MAX_PRIORITIES = limits.CLASSES // 2 - 1  # any others share the lowest priority


class ClassAssignment(NamedTuple):
    """The classes, ordered by priority and then by size, and the class of each task."""

    names: list[str]
    priorities: list[int | None]
    codes: Ints  # for each task, an index into `names`


def assign_classes(
    log: TaskLog, options: EstimationOptions, report: ReadingReport
) -> ClassAssignment:
    """Make a class for each combination of class label and priority in the log.

    If there are too many, the rarest are merged into one class "other" for each priority.
    """
    count = len(log.arrival)
    labels = log.labels.get("class") or LabelColumn(["tasks"], [""], np.zeros(count, np.int64))
    levels, level_names = _priority_levels(log, options, report)
    paired = labels.codes * len(level_names) + levels
    counts = np.bincount(paired)
    pairs = np.flatnonzero(counts)
    codes, sizes = (np.cumsum(counts > 0) - 1)[paired], counts[pairs]
    label_of, level_of = np.divmod(pairs, len(level_names))
    levels_per_label = np.bincount(label_of)
    by_size = np.lexsort((pairs, -sizes))
    too_many = len(pairs) > limits.CLASSES
    named = by_size[: limits.CLASSES - len(level_names)] if too_many else by_size
    # Each entry is a level, a name, and whether the name needs the level to be unique.
    entries = [
        (
            int(level_of[pair]),
            labels.names[label_of[pair]] or "unnamed",
            levels_per_label[label_of[pair]] > 1,
        )
        for pair in named
    ]
    position = len(named) + level_of
    position[named] = np.arange(len(named))
    entries += [(level, "other", len(level_names) > 1) for level in range(len(level_names))]
    if too_many:
        report.warnings.append(
            f'The log has {len(pairs):,} classes; all but the {len(named)} largest are "other". '
            "Use --column class= to have one class, or name another column."
        )
    used = sorted(np.unique(position).tolist(), key=lambda entry: (entries[entry][0], entry))
    renumbered = np.zeros(len(entries), np.int64)
    renumbered[used] = np.arange(len(used))
    names: list[str] = []
    for level, name, split in (entries[entry] for entry in used):
        stem = name if "class" in log.labels else ""
        names.append(_unique_name(f"{stem} {level_names[level]}".strip() if split else name, names))
    ranked = len(level_names) > 1
    priorities = [entries[entry][0] + 1 if ranked else None for entry in used]
    return ClassAssignment(names, priorities, renumbered[position][codes])


def _unique_name(name: str, taken: list[str]) -> str:
    while name in taken or name == _RESERVED_NAME:
        name += "_"
    return name


def _priority_levels(
    log: TaskLog, options: EstimationOptions, report: ReadingReport
) -> tuple[Ints, list[str]]:
    """Return each task's priority level, where 0 is the most urgent, and the levels' names."""
    labels = log.labels.get("priority") or (log.labels.get("class") if options.priorities else None)
    if labels is None and options.priorities:
        raise report.error(
            "there is no column of priorities. Name it with --column priority=NAME",
            place="--priorities",
        )
    order = _priority_order(labels, options, report) if labels else []
    if not labels or not order:
        return np.zeros(len(log.arrival), np.int64), [""]
    rank = {key: index for index, key in enumerate(order[:_MAX_PRIORITIES])}
    levels = np.array([rank.get(key, len(rank)) for key in labels.keys])
    names = [
        "/".join(
            sorted(labels.names[code] or "none" for code in np.flatnonzero(levels == level)[:4])
        )
        for level in range(levels.max() + 1)
    ]
    if not options.priorities and len(names) > 1:
        report.notes.append(
            f"Priorities, highest first, were assumed to be {', '.join(names)}. "
            "If that is wrong, list them with --priorities."
        )
        if _top_waits_longest(log, levels[labels.codes]):
            report.warnings.append(
                f"Priority {names[0]} was assumed to be the highest, yet it waits longest. If it "
                f"is the lowest, add {_priorities_flag(labels, order[::-1])}"
            )
    return levels[labels.codes], [f"priority {name}" for name in names]


def _priority_order(
    labels: LabelColumn, options: EstimationOptions, report: ReadingReport
) -> list[str]:
    """Return the keys of the priority labels, highest first, or nothing if the order is unknown.

    The order comes from `--priorities`, from numbers in the labels, or from words such as "urgent".
    Labels that are not returned share the lowest priority.
    """
    if options.priorities:
        values = _rejoin_split_labels(options.priorities, labels)
        for value in values:
            if label_key(value) not in labels.keys:
                report.warnings.append(
                    f"--priorities: no row has {quoted(value)}. {choices(value, labels.names)}"
                )
        listed = dict.fromkeys(map(label_key, values))
        return [key for key in listed if key in labels.keys]
    keys = [key for key in labels.keys if key]
    numbers = {key: re.search(r"-?\d{1,9}" if key[0] == "-" else r"\d{1,9}", key) for key in keys}
    if all(numbers.values()):
        return [key for _, key in sorted((int(n[0]), key) for key, n in numbers.items() if n)]
    if set(keys) <= set(_URGENCY_WORDS):
        return sorted(keys, key=_URGENCY_WORDS.index)
    if len(keys) > 1:
        report.warnings.append(
            "The order of the priorities is not known, so all tasks have the same priority. List "
            f"them, highest first: {_priorities_flag(labels, keys)}"
        )
    return []


def _rejoin_split_labels(pieces: Sequence[str], labels: LabelColumn) -> list[str]:
    """Rejoin the labels that contain commas, in a list that was split at every comma."""
    unused = set(labels.keys)
    max_pieces = 1 + max(name.count(",") for name in labels.names)
    values, first = [], 0
    while first < len(pieces):
        ends = range(min(first + max_pieces, len(pieces)), first, -1)
        end = next((e for e in ends if label_key(",".join(pieces[first:e])) in unused), first + 1)
        values.append(",".join(pieces[first:end]))
        unused.discard(label_key(values[-1]))
        first = end
    return values


def _priorities_flag(labels: LabelColumn, keys: list[str]) -> str:
    """Return the `--priorities` flag that lists the labels with these keys, up to the limit."""
    name_of = dict(zip(labels.keys, labels.names, strict=True))
    return shell.flag("--priorities", ",".join(name_of[key] for key in keys[:_MAX_PRIORITIES]))


def _top_waits_longest(log: TaskLog, levels: Ints) -> bool:
    """Whether the top priority waits significantly longer than the rest, among tasks that wait."""
    top, rest = (log.wait[(log.wait > 0) & rows] for rows in (levels == 0, levels > 0))
    if min(len(top), len(rest)) < 30:
        return False
    standard_error = np.sqrt(top.var() / len(top) + rest.var() / len(rest))
    return bool(top.mean() > 1.1 * rest.mean() + 4 * standard_error)
