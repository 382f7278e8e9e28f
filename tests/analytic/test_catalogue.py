"""The manual lists every solver."""

from qcli.analytic.catalogue import solvers
from tests.analytic.method_tables import PAGE, current_page


def test_the_page_of_methods_is_current():
    assert PAGE.read_text() == current_page(), "run python -m tests.analytic.method_tables"


def test_every_solver_says_what_it_covers_and_where_it_is_described():
    for solver in solvers():
        assert solver.covers and solver.citation, solver.name
        assert (PAGE.parent / solver.page).is_file(), solver.name
