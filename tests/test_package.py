"""The rules that keep the package readable: docstrings, names and the size of folders."""

import ast
import doctest
import inspect
import re
from collections import Counter

import pytest

import qcli
from qcli.cli.app import COMMANDS
from tests.support import ROOT, run_cli

SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "qcli").rglob("*.py")}


@pytest.mark.parametrize("name", qcli.__all__)
def test_an_exported_name_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(getattr(qcli, name).__doc__, {}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(optionflags=flags).run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("name", [name for name in qcli.__all__ if name.islower()])
def test_an_exported_function_documents_its_parameters_and_result(name):
    function = getattr(qcli, name)
    parameters, _, returns = inspect.getdoc(function).partition("\nReturns\n")
    entries = re.findall(r"(?m)^[\w*, ]+(?= :|$)", parameters.partition("\nParameters\n")[2])
    assert returns
    assert set(inspect.signature(function).parameters) <= set(re.findall(r"\w+", " ".join(entries)))


def test_every_module_and_public_definition_has_a_docstring():
    missing = [
        f"{path.relative_to(ROOT)}: {getattr(node, 'name', 'the module')}"
        for path, module in SOURCES.items()
        for node in [module, *module.body]
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        and not getattr(node, "name", "").startswith("_")
        and not ast.get_docstring(node)
    ]
    assert missing == []


def test_help_shows_the_summary_of_every_command_whole():
    summaries = run_cli("--help").out.partition("Commands:\n")[2].splitlines()
    assert len(summaries) == len(COMMANDS)
    assert [line for line in summaries if line.endswith("...") or not line.endswith(".")] == []


def test_a_class_name_means_one_thing():
    names = Counter(
        node.name.lstrip("_")
        for module in SOURCES.values()
        for node in ast.walk(module)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_but_the_kernel_has_over_20_files():
    sizes = Counter(path.parent.relative_to(ROOT).as_posix() for path in SOURCES)
    assert {folder for folder, size in sizes.items() if size > 20} <= {"qcli/simulation/kernel"}
