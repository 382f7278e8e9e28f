"""Published values and worked examples: exactly where a solver applies, otherwise by simulation."""

import pytest
from pytest import approx

from qcli.analytic.selector import solve
from qcli.simulation.settings import Settings
from tests.published import SOFTWARE, WORKED_EXAMPLES
from tests.published.nee1965 import WAIT_TAILS
from tests.support import figure, model_of


@pytest.mark.parametrize("case", SOFTWARE + WORKED_EXAMPLES + WAIT_TAILS, ids=lambda c: c.name)
def test_the_value_reproduces(case):
    model = model_of(case.model)
    expected = {
        figure(model, row.measure, row.station, row.task_class): (row.value, row.rel)
        for row in case.expected
    }
    answers = solve(model, expected, exact_only=True)
    unsolved = [asked for asked, found in answers.items() if found.value is None]
    for asked in expected.keys() - unsolved:
        value, tolerance = expected[asked]
        assert answers[asked].value == approx(value, rel=tolerance), asked
    if unsolved:
        from qcli.simulation.estimate import estimate

        settings = Settings(tasks=2_000_000, confidence=0.9999, jobs=1)
        for asked, found in estimate(model, unsolved, settings).answers.items():
            value, tolerance = expected[asked]
            assert found.low <= value * (1 + tolerance), asked
            assert found.high >= value * (1 - tolerance), asked
            assert found.high - found.low < 0.2 * value, f"{asked}: too wide to tell"
