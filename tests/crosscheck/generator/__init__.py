"""Random valid models, each determined by its index.

The indices repeat one shuffled schedule, with other random numbers in each cycle. So any `CYCLE`
consecutive indices hold every pair of features that the schema allows, and every domain.
"""

import itertools
import random

from qcli import InputError
from tests.crosscheck.generator.domains import DOMAINS, draw_features
from tests.crosscheck.generator.draft import Draft
from tests.crosscheck.generator.features import FEATURES, POLICY_FEATURES
from tests.crosscheck.generator.message_nets import message_net

CYCLE = 5_000
MESSAGE_NET = "message net"
_MESSAGE_NETS = 100
_ATTEMPTS = 100
_ATTEMPTS_TOGETHER = 6  # before the features of a pair are put on separate stations or classes
_COMMON = ["servers", "classes", "unlike_services", "general_service", "capacity"]


def has_policy(names):
    """Whether one of these features is a policy."""
    return any(name.startswith("policy:") for name in names)


def _is_allowed(pair):
    return not has_policy(pair) or bool(POLICY_FEATURES.intersection(pair))


PAIRS = list(filter(_is_allowed, itertools.combinations(FEATURES, 2)))


def _schedule():
    entries = [*PAIRS, *[MESSAGE_NET] * _MESSAGE_NETS]
    entries += itertools.islice(itertools.cycle(DOMAINS), CYCLE - len(entries))
    random.Random(0).shuffle(entries)
    return entries


SCHEDULE = _schedule()  # each entry is a pair of features, a domain's name, or MESSAGE_NET


def random_case(index):
    """The model of this index, and the names of its features."""
    rng, entry = random.Random(index), SCHEDULE[index % CYCLE]
    if entry == MESSAGE_NET:
        return message_net(rng), []
    for attempt in range(_ATTEMPTS):
        if entry in DOMAINS:
            names, separate = draw_features(rng, entry), False
        else:
            more = rng.sample(_COMMON, rng.choice([0, 0, 1, 2]) if attempt < 2 else 0)
            names = {*entry, *more}
            separate = attempt >= _ATTEMPTS_TOGETHER and not has_policy(names)
        case = with_features(rng, names, separate=separate)
        if is_valid(case):
            return case, sorted(names)
    raise AssertionError(f"no valid model for index {index}: {entry}")


def with_features(rng, names, *, separate=False):
    """A model with these features. The schema may refuse it."""
    draft = Draft(rng, separate=separate)
    for name in sorted(names, key=list(FEATURES).index):
        FEATURES[name](draft)
    return draft.finish()


def is_valid(case):
    """Whether the loader accepts the model."""
    try:
        case.model()
    except InputError:
        return False
    return True
