"""Step functions of time in the model file."""

from dataclasses import replace
from typing import Annotated, Any

from qcli import limits
from qcli.model.profile import Profile
from qcli.model.schema.base import ReadContext, Spec, ValueType
from qcli.model.schema.values import CLOCK_TIME, positive, table_of
from qcli.model.validation import error_at

_STEPS = table_of(CLOCK_TIME, ValueType(lambda value, context: context.amount(value)))


class ProfileSpec(Spec, title="Steps"):
    """A value that changes with time."""

    profile: Annotated[Any, _STEPS.described("From each time on, the value that holds")]
    period: Annotated[
        float | None,
        positive(CLOCK_TIME).described(
            "It repeats after this time; without a period the last value stays"
        ),
    ] = None


def is_profile(value: Any) -> bool:
    """Return whether a value is written as a profile."""
    return isinstance(value, dict) and ("profile" in value or "period" in value)


def read_profile(value: Any, context: ReadContext, step: ValueType[float]) -> Profile:
    """Read a profile whose values have the type `step`."""
    spec = ProfileSpec.read(value, replace(context, amount=lambda entry: step.read(entry, context)))
    steps = sorted(spec.profile.items())
    if not 0 < len(steps) <= limits.PROFILE_STEPS:
        raise error_at("profile", f"needs from 1 to {limits.PROFILE_STEPS:,} steps")
    if spec.period and steps[-1][0] >= spec.period * (1 - 1e-12):
        raise error_at("period", "a step begins at or after its end. Lengthen it, or drop the step")
    if steps[0][0] > 0:
        if not spec.period:
            raise error_at("profile", "has no value at time 0. Add one, or give a period")
        steps.insert(0, (0.0, steps[-1][1]))  # the last step runs on past the end of the period
    starts, values = zip(*steps, strict=True)
    return Profile(starts, values, spec.period)
