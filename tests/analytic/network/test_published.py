"""Published values, and the Abilene backbone."""

import json
import math
from xml.etree import ElementTree

import pytest

from qcli.analytic.network.bottleneck import saturation
from qcli.model.io.loading import load
from tests.support import CONFIGS, answer, exact, figure, model_of, outside_file, run_cli


def entries(name):
    return json.loads(outside_file(f"reference/{name}.json").read_text())


def is_network(entry):
    model = entry.get("model")
    if entry["id"].startswith("multi-"):  # of populations, even at one station
        return True
    return bool(model) and ("network" in model or len(model.get("stations", ())) > 1)


def test_textbook_networks():
    found = [entry for entry in entries("published") if is_network(entry)]
    assert len(found) >= 12
    for entry in found:
        model = model_of(entry["model"])
        for row in entry["expect"]:
            value = exact(model, row["measure"], row["station"], row["class"])
            assert value == pytest.approx(row["value"], rel=row["rel"]), (entry["id"], row)


def test_worked_examples():
    listed = entries("worked-examples") + entries("nee1965")
    named = ("net-", "notes-fleet-ready", "473L-product-form")
    found = [entry for entry in listed if entry["id"].startswith(named)]
    assert len(found) >= 9
    for entry in found:
        value = exact(model_of(entry["model"]), entry["measure"], entry["station"], entry["class"])
        assert value == pytest.approx(entry["recomputed"], rel=1e-6), entry["id"]


@pytest.fixture(scope="module")
def centre():
    return load(CONFIGS / "473-l.yaml")


def simulated_473l():
    for entry in entries("nee1965"):
        if entry["id"].startswith("473L-") and "-sim-" in entry["id"]:
            yield f"case-{int(entry['id'][5:7])}", entry


def test_473l_by_decomposition_is_near_the_long_simulation(centre):
    """The bounds are the measured errors of the approximation, rounded up."""
    bounds = {"utilization": 0.005, "mean_response": 0.02, "mean_storage": 0.05}
    for scenario, entry in simulated_473l():
        found = answer(centre.build(scenario), entry["measure"], entry["station"], entry["class"])
        bound = 0.13 if entry["class"] else bounds[entry["measure"]]
        assert found.quality == "approximate"
        assert found.value == pytest.approx(entry["recomputed"] or math.inf, rel=bound), entry["id"]


def test_473l_beats_the_formula_of_1965(centre):
    printed = {entry["id"]: entry["printed"] for entry in entries("nee1965")}
    ours = theirs = 0.0
    for scenario, entry in simulated_473l():
        if entry["id"].endswith("response") and (truth := entry["recomputed"]):
            ours += abs(answer(centre.build(scenario), "mean_response").value / truth - 1)
            theirs += abs(printed[entry["id"].replace("sim", "formula")] / truth - 1)
    assert 0 < ours < theirs / 5


@pytest.mark.parametrize("scenario", ["case-1", "case-5", "case-17"])
def test_473l_by_simulation(centre, scenario):
    from qcli.simulation.estimate import estimate
    from qcli.simulation.settings import Settings

    model = centre.build(scenario)
    listed = [entry for name, entry in simulated_473l() if name == scenario]
    figures = [figure(model, e["measure"], e["station"], e["class"]) for e in listed]
    found = estimate(model, figures, Settings(tasks=100_000, confidence=0.9999, jobs=1)).answers
    for entry, asked in zip(listed, figures, strict=True):
        noise = 2 * float(entry["note"].split("half-width ")[1].split(";")[0])
        low, high = found[asked].low, found[asked].high
        assert low - noise <= entry["recomputed"] <= high + noise, entry["id"]
        assert high - low < 0.25 * entry["recomputed"]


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
