"""Published values, and the Abilene backbone."""

import json
import math
from xml.etree import ElementTree

import pytest

from qcli.analytic.network.bottleneck import saturation
from qcli.model.io.loading import load
from tests.published import SOFTWARE, WORKED_EXAMPLES, nee1965
from tests.support import CONFIGS, answer, exact, figure, model_of, outside_file, run_cli


def is_network(case):
    if case.name.startswith("multi-"):  # several populations, even at one station
        return True
    return "network" in case.model or len(case.model.get("stations", ())) > 1


def assert_exact(cases):
    for case in cases:
        model = model_of(case.model)
        for row in case.expected:
            value = exact(model, row.measure, row.station, row.task_class)
            assert value == pytest.approx(row.value, rel=row.rel), (case.name, case.source, row)


def test_textbook_networks():
    found = [case for case in SOFTWARE if is_network(case)]
    assert len(found) >= 12
    assert_exact(found)


def test_worked_examples():
    named = ("net-", "notes-fleet-ready", "473L-product-form")
    found = [case for case in WORKED_EXAMPLES if case.name.startswith(named)]
    assert len(found) >= 9
    assert_exact(found)


@pytest.fixture(scope="module")
def centre():
    return load(CONFIGS / "473-l.yaml")


def test_473l_by_qna_is_near_the_long_simulation(centre):
    """The bounds are the measured errors of the approximation, rounded up."""
    bounds = {"utilization": 0.005, "mean_response": 0.02, "mean_storage": 0.05}
    for scenario, row in nee1965.SCENARIOS.items():
        for column, (measure, station, task_class) in nee1965.COLUMNS.items():
            if column in row:
                found = answer(centre.build(scenario), measure, station, task_class)
                bound = 0.13 if task_class else bounds[measure]
                assert found.quality == "approximate"
                assert found.value == pytest.approx(row[column], rel=bound), (scenario, column)


def test_473l_beats_the_formula_of_1965(centre):
    ours = theirs = 0.0
    for scenario, row in nee1965.SCENARIOS.items():
        if (truth := row.get("response", math.inf)) < math.inf:
            ours += abs(answer(centre.build(scenario), "mean_response").value / truth - 1)
            theirs += abs(row["formula"] / truth - 1)
    assert 0 < ours < theirs / 5


@pytest.mark.parametrize("scenario", ["case-1", "case-5", "case-17"])
def test_473l_by_simulation(centre, scenario):
    from qcli.simulation.estimate import estimate
    from qcli.simulation.settings import Settings

    model = centre.build(scenario)
    values, half_widths = nee1965.SCENARIOS[scenario], nee1965.HALF_WIDTHS[scenario]
    queries = [figure(model, *place) for place in nee1965.COLUMNS.values()]
    found = estimate(model, queries, Settings(tasks=100_000, confidence=0.9999, jobs=1)).answers
    for column, query in zip(nee1965.COLUMNS, queries, strict=True):
        noise = 2 * half_widths[column]
        low, high = found[query].low, found[query].high
        assert low - noise <= values[column] <= high + noise, column
        assert high - low < 0.25 * values[column]


def abilene(share, **settings):
    """SNDlib gives no message size; 1,500 bytes are assumed."""
    tree = ElementTree.parse(outside_file("data/abilene.xml"))

    def fields(part, *paths):
        for element in tree.iterfind(f".//{{*}}{part}"):
            yield [element.find(f".//{{*}}{path}").text.strip() for path in paths]

    links = [
        {"between": ends, "capacity": f"{capacity} Mbit/s"}
        for *ends, capacity in fields("link", "source", "target", "preInstalledModule/{*}capacity")
    ]
    traffic = [
        {"from": source, "to": target, "arrivals": f"{share * float(megabits) / 0.012}/s"}
        for source, target, megabits in fields("demand", "source", "target", "demandValue")
    ]
    net = {"message_size": "12 kbit", "links": links, "traffic": traffic, **settings}
    return {"network": net, "standards": [{"measure": "mean_response", "max": "100 us"}]}


def test_abilene_has_its_known_bottleneck_and_path_length():
    model = model_of(abilene(1))
    found = saturation(model)
    assert (found.station, round(1 / found.load, 1)) == ("IPLSng>ATLAng", 189.5)
    assert exact(model, "mean_response") == math.inf
    model = model_of(abilene(0.004))
    hops = sum(exact(model, "arrival_rate", station.name) for station in model.stations)
    assert hops / exact(model, "arrival_rate") == pytest.approx(2.698, abs=5e-4)


def test_abilene_through_the_three_commands(tmp_path):
    path = tmp_path / "abilene.json"
    path.write_text(json.dumps(abilene(0.004, lengths="redrawn")))

    def whole_net(*arguments):
        finished = run_cli(*arguments, path, "--measure", "mean_response", "--format", "json")
        assert finished.code == 0, finished.err
        rows = finished.json["results"]
        return next(row for row in rows if row["station"] is None and row["class"] is None)

    theory = whole_net("analyze")
    simulated = whole_net("simulate", "--tasks", 300_000, "--confidence", "99.99%", "--jobs", 1)
    assert theory["quality"] == "exact"
    assert simulated["low"] < theory["value"] < simulated["high"] < 1.2 * theory["value"]
    for load_factor, code in ((1, 0), (1.5, 1)):
        checked = run_cli("standards-check", path, "--set", f"load={load_factor}", "--no-remedies")
        assert checked.code == code, checked.out + checked.err


def test_abilene_carries_three_times_as_much_under_the_best_routing():
    best, plain = (
        model_of(abilene(0.004, lengths="redrawn", routing=r)) for r in ("optimal", "shortest")
    )
    assert exact(best, "mean_response") < exact(plain, "mean_response")
    assert saturation(best).load > 3 * saturation(plain).load
