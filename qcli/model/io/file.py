"""A model file with its scenarios, from which plain models are built."""

import copy
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from qcli import limits
from qcli.errors import InputError, Problem
from qcli.model import paths, signed
from qcli.model.core import Model
from qcli.model.io import no_effect
from qcli.model.io.assembly import Assembly, assemble
from qcli.model.io.assignments import (
    FACTORS,
    Assignment,
    applied,
    assignments,
    in_order,
    replacement_warnings,
    sets_plain_value,
)
from qcli.model.io.kendall import FLAG_OF_KEY
from qcli.model.io.no_effect_warnings import Finding, warnings_about
from qcli.model.io.yaml_text import YamlText
from qcli.model.schema.base import Scope
from qcli.model.schema.document import FACTOR, SCENARIOS, fuller_path, with_default_station
from qcli.model.validation import KeyPath, KeyProblem, ValidationErrors, problems_in
from qcli.text.quantities import QuantityReader
from qcli.text.wording import choices, quoted

BASE = "base"
_MOST_PROBLEMS = 100


class _Variant(NamedTuple):
    """The file's data after some changes."""

    data: dict[str, Any]
    factors: dict[str, float]
    changed: dict[KeyPath, Assignment]
    warnings: list[str]


class ModelFile:
    """A checked model with its scenarios. Get one from `qcli.load`."""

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
        self._data = with_default_station({k: v for k, v in data.items() if k != "scenarios"})
        self._source, self._until, self._warnings = source, until, tuple(warnings)
        self._overrides = [Assignment(path, value, "--set") for path, value in overrides]
        self._specs: dict[str, Any] = {}
        problems = []
        if isinstance(source, YamlText):
            problems += source.duplicates
            self._warnings += source.warnings
        problems += self._read_scenarios(data.get("scenarios"))
        self.scenarios = self._chosen(scenarios) if not problems else (BASE, *self._specs)
        self._findings: dict[Hashable, Finding] = {}  # the keys that have no effect
        self._models = self._build_all(problems)
        for scenario in (BASE, *self._specs):
            if self._findings and scenario not in self.scenarios:
                self._examine_if_valid(scenario)
        self._no_effect = self._no_effect_warnings()

    @property
    def name(self) -> str | None:
        return self._models[0].name

    @property
    def time_unit(self) -> str | None:
        return self._models[0].units.time

    def models(self) -> list[Model]:
        """The plain model of each chosen scenario."""
        return list(map(self._with_warnings, self._models))

    def build(
        self,
        scenario: str = BASE,
        changes: Mapping[str, object] | None = None,
        *,
        apply_signed: bool = True,
    ) -> Model:
        """One scenario with more changes, as `--set` would make them.

        Signed values such as `-2` apply after all plain ones, so also to those in `changes`.
        Without `apply_signed` they are left out, except those of `load` and `pace`.
        """
        built = self._assemble(scenario, assignments(changes or {}), apply_signed=apply_signed)
        return self._with_warnings(built.model)

    def trying(self, variants: Iterable[Mapping[str, object]]) -> "ModelFile":
        """The same model for a sweep or search that also builds it with each of these changes.

        It does not warn that a key has no effect if one of the variants gives it one.
        """
        other = copy.copy(self)
        other._findings = self._findings.copy()
        for changes in variants:
            for scenario in self.scenarios:
                if other._findings:
                    other._examine_if_valid(scenario, assignments(changes))
        other._no_effect = other._no_effect_warnings()
        return other

    def value_at(self, path: str, scenario: str = BASE) -> Any:
        """What is written at a path, before any signed change: text, a list, a dict, or None."""
        data = self._variant(scenario).data
        return paths.value_at(data, self._places(data, path)[0])

    def expand_path(self, path: str, scenario: str = BASE) -> list[str]:
        """The paths that one with `*` in it stands for."""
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

    def signed_changes(self, path: str, scenario: str = BASE) -> list[signed.Change]:
        """The signed values of a scenario and of `--set` that apply to the value at a path."""
        target = paths.parse_path(path)
        found = [
            signed.Change(change.value, change.path)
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
        """What the signed values of a scenario make of a count at a path. It may be below 1."""
        for change in self.signed_changes(path, scenario):
            count = change.count(count)
        return count

    def least_count(self, path: str, needed: int = 1, scenario: str = BASE) -> int:
        """The least count at a path that is `needed` or more after a scenario's signed values."""
        counts = range(limits.TASKS + 1)
        return bisect_left(counts, needed, key=lambda n: self.count_after(path, n, scenario))

    def _read_scenarios(self, written: Any) -> list[Problem]:
        if written in (None, ""):
            return []
        try:
            if len(written) > limits.SCENARIOS and isinstance(written, dict):
                raise ValueError(f"{len(written):,} are over the limit of {limits.SCENARIOS:,}")
            scope = Scope(QuantityReader(None), {}, ())
            specs = SCENARIOS.read(written, scope)
            self._warnings += tuple(scope.warnings)
            if BASE in specs and specs.pop(BASE).model_fields_set - {"description"}:
                raise ValidationErrors(
                    [((BASE,), "is the name of the file as written. Pick another")]
                )
        except ValueError as error:
            return self._problems(problems_in(error, "scenarios"), {})
        self._specs = specs
        return []

    def _chosen(self, names: Sequence[str]) -> tuple[str, ...]:
        known = (BASE, *self._specs)
        for name in set(names).difference(known):
            raise InputError(
                Problem(f"there is no {quoted(name)}. {choices(name, known)}", "--scenario")
            )
        return tuple(dict.fromkeys(names)) or known

    def _build_all(self, problems: list[Problem]) -> list[Model]:
        """A fault that several scenarios share is reported once."""
        models, seen = [], set(problems)
        verdicts: dict[Hashable, Finding | None] = {}
        for scenario in self.scenarios:
            try:
                built = self._assemble(scenario)
                for identity, finding in self._examine(built, scenario):
                    verdicts[identity] = finding and verdicts.get(identity, finding)
                models.append(built.model)
            except InputError as error:
                for problem in (p for p in error.problems if p not in seen):
                    seen.add(problem)
                    of_scenario = scenario != self.scenarios[0] and "scenarios." not in (
                        problem.place or ""
                    )
                    note = f" (in the scenario {quoted(scenario)})" if of_scenario else ""
                    problems.append(replace(problem, message=problem.message + note))
            if len(problems) >= _MOST_PROBLEMS:
                break
        if problems:
            raise InputError(sorted(problems, key=lambda problem: problem.line or 0))
        self._findings = {identity: found for identity, found in verdicts.items() if found}
        self._find_unchanged_scenarios(models)
        return models

    def _find_unchanged_scenarios(self, models: list[Model]) -> None:
        base = next((model for model in models if model.scenario == BASE), None)
        if base is None:
            return
        for model in models:
            spec, changes = self._specs.get(model.scenario), self._own_changes(model.scenario)
            if not spec or spec.model_fields_set <= {"description"}:
                continue  # it only gives the file another name
            # One with a warning of its own differs: -10% may round to the same count here only.
            if replace(model, scenario=BASE) == base:
                path = ("scenarios", model.scenario)
                cause = "It is the same model as base"
                if changes and self._overrides:
                    cause += ", with --set applied to both"
                fix = "Give it a load, pace or set that differs, or remove it"
                self._findings[path] = Finding(path, cause, fix, None)

    def _assemble(
        self, scenario: str, extra: Sequence[Assignment] = (), *, apply_signed: bool = True
    ) -> Assembly:
        variant = self._variant(scenario, extra, apply_signed=apply_signed)
        try:
            model, document = assemble(variant.data, scenario, **variant.factors)
        except ValueError as error:
            raise InputError(self._problems(problems_in(error), variant.changed)) from None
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
    ) -> Iterator[tuple[Hashable, Finding | None]]:
        """Each key of one variant that may be without effect, with a finding if it is."""
        data, _, changed, _ = self._variant(scenario, extra)
        data = with_default_station(data)
        for path, rule in no_effect.examine(data, built.document, built.model).items():
            depth = next((n for n in range(len(path), 0, -1) if path[:n] in changed), 0)
            change = changed.get(path[:depth])
            if not change and isinstance(self._source, str) and path[-1] == "capacity":
                continue  # Kendall notation cannot give a population without a capacity
            # All the places that one path with * stands for count as one key.
            identity = (change and (change.origin, change.path), path[depth:])
            yield identity, rule and Finding(path, rule.cause, rule.fix, change)

    def _examine_if_valid(self, scenario: str, extra: Sequence[Assignment] = ()) -> None:
        """For a variant that is not run as such: it can clear a key, but adds no warning."""
        with suppress(InputError):
            built = self._assemble(scenario, extra)
            for identity, finding in self._examine(built, scenario, extra):
                if finding is None:
                    self._findings.pop(identity, None)

    def _no_effect_warnings(self) -> tuple[str, ...]:
        def locate(finding: Finding) -> Problem:
            changed = {finding.path: finding.origin} if finding.origin else {}
            return self._problem(finding.path, "", changed)

        return warnings_about(self._findings.values(), locate)

    def _own_changes(self, scenario: str) -> list[Assignment]:
        spec = self._specs.get(scenario)
        return [
            Assignment(path, value, ("scenarios", scenario, "set", path))
            for path, value in ((spec and spec.set) or {}).items()
        ]

    def _variant(
        self, scenario: str, extra: Sequence[Assignment] = (), *, apply_signed: bool = False
    ) -> _Variant:
        spec = self._specs.get(scenario)
        factors = {name: getattr(spec, name) if spec else 1.0 for name in FACTORS}
        data, changed, problems = self._data, {}, []
        scope = Scope(QuantityReader(None), {}, ())
        for change in in_order([*self._own_changes(scenario), *self._overrides, *extra]):
            try:
                if change.path in FACTORS:
                    factors[change.path] *= FACTOR.read(change.value, scope)
                    continue
                if signed.is_signed(change.value) and not apply_signed:
                    continue
                if fuller := fuller_path(change.path):
                    raise ValueError(f"is not a whole path. Write {fuller}, or a name for the *")
                places = paths.matches(data, paths.parse_path(change.path))
                if any(place[0] == "scenarios" for place in places):
                    raise ValueError(
                        "scenarios cannot be changed. Use --scenario with load=, pace= or the path"
                    )
            except ValueError as error:
                problems.append(self._blame(change, change.path, str(error)))
            else:
                data = applied(data, places, change)
                changed.update(dict.fromkeys(places, change))
                scope.warnings += replacement_warnings(change)
        if problems:
            raise InputError(problems)
        return _Variant(data, factors, changed, scope.warnings)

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

    def _problems(
        self, faults: list[KeyProblem], changed: dict[KeyPath, Assignment]
    ) -> list[Problem]:
        problems = [
            self._problem(path, message, changed) for path, message in faults[:_MOST_PROBLEMS]
        ]
        if more := faults[_MOST_PROBLEMS:]:
            last = replace(
                problems[-1], message=f"{problems[-1].message} ({len(more):,} more faults follow)"
            )
            problems[-1] = last
        return problems

    def _problem(self, path: KeyPath, message: str, changed: dict[KeyPath, Assignment]) -> Problem:
        place = paths.join_path(*path)
        within = [changed[path[:end]] for end in range(len(path) + 1) if path[:end] in changed]
        if message.startswith("unknown key") and not within:  # a change may have brought the key in
            within = [change for at, change in changed.items() if at[: len(path)] == path]
        if within:
            return self._blame(within[-1], place, message)
        if isinstance(self._source, YamlText):
            return self._source.problem_at(self._source.line_of(path), message, place)
        if self._source and len(path) > 2:
            flag = FLAG_OF_KEY.get(str(path[2]), str(path[2]))
            place = f"{flag.removesuffix('s')}-cv" if path[-1] == "cv" else flag
        return Problem(message, place, self._source)

    def _blame(self, change: Assignment, place: str, message: str) -> Problem:
        if isinstance(change.origin, str):
            return Problem(message, f"{change.origin} {place}".strip())
        place = f"{paths.join_path(*change.origin[:3])}: {place}"
        if isinstance(self._source, YamlText):
            return self._source.problem_at(self._source.line_of(change.origin), message, place)
        return Problem(message, place)
