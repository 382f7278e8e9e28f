"""The chain does the same work in any time unit, so the unit cannot decide what fits a budget."""

import numpy as np
import pytest
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.task_kinds import _absorption_rate
from qcli.analytic.ctmc.solve.uniformization import SparseUniformization
from qcli.analytic.ctmc.solver import CTMCSolution
from tests.support import figure, model_of

MINUTE = {"us": 6e7, "s": 60.0, "min": 1.0, "day": 1 / 1440}


@pytest.mark.parametrize("unit", MINUTE)
def test_a_standard_deviation_that_just_fits_the_budget_does_so_in_any_unit(unit):
    model = model_of(f"""
        time_unit: {unit}
        stations:
          a: {{service: 0.946 min, discipline: lcfs, preemption: resume, next: {{b: 0.453}}}}
          b: {{service: 1.136 min}}
        classes: {{jobs: {{arrivals: 0.513/min}}}}""")
    found = CTMCSolution(model, seconds=0.3).value(figure(model, "response_sd"))
    assert found / MINUTE[unit] == pytest.approx(3.4304192, rel=1e-7)


@pytest.mark.parametrize("minute", MINUTE.values())
def test_rounding_adds_no_exit_from_a_phase(minute):
    for first in range(1, 20):
        row = [-2 / minute, first / 10 / minute, (20 - first) / 10 / minute]
        assert _absorption_rate(row) == 0
    assert _absorption_rate([-1 / minute, (1 - 1e-12) / minute]) > 0


def test_a_rounding_error_in_the_time_adds_no_step():
    def spent(time):
        budget = ChainBudget(1.0)
        generator = sparse.csr_array([[-1.0, 1.0], [0.5, -0.5]])
        SparseUniformization(generator, budget).advance(np.array([1.0, 0.0]), time)
        return budget.allowance - budget.left

    assert spent(4096 * (1 + 1e-15)) == pytest.approx(spent(4096 * (1 - 1e-15)), rel=1e-9)
