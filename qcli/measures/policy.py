"""The tables that `analyze` adds to its result under a scheduling policy."""

from dataclasses import dataclass, field
from typing import NamedTuple

from qcli.measures.query import Quality
from qcli.measures.result import INTERNAL


@dataclass(frozen=True, slots=True, kw_only=True)
class PolicyEntry:
    """One decision of a policy: what to start, given how many tasks of each class wait."""

    scenario: str
    waiting: dict[str, int]
    task_class: str
    option: str | None  # None if the class has no options
    allot: float | None  # None: the service is not cut off
    share: float | None = field(metadata=INTERNAL)  # of all decisions, if it is known


@dataclass(frozen=True, slots=True, kw_only=True)
class RuleReward:
    """The reward that one rule earns, and its shortfall from that of the optimal policy."""

    scenario: str
    rule: str
    reward_share: float | None
    shortfall: float | None
    quality: Quality | None
    method: str | None
    note: str | None


class PolicyReport(NamedTuple):
    """A policy's decisions, and its comparison with other rules."""

    entries: tuple[PolicyEntry, ...]
    rules: tuple[RuleReward, ...]
