"""A model file with its scenarios, from which plain models are built."""

import copy
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qcli import limits
from qcli.errors import InputError, Problem
from qcli.model import paths, signed
from qcli.model.core import Model
from qcli.model.io.assembly import Assembly, assemble
from qcli.model.io.assignments import FACTORS, Assignment, assignments, sets_plain_value
from qcli.model.io.locations import MAX_PROBLEMS, ProblemLocator
from qcli.model.io.no_effect.keys import examine
from qcli.model.io.no_effect.warnings import IneffectiveKey, warnings_about
from qcli.model.io.scenarios import (
    BASE,
    ScenarioData,
    apply_scenario,
    assignments_of,
    has_changes,
    read_scenarios,
)
from qcli.model.io.yaml_text import YamlText
from qcli.model.schema.document import ScenarioSpec, with_default_station
from qcli.model.validation import KeyPath, problems_in
from qcli.text.wording import choices, quoted


class ModelFile:
    """A checked model with its scenarios, as `qcli.load` returns it.

    Every function of qcli that takes a model accepts one. Its constructor and methods are for
    qcli's own use.

    Attributes
    ----------
    name : str or None
        The model's `name`.
    time_unit : str or None
        The unit of the times in its results.
    scenarios : tuple of str
        The names of the scenarios in use; `base` is the file as written.

    Examples
    --------
    >>> import qcli
    >>> model = qcli.load({
    ...     "time_unit": "min",
    ...     "classes": {"calls": {"arrivals": "10/h", "service": 4}},
    ...     "scenarios": {"rush": {"load": 1.2}},
    ... })
    >>> model.time_unit, model.scenarios
    ('min', ('base', 'rush'))
    """

    def __init__(
        self,
        data: dict[str, Any],
        *,
        source: YamlText | str | None = None,
        path: Path | None = None,
        overrides: Iterable[tuple[str, Any]] = (),
        scenarios: Sequence[str] = (),
        until: object = None,
        warnings: Sequence[str] = (),
    ) -> None:
        """`source` is the text that the data came from, or its Kendall notation."""
        self.path = path
        written = with_default_station({k: v for k, v in data.items() if k != "scenarios"})
        self._locator = ProblemLocator(source, written)
        self._until, self._warnings = until, tuple(warnings)
        self._overrides = [Assignment(path, value, "--set") for path, value in overrides]
        self._specs: dict[str, ScenarioSpec] = {}
        problems = []
        if isinstance(source, YamlText):
            problems += source.duplicates
            self._warnings += source.warnings
        try:
            self._specs, scenario_warnings = read_scenarios(data.get("scenarios"))
            self._warnings += tuple(scenario_warnings)
        except ValueError as error:
            problems += self._locator.locate_all(problems_in(error, "scenarios"), {})
        self.scenarios = self._chosen(scenarios) if not problems else (BASE, *self._specs)
        self._ineffective: dict[Hashable, IneffectiveKey] = {}
        self._models = self._build_all(problems)
        for scenario in (BASE, *self._specs):
            if self._ineffective and scenario not in self.scenarios:
                self._examine_if_valid(scenario)
        self._no_effect = warnings_about(self._ineffective.values(), self._locator)

    @property
    def name(self) -> str | None:
        return self._models[0].name

    @property
    def time_unit(self) -> str | None:
        return self._models[0].units.time

    def models(self) -> list[Model]:
        """Return the plain model of each chosen scenario."""
        return list(map(self._with_warnings, self._models))

    def build(
        self,
        scenario: str = BASE,
        changes: Mapping[str, object] | None = None,
        *,
        apply_signed: bool = True,
    ) -> Model:
        """Build one scenario with further changes, as `--set` would make them.

        Signed values such as `-2` apply after all plain ones, including those in `changes`. Without
        `apply_signed` they are left out, except those of `load` and `pace`.
        """
        built = self._assemble(scenario, assignments(changes or {}), apply_signed=apply_signed)
        return self._with_warnings(built.model)

    def trying(self, variants: Iterable[Mapping[str, object]]) -> "ModelFile":
        """Return a copy for a sweep or search that will also build each of these variants.

        The copy does not warn that a key has no effect if one of the variants gives it one.
        """
        other = copy.copy(self)
        other._ineffective = self._ineffective.copy()
        for changes in variants:
            for scenario in self.scenarios:
                if other._ineffective:
                    other._examine_if_valid(scenario, assignments(changes))
        other._no_effect = warnings_about(other._ineffective.values(), self._locator)
        return other

    def value_at(self, path: str, scenario: str = BASE) -> Any:
        """Return the text, list or dict at a path, before any signed change; None if absent."""
        data = self._variant(scenario).data
        return paths.value_at(data, self._places(data, path)[0])

    def expand_path(self, path: str, scenario: str = BASE) -> list[str]:
        """Return the paths that a path with `*` in it stands for."""
        places = self._places(self._variant(scenario).data, path)
        return [paths.join_path(*place) for place in places]

    def scenarios_that_set(self, path: str) -> list[str]:
        """The chosen scenarios whose own `set` puts a plain value at a path, or within it.

        A value that `build` is given for that path overrides theirs.
        """
        return [
            scenario
            for scenario in self.scenarios
            if any(sets_plain_value(change, path) for change in self._own_changes(scenario))
        ]

    def is_overridden(self, path: str) -> bool:
        """Whether `--set` puts a plain value at a path, or within it."""
        return any(sets_plain_value(change, path) for change in self._overrides)

    def signed_changes(self, path: str, scenario: str = BASE) -> list[signed.SignedChange]:
        """The signed values of a scenario and of `--set` that apply to the value at a path."""
        target = paths.parse_path(path)
        found = [
            signed.SignedChange(change.value, change.path)
            for change in (*self._own_changes(scenario), *self._overrides)
            if signed.is_signed(change.value) and change.path not in FACTORS
        ]
        reaching = [
            change
            for change in found
            if len(pattern := paths.parse_path(change.path)) <= len(target)
            and paths.overlap(pattern, target)
        ]
        return sorted(reaching, key=lambda change: -len(paths.parse_path(change.path)))

    def count_after(self, path: str, count: int, scenario: str = BASE) -> int:
        """Return a count at a path after a scenario's signed changes. It may be below 1."""
        for change in self.signed_changes(path, scenario):
            count = change.count(count)
        return count

    def least_count(self, path: str, needed: int = 1, scenario: str = BASE) -> int:
        """The least count at a path that is `needed` or more after a scenario's signed values."""
        counts = range(limits.TASKS + 1)
        return bisect_left(counts, needed, key=lambda n: self.count_after(path, n, scenario))

    def _chosen(self, names: Sequence[str]) -> tuple[str, ...]:
        known = (BASE, *self._specs)
        for name in names:
            if name not in known:
                message = f"there is no {quoted(name)}. {choices(name, known)}"
                raise InputError(Problem(message, "--scenario"))
        return tuple(dict.fromkeys(names)) or known

    def _build_all(self, problems: list[Problem]) -> list[Model]:
        """Build the chosen scenarios, or raise `InputError` with `problems` and their errors.

        An error that several scenarios share is reported once.
        """
        models, seen = [], set(problems)
        by_identity: dict[Hashable, IneffectiveKey | None] = {}
        for scenario in self.scenarios:
            try:
                built = self._assemble(scenario)
                for identity, finding in self._examine(built, scenario):
                    # An effect in any one scenario clears the key. Else the first finding stays.
                    if finding is None or identity not in by_identity:
                        by_identity[identity] = finding
                models.append(built.model)
            except InputError as error:
                for problem in (p for p in error.problems if p not in seen):
                    seen.add(problem)
                    is_named = (problem.place or "").startswith("scenarios.")
                    if scenario == self.scenarios[0] or is_named:
                        note = ""
                    else:
                        note = f" (in the scenario {quoted(scenario)})"
                    problems.append(replace(problem, message=problem.message + note))
            if len(problems) >= MAX_PROBLEMS:
                break
        if problems:
            raise InputError(sorted(problems, key=lambda problem: problem.line or 0))
        self._ineffective = {identity: found for identity, found in by_identity.items() if found}
        self._find_unchanged_scenarios(models)
        return models

    def _find_unchanged_scenarios(self, models: list[Model]) -> None:
        """Record each scenario that gives the same model as `base` as having no effect."""
        base = next((model for model in models if model.scenario == BASE), None)
        if base is None:
            return
        for model in models:
            spec, changes = self._specs.get(model.scenario), self._own_changes(model.scenario)
            if not spec or not has_changes(spec):
                continue  # it only gives the file another name
            # A scenario with its own warning counts as different: its -10% may round to the same
            # count here, but not in a search.
            if replace(model, scenario=BASE) == base:
                path = ("scenarios", model.scenario)
                cause = "It is the same model as base"
                if changes and self._overrides:
                    cause += ", with --set applied to both"
                fix = "Give it a load, pace or set that differs, or remove it"
                self._ineffective[path] = IneffectiveKey(path, cause, fix, None)

    def _assemble(
        self, scenario: str, extra: Sequence[Assignment] = (), *, apply_signed: bool = True
    ) -> Assembly:
        variant = self._variant(scenario, extra, apply_signed=apply_signed)
        try:
            model, document = assemble(variant.data, scenario, **variant.factors)
        except ValueError as error:
            raise InputError(
                self._locator.locate_all(problems_in(error), variant.changed)
            ) from None
        if variant.warnings:
            model = replace(model, warnings=(*variant.warnings, *model.warnings))
        if self._until is not None:
            model = replace(model, horizon=self._horizon(model))
        return Assembly(model, document)

    def _with_warnings(self, model: Model) -> Model:
        if not self._warnings and not self._no_effect:
            return model
        return replace(model, warnings=(*self._warnings, *model.warnings, *self._no_effect))

    def _examine(
        self, built: Assembly, scenario: str, extra: Sequence[Assignment] = ()
    ) -> Iterator[tuple[Hashable, IneffectiveKey | None]]:
        """Yield an identity for each key that has rules, with a finding if it has no effect."""
        data, _, changed, _ = self._variant(scenario, extra)
        data = with_default_station(data)
        for path, rule in examine(data, built.document, built.model).items():
            depth = next((n for n in range(len(path), 0, -1) if path[:n] in changed), 0)
            change = changed.get(path[:depth])
            if not change and isinstance(self._locator.source, str) and path[-1] == "capacity":
                continue  # Kendall notation cannot give a population without a capacity
            # All the places that one path with * stands for count as one key.
            identity = ((change.origin, change.path) if change else None, path[depth:])
            yield identity, IneffectiveKey(path, rule.cause, rule.fix, change) if rule else None

    def _examine_if_valid(self, scenario: str, extra: Sequence[Assignment] = ()) -> None:
        """Examine a variant that is not run. It can clear a key, but adds no warning."""
        with suppress(InputError):
            built = self._assemble(scenario, extra)
            for identity, finding in self._examine(built, scenario, extra):
                if finding is None:
                    self._ineffective.pop(identity, None)

    def _own_changes(self, scenario: str) -> list[Assignment]:
        return assignments_of(scenario, self._specs.get(scenario))

    def _variant(
        self, scenario: str, extra: Sequence[Assignment] = (), *, apply_signed: bool = False
    ) -> ScenarioData:
        """Return the data after a scenario's assignments, those of `--set`, and `extra`."""
        changes = [*self._own_changes(scenario), *self._overrides, *extra]
        spec = self._specs.get(scenario)
        return apply_scenario(self._locator, spec, changes, apply_signed=apply_signed)

    def _places(self, data: dict[str, Any], path: str) -> list[KeyPath]:
        try:
            return paths.matches(data, paths.parse_path(path))
        except ValueError as error:
            raise InputError(Problem(str(error), path)) from None

    def _horizon(self, model: Model) -> float:
        try:
            if horizon := model.units.duration(self._until):
                return horizon
            raise ValueError("must be more than 0")
        except ValueError as error:
            raise InputError(Problem(str(error), "--until")) from None
