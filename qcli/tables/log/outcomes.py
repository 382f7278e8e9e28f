"""What became of each task."""

import re
from enum import IntEnum

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names
from qcli.tables.arrays import totals
from qcli.tables.cells.labels import Labels, key_of
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text.wording import choices, quoted


class Fate(IntEnum):
    UNKNOWN = 0  # still there when the log ends, or it does not say
    SERVED = 1
    ABANDONED = 2
    DROPPED = 3  # turned away on arrival


_WORDS = {
    Fate.SERVED: "served answered handled completed complete connected agent",
    Fate.ABANDONED: "abandoned abandon aband abn hang hangup hungup callerhangup missed reneged "
    "gaveup unanswered noanswer notanswered lwbs leftwithoutbeingseen superseded aufgelegt "
    "abgebrochen abandonne abandonada",
    Fate.DROPPED: "dropped blocked busy rejected refused balked",
}
_FATE_OF = {word: fate for fate, words in _WORDS.items() for word in words.split()}
_HINT = re.compile("abandon|h[au]ngup|gaveup|missed|unanswered|noanswer|notanswered")
_YES, _NO = {"1", "y", "yes", "true", "t", "x"}, {"0", "n", "no", "false", "f"}


def stated_fates(
    outcomes: Labels, service: Floats, title: str, options: Options, ledger: Ledger
) -> Ints:
    """What the outcome column says, where its words are known."""
    fates = list(map(_fate_of, outcomes.keys, _unserved(outcomes, service)))
    asks = next((_FATE_OF[name] for name in column_names.readings(title) if name in _FATE_OF), None)
    if asks in (Fate.SERVED, Fate.ABANDONED):  # a column such as "Abandoned", of yes and no
        opposite = Fate.ABANDONED if asks == Fate.SERVED else Fate.SERVED
        answers = dict.fromkeys(_YES, asks) | dict.fromkeys(_NO, opposite)
        fates = [answers.get(key, fate) for key, fate in zip(outcomes.keys, fates, strict=True)]
    if options.abandoned:
        given = {key_of(value): value for value in options.abandoned}
        for key in given.keys() - outcomes.keys:
            ledger.warnings.append(
                f"--abandoned: no row has {quoted(given[key])} in {quoted(title)}. "
                f"{choices(given[key], outcomes.names)}"
            )
        fates = [
            Fate.ABANDONED if key in given else Fate.UNKNOWN if fate == Fate.ABANDONED else fate
            for key, fate in zip(outcomes.keys, fates, strict=True)
        ]
    return np.array(fates, dtype=np.int64)[outcomes.codes]


def _fate_of(outcome: str, unserved: bool) -> Fate:
    """A phrase is only a hint: "Caller hung up" may also be how a served call ends."""
    key = column_names.key(outcome)
    return _FATE_OF.get(key, Fate.ABANDONED if unserved and _HINT.search(key) else Fate.UNKNOWN)


def _unserved(outcomes: Labels, service: Floats) -> Bools:
    """The outcomes that hardly ever have a service."""
    size = len(outcomes.keys)
    return totals(outcomes.codes[service > 0], size) < totals(outcomes.codes, size) / 10


def fates_of(stated: Ints, was_served: Bools, gave_up: Bools) -> Ints:
    """The outcome column wins; where it is silent, the row's times decide."""
    shown = np.where(was_served, Fate.SERVED, np.where(gave_up, Fate.ABANDONED, Fate.UNKNOWN))
    return np.where(stated == Fate.UNKNOWN, shown, stated)
