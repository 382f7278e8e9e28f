"""From the data of a model file to the plain form of one scenario."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from qcli.model import checks
from qcli.model.core import POLICIES, Model, Standard, Visit, steps_of
from qcli.model.distributions import Distribution
from qcli.model.profile import Profile
from qcli.model.scaling import expanded_net, scaled
from qcli.model.schema import standards
from qcli.model.schema.classes import NO_ARRIVALS
from qcli.model.schema.document import DocumentSpec, context_of, with_default_station
from qcli.model.validation import KeyProblem, ValidationErrors, error_at, problems_in, raise_any

_MAX_REPEATS = 1_000  # of the longest period within the common one
_NO_TRAFFIC = "nothing ever arrives. Give at least one of them a rate above 0"


class Assembly(NamedTuple):
    """A model, and the document that it was built from."""

    model: Model
    document: DocumentSpec


def assemble(data: dict[str, Any], scenario: str, load: float, pace: float) -> Assembly:
    """Build one scenario. Raises `ValidationErrors` with every independent error in the data."""
    data = with_default_station(data)
    context = context_of(data)
    document = DocumentSpec.read(data, context)
    model = _from_network(document) if document.network else _from_stations(document)
    model = scaled(model, load, pace)
    problems = [] if model.net else list(checks.model_problems(model))
    bounds: list[Standard] = []
    for index, standard in enumerate(document.standards):
        try:
            bounds += standards.expand_standard(standard, model)
        except ValueError as error:
            problems += problems_in(error, "standards", index)
    raise_any(problems)
    model = replace(
        model,
        standards=tuple(bounds),
        name=document.name,
        scenario=scenario,
        units=context.reader.units,
        period=_common_period(model.profiles),
        warnings=tuple(dict.fromkeys([*context.reader.warnings, *context.warnings])),
    )
    return Assembly(model, document)


def _from_stations(document: DocumentSpec) -> Model:
    active = {name: spec for name, spec in document.classes.items() if spec.arrivals != NO_ARRIVALS}
    if not active:
        raise error_at("classes", _NO_TRAFFIC)
    index = {name: position for position, name in enumerate(active)}
    last_priority = max(map(_lowest_priority, document.classes.values())) + 1
    model = Model(
        stations=tuple(spec.to_plain(name, index) for name, spec in document.stations.items()),
        classes=tuple(spec.to_plain(name, last_priority) for name, spec in active.items()),
        inactive_classes=tuple(name for name in document.classes if name not in active),
    )
    if not any(station.discipline in POLICIES for station in model.stations):
        return model
    raise_any([*checks.missing_services(model), *checks.policy_problems(model)])
    classes = []
    for spec, tasks in zip(active.values(), model.classes, strict=True):
        service = model.service(tasks, 0)
        assert isinstance(service, Distribution)
        classes.append(spec.under_policy(tasks, service))
    return replace(model, classes=tuple(classes))


def _lowest_priority(spec: Any) -> int:
    """Return the largest priority number that a class or one of its steps has, or 0."""
    steps = (step.priority for step in steps_of(spec.route) if isinstance(step, Visit))
    return max(priority or 0 for priority in (spec.priority, *steps))


def _from_network(document: DocumentSpec) -> Model:
    from qcli.model.message_net.expansion import NoPathError

    try:
        net, inactive = document.network.to_plain()
        if not net.flows:
            raise error_at("traffic", _NO_TRAFFIC)
        return expanded_net(Model((), (), inactive_classes=inactive), net)
    except NoPathError as error:
        problems: list[KeyProblem] = [(("network", "traffic", error.flow.file_index), str(error))]
    except ValidationErrors as error:
        problems = problems_in(error, "network")
    raise ValidationErrors(problems)


def _common_period(profiles: tuple[Profile, ...]) -> float | None:
    """Return the least common multiple of the profiles' periods, or None if there is none."""
    periods = {profile.period or math.inf for profile in profiles}
    if not periods or math.inf in periods:
        return None
    longest, multiple = max(periods), 1
    for period in periods:
        ratio = Fraction(longest / period).limit_denominator(_MAX_REPEATS)
        multiple = math.lcm(multiple, ratio.denominator)
        if multiple > _MAX_REPEATS or not math.isclose(ratio, longest / period, rel_tol=1e-12):
            return None
    return longest * multiple
