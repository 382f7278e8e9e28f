"""The error of the approximations for deadlines, and the reward of each scheduling rule."""

from itertools import product

from qcli.analytic.selector import solve
from qcli.evaluate.analyze import analyze
from qcli.measures.query import Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure

LOADS = (0.3, 0.7, 1.0, 1.5, 3.0)
PATIENCES = (0.5, 2, 10, 50)  # in mean service times
THINNINGS = ("self-thinning", "self-thinning-busy")


def one_class(load_factor, cv):
    """Yield one class with unnoticed deadlines, for each mean patience."""
    for patience in PATIENCES:
        tasks = {"arrivals": load_factor, "service": {"mean": 1, "cv": cv}, "patience": patience}
        yield {"a": tasks | {"expires": "unnoticed"}}


def allotted_time(load_factor):
    """Yield classes with Frechet service, in which each task uses its whole allotted time of 1."""
    service = {"dist": "frechet", "shape": 3, "scale": 0.4}
    for classes in one_class(load_factor, 0):
        yield {"a": classes["a"] | {"service": service, "allot": 1, "completion": "unnoticed"}}


def two_classes(load_factor):
    """Yield two classes with equal rates, one ten times as patient as the other."""
    for patience, cv in product(PATIENCES, (0, 1)):
        tasks = {"arrivals": load_factor / 2, "service": {"mean": 1, "cv": cv}}
        yield {"a": tasks | {"patience": patience / 10}, "b": tasks | {"patience": patience}}


def errors(classes, method):
    """Return the method's error in each class's success probability, in percentage points."""
    model = load({"classes": classes}).build()
    queries = [Query(Measure("success"), None, name) for name in classes]
    exact, approximate = solve(model, queries), solve(model, queries, method=method)
    assert all(answer.quality == "exact" for answer in exact.values())
    return [100 * (approximate[query].value - exact[query].value) for query in queries]


def print_rule_rewards():
    """Print the share of the reward that each rule earns.

    The model has the two classes of the source paper's Table 4 (see docs/background/deadlines.md),
    and a quick task is worth three slow ones.
    """
    print("| Arrivals | `fcfs` | best priority order | `myopic` | `optimal` |")
    print("|---|" + "---:|" * 4)
    for rate in (0.25, 0.5, 1, 2, 4):
        quick = {"arrivals": rate, "service": 1, "patience": 1, "reward": 3}
        slow = {"arrivals": 2 * rate, "service": 1.5, "patience": 2}
        model = {
            "stations": {"desk": {"discipline": "optimal"}},
            "classes": {"a": quick, "b": slow},
        }
        found = analyze(load(model, set={"classes.*.expires": "in_service"}), ["reward_share"])
        shares = (f"{rule.reward_share:.1%}" for rule in found.rules)
        print(f"| {rate:g} and {2 * rate:g} | " + " | ".join(shares) + " |")


def main():
    """Print both tables."""
    print_approximation_errors()
    print()
    print_rule_rewards()


def print_approximation_errors():
    """Print the worst error of each approximation at each load."""
    cases = [
        ("fixed service", lambda x: one_class(x, 0), (*THINNINGS, "fluid")),
        ("exponential service", lambda x: one_class(x, 1), THINNINGS),
        ("service with cv 3", lambda x: one_class(x, 3), THINNINGS),
        ("allotted time", allotted_time, ("lower-bound",)),
        ("two classes", two_classes, THINNINGS),
    ]
    print("| Model | Method | " + " | ".join(f"load {each:g}" for each in LOADS) + " |")
    print("|---|---|" + "---:|" * len(LOADS))
    for name, family, methods in cases:
        for method in methods:
            worst = (
                max((error for each in family(x) for error in errors(each, method)), key=abs)
                for x in LOADS
            )
            print(f"| {name} | `{method}` | " + " | ".join(f"{e:+.1f}" for e in worst) + " |")


if __name__ == "__main__":
    main()
