"""Tracing an error at a path of keys back to the line, flag or scenario that caused it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from qcli.errors import Problem
from qcli.model import paths
from qcli.model.io.assignments import Assignment
from qcli.model.io.kendall import FLAG_OF_KEY
from qcli.model.io.yaml_text import YamlText
from qcli.model.validation import KeyPath, KeyProblem

MAX_PROBLEMS = 100  # that are reported at once

Changed = Mapping[KeyPath, Assignment]  # the assignment that last changed each place


class ProblemLocator(NamedTuple):
    """Turns errors at paths into `Problem`s that say where the user can fix them."""

    source: YamlText | str | None  # the file's text, Kendall notation, or None for Python data
    data: dict[str, Any]  # as written, before any assignment

    def locate_all(self, errors: list[KeyProblem], changed: Changed) -> list[Problem]:
        """Locate the first `MAX_PROBLEMS` errors. The last one says how many more there are."""
        problems = [self.locate(path, message, changed) for path, message in errors[:MAX_PROBLEMS]]
        if more := errors[MAX_PROBLEMS:]:
            message = f"{problems[-1].message} ({len(more):,} more errors follow)"
            problems[-1] = replace(problems[-1], message=message)
        return problems

    def locate(self, path: KeyPath, message: str, changed: Changed) -> Problem:
        """Locate one error: at the assignment that set the value, or else in the source."""
        place = paths.join_path(*path)
        causes = [changed[path[:end]] for end in range(len(path) + 1) if path[:end] in changed]
        if not causes and not self._is_written(path):  # a deeper assignment may have created it
            causes = [change for at, change in changed.items() if at[: len(path)] == path]
        if causes:
            return self.at_assignment(causes[-1], place, message)
        if isinstance(self.source, YamlText):
            return self.source.problem_at(self.source.line_of(path), message, place)
        if self.source and len(path) > 2:
            flag = FLAG_OF_KEY.get(str(path[2]), str(path[2]))
            place = f"{flag.removesuffix('s')}-cv" if path[-1] == "cv" else flag
        return Problem(message, place, self.source)

    def at_assignment(self, change: Assignment, place: str, message: str) -> Problem:
        """Locate an error at the flag, or at the line of a scenario, that made an assignment."""
        if isinstance(change.origin, str):
            return Problem(message, f"{change.origin} {place}".strip())
        place = f"{paths.join_path(*change.origin[:3])}: {place}"
        if isinstance(self.source, YamlText):
            return self.source.problem_at(self.source.line_of(change.origin), message, place)
        return Problem(message, place)

    def _is_written(self, path: KeyPath) -> bool:
        try:
            return paths.value_at(self.data, path) is not None
        except (AttributeError, LookupError, ValueError):  # the path leads into a scalar
            return False
