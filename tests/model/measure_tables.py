"""Writes the tables of `docs/reference/measures.md` from the measure registry.

Run `python -m tests.model.measure_tables` after a change to `qcli/model/measure_registry.py`.
"""

import re

from qcli.model.measure_registry import MEASURES
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "measures.md"
_TABLE = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_PLACES = {"system": "system", "station": "station", "group": "server group", "node": "node"}


def current_page():
    """The page as it should be: its text, with every table generated again."""
    return _TABLE.sub(lambda table: f"{table[1]}\n{_table(table[2])}\n{table[3]}", PAGE.read_text())


def _table(name):
    rows = _default_rows() if name == "defaults" else _measure_rows(name)
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _measure_rows(basis):
    return [["Measure", "Name", "Meaning", "Defined for"]] + [
        [f"`{each.spelling}`", each.label, each.meaning, ", ".join(map(_PLACES.get, each.places))]
        for each in MEASURES.values()
        if each.basis == basis
    ]


def _default_rows():
    groups = {}
    shown = [each for each in MEASURES.values() if each.default]
    for each in sorted(shown, key=lambda each: each.default.position):
        default = each.default
        models = "a model with one station" if default.where == "one_station" else "any model"
        if default.needs:
            models += " that uses " + " or ".join(f"`{feature}`" for feature in default.needs)
        in_sweeps = "yes" if default.where == "always" else "no"
        groups.setdefault((models, in_sweeps), []).append(f"`{each.spelling}`")
    rows = [[", ".join(names), *where] for where, names in groups.items()]
    return [["Measures", "Reported for", "Also in a sweep"], *rows]


if __name__ == "__main__":
    PAGE.write_text(current_page())
