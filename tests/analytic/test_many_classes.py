"""Stations with so many distributions that their quadrature edges are thinned."""

import numpy as np
import pytest

from qcli.analytic.distributions import panel_edges
from tests.support import exact, model_of


def test_similar_distributions_share_edges_and_keep_their_kinks():
    sets = [np.append(0.0, scale * 2.0 ** np.arange(-5, 6)) for scale in np.linspace(1, 2, 500)]
    found = panel_edges.common_edges(sets, [1.2345])
    assert len(found) < 200
    assert {0.0, 1.2345} <= set(found)
    assert found[-1] >= 64


@pytest.mark.parametrize(
    ("station", "key", "measure"),
    [({"capacity": 4}, "service", "blocking"), ({"servers": 2}, "patience", "abandonment")],
)
def test_thinned_edges_give_the_same_figures(station, key, measure, monkeypatch):
    times = [{"dist": "uniform", "min": 0.1, "max": 1.7}]
    times += [{"mean": 1 + index / 7, "cv": 0.05 + index / 10} for index in range(20)]
    classes = {f"c{index}": {"arrivals": 0.06, key: time} for index, time in enumerate(times)}
    spec = {"stations": {"desk": {"service": 1, **station}}, "classes": classes}
    thinned = exact(model_of(spec), measure)
    monkeypatch.setattr(panel_edges, "_MAX_UNTHINNED_SETS", 100)
    assert thinned == pytest.approx(exact(model_of(spec), measure), rel=1e-9)
