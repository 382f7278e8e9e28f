"""The generator draws everything that the schema allows."""

import itertools
import random

import pytest

from qcli.model.features import features_of
from qcli.model.schema.json_schema import json_schema
from tests.crosscheck.generator import (
    CYCLE,
    FEATURES,
    PAIRS,
    SCHEDULE,
    has_policy,
    is_valid,
    random_case,
    with_features,
)
from tests.crosscheck.generator.domains import DOMAINS

SCHEMA = json_schema()
ROOT = "model"
# Keys that change no figure. Standards only put bounds on figures; the intervals of their `per`
# are asked for directly, in answers.py.
WITHOUT_EFFECT = {
    *((ROOT, key) for key in ("name", "description", "version", "standards")),
    ("Station", "cost"),
    ("Scenario", "description"),
    *(("Standard", key) for key in ("measure", "min", "max", "class", "station", "per", "name")),
}


@pytest.fixture(scope="module")
def drawn():
    """One cycle, from an index in the middle of the schedule."""
    return [random_case(index) for index in range(1234, 1234 + CYCLE)]


def _definition(name):
    return SCHEMA if name == ROOT else SCHEMA["definitions"][name]


def _allowed():
    """Each key of the schema as (definition, key), and each word as (definition, key, word)."""
    for name in (ROOT, *SCHEMA["definitions"]):
        for key, shape in _definition(name)["properties"].items():
            if (name, key) not in WITHOUT_EFFECT:
                yield name, key
                yield from ((name, key, word) for word in shape.get("enum", ()))


def _used(value, shape):
    """The same, of what a value uses."""
    for alternative in shape.get("anyOf", ()):
        yield from _used(value, alternative)
    if isinstance(value, list) and "items" in shape:
        for item in value:
            yield from _used(item, shape["items"])
    elif isinstance(value, dict) and "$ref" in shape:
        name = shape["$ref"].rpartition("/")[2]
        properties, required = (
            _definition(name)["properties"],
            _definition(name).get("required", ()),
        )
        if set(required) <= value.keys() <= properties.keys():
            for key, item in value.items():
                yield (name, key, item) if "enum" in properties[key] else (name, key)
                yield name, key
                yield from _used(item, properties[key])
    elif isinstance(value, dict) and "additionalProperties" in shape:
        for item in value.values():
            yield from _used(item, shape["additionalProperties"])


def test_every_key_and_every_word_of_the_schema_is_drawn(drawn):
    used = {item for case, _ in drawn for item in _used(case.data, {"$ref": ROOT})}
    assert set(_allowed()) - used == set()


def test_the_keys_without_effect_are_keys_of_the_schema():
    assert all(key in _definition(name)["properties"] for name, key in WITHOUT_EFFECT)


def test_every_allowed_pair_of_features_is_drawn(drawn):
    pairs = {frozenset(pair) for _, names in drawn for pair in itertools.combinations(names, 2)}
    assert set(map(frozenset, PAIRS)) <= pairs


def test_the_schema_refuses_the_other_pairs():
    for pair in set(itertools.combinations(FEATURES, 2)) - set(PAIRS):
        assert not any(is_valid(with_features(random.Random(n), pair)) for n in range(4)), pair


def test_the_loader_sees_every_pair_of_its_own_features(drawn):
    """So no feature of the generator is lost when it meets another."""
    models = [case.model() for case, names in drawn if names and not has_policy(names)]
    found = {features_of(model) for model in models}
    pairs = {pair for features in found for pair in itertools.combinations(sorted(features), 2)}
    assert set(itertools.combinations(sorted(set().union(*found)), 2)) - pairs == set()


def test_a_third_of_the_models_are_in_the_domains_of_the_exact_methods():
    assert len(SCHEDULE) == CYCLE
    assert sum(entry in DOMAINS for entry in SCHEDULE) >= CYCLE / 3
