"""What `analyze` adds to its rows under a policy."""

from dataclasses import dataclass, field
from typing import NamedTuple

from qcli.measures.query import Quality
from qcli.measures.result import INTERNAL


@dataclass(frozen=True, slots=True, kw_only=True)
class PolicyEntry:
    """What to start when the server is free and so many tasks of each class wait."""

    scenario: str
    waiting: dict[str, int]
    task_class: str
    option: str | None  # None if the class has no options
    allot: float | None  # None: the service is not cut off
    share: float | None = field(metadata=INTERNAL)  # of all decisions, if it is known


@dataclass(frozen=True, slots=True, kw_only=True)
class RuleReward:
    """What one rule earns, and how much less that is than the optimum earns."""

    scenario: str
    rule: str
    reward_share: float | None
    shortfall: float | None
    quality: Quality | None
    method: str | None
    note: str | None


class PolicyReport(NamedTuple):
    entries: tuple[PolicyEntry, ...]
    rules: tuple[RuleReward, ...]
