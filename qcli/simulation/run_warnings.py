"""Warnings about how a run went."""

import math
from collections.abc import Collection, Iterator

from qcli.measures.query import Answer
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import UnstableParts
from qcli.simulation.statistics.estimators import SampleEstimator
from qcli.simulation.statistics.warmup import WarmupOutcome

_REMEDIES = {"tasks": " Raise --tasks.", "time_limit": " Raise --time-limit."}
_CLOCK_RESOLUTION = 1e-13
SENSITIVE_TO_ROUNDING = (
    "Nothing in this model is random, and under processor sharing its rounding errors grow until"
    " they change the order of events. The results cannot be trusted, so they have no intervals."
    " Give one of the times a little variation, such as a cv of 0.05."
)


def length_warnings(
    estimator: SampleEstimator,
    answers: Collection[Answer],
    stopped_by: str,
    warmup_outcome: WarmupOutcome,
    *,
    has_fixed_warmup: bool,
) -> Iterator[str]:
    """Yield warnings about a run that ended before it was long enough."""
    remedy = _REMEDIES.get(stopped_by, "")
    if stopped_by == "overload":
        yield "The run stopped because the tasks present no longer fit in memory."
    if answers and all(answer.value == math.inf for answer in answers):
        return  # a longer run would say the same
    if not warmup_outcome.is_steady:
        if has_fixed_warmup:
            remedy += " A longer --warmup, or none, may help."
        yield (
            "The run stopped before it had reached steady state from its empty start. Its"
            f" results cannot be trusted, so they have no intervals.{remedy}"
        )
    elif not warmup_outcome.is_warmed_up:
        yield (
            "The run is short for this model. It shows no trend and its intervals are widened, but"
            f" they cannot be trusted fully.{remedy}"
        )
    elif estimator.visits < estimator.diagnostics.min_visits:
        yield (
            "The run is too short to have seen enough of the model's rare, large events, such as"
            " long services, batches or repairs. Mean waits tend to come out low, and the intervals"
            f" cannot be trusted.{remedy}"
        )
    elif stopped_by == "time_limit" and estimator.diagnostics.warnings():
        yield "The time limit ended the run."
    elif stopped_by == "time_limit":
        yield "The time limit ended the run. The intervals are valid, but wider than requested."


def growth_warnings(loads: LoadAnalysis, found: UnstableParts) -> Iterator[str]:
    """Yield warnings for an instability that was `found` by the run and not shown by the model."""
    ending = "grew steadily in every replication, and is taken to be unbounded."
    if names := sorted({loads.model.stations[level.station].name for level in found.queues}):
        yield f"The queue at {', '.join(names)} {ending}"
    if found.buffers:
        yield f"The number of tasks that retry {ending}"


def resolution_warnings(loads: LoadAnalysis, length: float) -> Iterator[str]:
    """Yield a warning if the shortest service is lost in the rounding of the clock."""
    means = [
        distribution.mean / loads.speed(s)
        for s, distributions in loads.services.items()
        for distribution in distributions
    ]
    if 0 < min(means, default=0) < length * _CLOCK_RESOLUTION:
        yield (
            "The model's times differ so much that the clock cannot resolve the shortest service,"
            " whose results cannot be trusted."
        )
