"""The scenarios of a model file, and the data that results from applying one."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from qcli import limits
from qcli.errors import InputError
from qcli.model import paths, signed
from qcli.model.io.assignments import (
    FACTORS,
    Assignment,
    apply_assignment,
    in_order,
    replacement_warnings,
)
from qcli.model.io.locations import ProblemLocator
from qcli.model.schema.base import ReadContext
from qcli.model.schema.document import FACTOR, SCENARIOS, ScenarioSpec, full_path_of
from qcli.model.validation import KeyPath, error_at
from qcli.text.quantities import QuantityReader

BASE = "base"  # the scenario that is the file as written


class ScenarioData(NamedTuple):
    """The data of a model file after a scenario's assignments and any further ones."""

    data: dict[str, Any]
    factors: dict[str, float]  # load and pace
    changed: dict[KeyPath, Assignment]  # the assignment that last changed each place
    warnings: list[str]


def read_scenarios(written: Any) -> tuple[dict[str, ScenarioSpec], list[str]]:
    """Return the scenarios by name, without `base`, and any warnings. Raises ValueError."""
    if written in (None, ""):
        return {}, []
    if isinstance(written, dict) and len(written) > limits.SCENARIOS:
        raise ValueError(f"{len(written):,} are over the limit of {limits.SCENARIOS:,}")
    context = ReadContext(QuantityReader(None), {}, ())
    specs = SCENARIOS.read(written, context)
    if BASE in specs and has_changes(specs.pop(BASE)):
        raise error_at(BASE, "is the name of the file as written. Pick another")
    return specs, context.warnings


def has_changes(spec: ScenarioSpec) -> bool:
    """Return whether a scenario has more than a description."""
    return not spec.model_fields_set <= {"description"}


def assignments_of(name: str, spec: ScenarioSpec | None) -> list[Assignment]:
    """Return the assignments under a scenario's `set`."""
    written = spec.set if spec and spec.set else {}
    return [
        Assignment(path, value, ("scenarios", name, "set", path)) for path, value in written.items()
    ]


def apply_scenario(
    locator: ProblemLocator,
    spec: ScenarioSpec | None,
    changes: Iterable[Assignment],
    *,
    apply_signed: bool,
) -> ScenarioData:
    """Apply a scenario's factors and the assignments to the locator's data, or raise `InputError`.

    Without `apply_signed`, signed values are left out, except those of `load` and `pace`.
    """
    factors = {"load": spec.load, "pace": spec.pace} if spec else dict.fromkeys(FACTORS, 1.0)
    data, changed, problems = locator.data, {}, []
    context = ReadContext(QuantityReader(None), {}, ())
    for change in in_order(list(changes)):
        try:
            if change.path in FACTORS:
                factors[change.path] *= FACTOR.read(change.value, context)
                continue
            if signed.is_signed(change.value) and not apply_signed:
                continue
            places = _places_to_change(data, change.path)
        except ValueError as error:
            problems.append(locator.at_assignment(change, change.path, str(error)))
        else:
            data = apply_assignment(data, places, change)
            changed.update(dict.fromkeys(places, change))
            context.warnings += replacement_warnings(change)
    if problems:
        raise InputError(problems)
    return ScenarioData(data, factors, changed, context.warnings)


def _places_to_change(data: dict[str, Any], path: str) -> list[KeyPath]:
    if full_path := full_path_of(path):
        raise ValueError(f"is not a whole path. Write {full_path}, or a name for the *")
    places = paths.matches(data, paths.parse_path(path))
    if any(place[0] == "scenarios" for place in places):
        raise ValueError(
            "scenarios cannot be changed. Use --scenario with load=, pace= or the path"
        )
    return places
