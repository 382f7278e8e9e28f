"""Generates the tables of docs/background/methods.md from the catalogue of solvers.

Run `python -m tests.analytic.method_tables` after adding or changing a solver.
"""

import re

from qcli.analytic.catalogue import solvers
from tests.support import ROOT

PAGE = ROOT / "docs" / "background" / "methods.md"
_TABLE = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def current_page():
    """The page as it should be: its text, with every table generated again."""
    return _TABLE.sub(lambda table: f"{table[1]}\n{_table(table[2])}\n{table[3]}", PAGE.read_text())


def _table(name):
    first_by_name = {}  # a method can be in the catalogue twice, with different conditions
    for solver in solvers():
        first_by_name.setdefault(solver.name, solver)
    rows = [
        f"| [`{solver.name}`]({solver.page}) | {solver.covers} | {solver.citation} |\n"
        for solver in first_by_name.values()
        if name == (solver.quality if solver.by_default else "on_request")
    ]
    return "".join(["| Method | Covers | Source |\n|---|---|---|\n", *rows])


if __name__ == "__main__":
    PAGE.write_text(current_page())
