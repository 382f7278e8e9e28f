import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcli import Row
from qcli.render.numbers import format_row
from tests.support import run_cli


def shown(measure, value, unit=None, quality="exact", **more):
    fields = {"scenario": "base", "station": None, "task_class": None, "method": "m"}
    return format_row(
        Row(measure=measure, value=value, unit=unit, quality=quality, **fields, **more)
    )


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (("mean_wait", 0.6154, "min"), "36.9 s"),
        (("mean_wait", 0.0021, "s"), "2.10 ms"),
        (("mean_wait", 300, "min"), "5.00 h"),
        (("mean_wait", 1234.5), "1,234"),
        (("mean_wait", 2, "min", "approximate"), "≈ 2.00 min"),
        (("throughput", 1 / 300, "1/s"), "12.0/h"),
        (("utilization", 0.8), "80.0%"),
        (("utilization", 0.99996), "99.996%"),
        (("blocking", 2.4e-9), "2.40e-07%"),
        (("mean_storage", 2290, "bit"), "2.29 kbit"),
    ],
)
def test_a_figure_in_a_unit_that_suits_it(row, text):
    assert shown(*row) == text


def test_simulated_figures():
    assert shown("mean_wait", 0.615, "min", "simulated", low=0.61, high=0.62) == "36.9 ± 0.3 s"
    assert shown("blocking", 0.0, None, "simulated", low=0.0, high=2e-5) == "< 0.0020%"


@given(st.floats(1e-3, 1e8), st.floats(1e-6, 3))
def test_an_interval_is_never_shown_narrower_than_it_is(value, share):
    text = shown(
        "mean_queue", value, None, "simulated", low=value * (1 - share), high=value * (1 + share)
    )
    assert float(text.replace(",", "").split(" ± ")[1]) >= value * share * (1 - 1e-4)


def test_a_large_model_shows_its_busiest_stations_and_how_to_see_the_rest():
    stations = {f"s{index}": {"service": (index + 1) / 50} for index in range(40)}
    model = json.dumps(
        {"stations": stations, "classes": {"a": {"arrivals": 1, "route": list(stations)}}}
    )
    table = run_cli("analyze", "-", stdin=model).out
    assert re.findall(r"(?m)^s(\d+)", table) == [str(index) for index in range(39, 24, -1)]
    assert "25 more stations" in table
    assert re.search(r"(?m)^s0 ", run_cli("analyze", "-", "--all", stdin=model).out)
