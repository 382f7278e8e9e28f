"""Deciding whether each task was served, abandoned the queue or was blocked."""

import re
from enum import IntEnum

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names
from qcli.tables.arrays import group_totals
from qcli.tables.cells.labels import LabelColumn, label_key
from qcli.tables.options import ReadingOptions
from qcli.tables.reading_report import ReadingReport
from qcli.text.wording import choices, quoted


class TaskOutcome(IntEnum):
    """How a task left the system."""

    UNKNOWN = 0  # still present when the log ends, or not recorded
    SERVED = 1
    ABANDONED = 2
    DROPPED = 3  # blocked on arrival


_WORDS = {
    TaskOutcome.SERVED: "served answered handled completed complete connected agent",
    TaskOutcome.ABANDONED: "abandoned abandon aband abn hang hangup hungup callerhangup missed "
    "reneged gaveup unanswered noanswer notanswered lwbs leftwithoutbeingseen superseded aufgelegt "
    "abgebrochen abandonne abandonada",
    TaskOutcome.DROPPED: "dropped blocked busy rejected refused balked",
}
_OUTCOME_OF_WORD = {word: outcome for outcome, words in _WORDS.items() for word in words.split()}
_ABANDONMENT_PHRASE = re.compile("abandon|h[au]ngup|gaveup|missed|unanswered|noanswer|notanswered")
_YES, _NO = {"1", "y", "yes", "true", "t", "x"}, {"0", "n", "no", "false", "f"}


def stated_outcomes(
    labels: LabelColumn,
    service: Floats,
    column_name: str,
    options: ReadingOptions,
    report: ReadingReport,
) -> Ints:
    """Return each row's outcome according to the outcome column; UNKNOWN for an unknown label."""
    by_label = [
        _outcome_of_label(key, rarely_served=rare)
        for key, rare in zip(labels.keys, _rarely_served(labels, service), strict=True)
    ]
    meaning_of_yes = next(
        (
            _OUTCOME_OF_WORD[name]
            for name in column_names.name_variants(column_name)
            if name in _OUTCOME_OF_WORD
        ),
        None,
    )
    # A column such as "Abandoned" holds yes and no.
    if meaning_of_yes in (TaskOutcome.SERVED, TaskOutcome.ABANDONED):
        opposite = (
            TaskOutcome.ABANDONED if meaning_of_yes == TaskOutcome.SERVED else TaskOutcome.SERVED
        )
        answers = dict.fromkeys(_YES, meaning_of_yes) | dict.fromkeys(_NO, opposite)
        by_label = [
            answers.get(key, outcome) for key, outcome in zip(labels.keys, by_label, strict=True)
        ]
    if options.abandoned:
        given = {label_key(value): value for value in options.abandoned}
        for key in given.keys() - labels.keys:
            report.warnings.append(
                f"--abandoned: no row has {quoted(given[key])} in {quoted(column_name)}. "
                f"{choices(given[key], labels.names)}"
            )
        by_label = [
            TaskOutcome.ABANDONED
            if key in given
            else TaskOutcome.UNKNOWN
            if outcome == TaskOutcome.ABANDONED
            else outcome
            for key, outcome in zip(labels.keys, by_label, strict=True)
        ]
    return np.array(by_label, dtype=np.int64)[labels.codes]


def _outcome_of_label(label: str, *, rarely_served: bool) -> TaskOutcome:
    """Interpret one label of the outcome column.

    A phrase such as "Caller hung up" may also describe the end of a served call, so it means
    abandonment only if its rows rarely have a service time.
    """
    key = column_names.name_key(label)
    if key in _OUTCOME_OF_WORD:
        return _OUTCOME_OF_WORD[key]
    return (
        TaskOutcome.ABANDONED
        if rarely_served and _ABANDONMENT_PHRASE.search(key)
        else TaskOutcome.UNKNOWN
    )


def _rarely_served(labels: LabelColumn, service: Floats) -> Bools:
    """Mark the labels for which under a tenth of the rows have a service time."""
    size = len(labels.keys)
    return (
        group_totals(labels.codes[service > 0], size=size)
        < group_totals(labels.codes, size=size) / 10
    )


def resolve_outcomes(stated: Ints, was_served: Bools, abandoned: Bools) -> Ints:
    """Return each row's stated outcome or, where there is none, the one that its times imply."""
    inferred = np.where(
        was_served,
        TaskOutcome.SERVED,
        np.where(abandoned, TaskOutcome.ABANDONED, TaskOutcome.UNKNOWN),
    )
    return np.where(stated == TaskOutcome.UNKNOWN, inferred, stated)
