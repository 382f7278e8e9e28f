"""Tables 1 to 5 of Gaver, Jacobs and Samorodnitsky (2003), on tasks with deadlines.

The inputs are the paper's. It prints approximations and simulations to two or three digits, so
every value here was recomputed independently of qcli. A value with a `half_width` comes from a long
simulation. Columns named after a method hold that approximation of the paper.
"""

from typing import NamedTuple

from tests.published import table

# The probability of success. The service time is Frechet, and is cut off at `allot`, for which the
# paper has two choices (tau0 and tau1). It prints the first lower bound as 0.72 instead of 0.76.
_TABLE_1 = """
row     rate  patience  allot  value      lower-bound  self-thinning  self-thinning-busy
1-tau0  0.1   4.0       0.8    0.8429667  0.7596966    0.8429009      0.8429492
1-tau1  0.1   4.0       0.78   0.8392889  0.7597919    0.8392295      0.8392731
2-tau0  0.1   2.0       0.67   0.7351467  0.6317127    0.7350559      0.7351242
2-tau1  0.1   2.0       0.66   0.7320497  0.6317486    0.731964       0.7320285
3-tau0  0.5   4.0       0.8    0.806859   0.7245193    0.8038709      0.8057612
3-tau1  0.5   4.0       0.69   0.7909022  0.7288851    0.7893218      0.7903299
5-tau0  1     4.0       0.8    0.733714   0.6427897    0.71319        0.72414
5-tau1  1     4.0       0.47   0.6356609  0.6114176    0.6338219      0.6348661
"""

# The probability of success with a fixed service time; `given-start` is conditional on service.
_TABLE_2 = """
row  service  success  value      fluid      self-thinning  self-thinning-busy  given-start
2    0.25     0.7      0.5277586  0.4289249  0.5270629      0.5275453           0.5451605
3    0.15     0.6      0.5105391  0.4456311  0.5104508      0.5105128           0.5164248
"""
# The three rows of Table 2 as options of one class. The paper does not print this case.
_OPTIONS = ((0.5, 0.8), (0.25, 0.7), (0.15, 0.6))  # (service time, success)
_SUCCESS_WITH_OPTIONS = 0.5284925

# The probability that a task of one of three classes abandons. Each class arrives at `rate`.
_TABLE_3 = """
row  rate  class  value      self-thinning  self-thinning-busy
1    0.1   a      0.2188486  0.2236948      0.214245
2    0.1   b      0.1639736  0.1739052      0.1621815
3    0.1   c      0.10965    0.1211591      0.1099307
7    0.75  a      0.8790856  0.7793485      0.7908185
8    0.75  b      0.7567603  0.7207003      0.6990926
9    0.75  c      0.572059   0.6282316      0.5698205
"""

# The share of the reward that each discipline earns. Class a arrives at `rate` and class b at twice
# that; pairs are for a and b. `half_width` belongs to smart_fcfs. The paper has no optimal policy:
# `optimal` is a numerical optimum, and `coarse` is the optimum on a coarser grid, to four digits.
# Several printed values, most of them for smart_fcfs, are 3 to 11 standard errors away from these.
_TABLE_4 = """
row  rate  rewards  patience  fcfs        smart_fcfs  half_width  myopic      coarse  optimal
1    0.1   3,1      1,2       0.4857405   0.48603     0.00042     0.4869804   0.4870  -
1    0.1   1,3      1,2       0.5239848   0.52407     0.00039     0.5241368   0.5241  -
2    0.25  1,3      1,2       0.4681659   0.46837     0.00046     0.4691543   0.4692  -
3    0.5   3,1      1,2       0.3274411   0.3282      0.00051     0.3520309   0.3564  0.3564266
4    1     3,1      1,2       0.1941245   0.20331     0.00052     0.2679522   0.2873  0.2872978
4    1     1,3      1,2       0.2519058   0.25181     0.00056     0.2603675   0.2614  -
5    2     1,3      1,2       0.1359446   0.13577     0.00029     0.1421566   0.1424  -
6    4     3,1      1,2       0.03953903  0.04125     0.00018     0.1349363   -       -
7    8     3,1      1,2       0.01831819  0.01887     0.00013     0.07459838  -       -
7    8     1,3      1,2       0.03520872  0.03528     0.00019     0.03571429  -       -
8    0.1   1,3      5,4       0.6936204   0.69368     0.00037     0.6948421   0.6948  -
9    0.25  3,1      5,4       0.6550328   0.65524     0.00055     0.6711461   0.6712  -
10   0.5   3,1      5,4       0.4933094   0.49507     0.00053     0.5562934   0.5650  0.5651021
10   0.5   1,3      5,4       0.4434831   0.44363     0.00048     0.4702689   0.4715  -
11   1     1,3      5,4       0.2395402   0.24033     0.00037     0.2801989   0.2816  -
12   2     3,1      5,4       0.1492828   0.15172     0.00055     0.2849285   0.2903  -
13   4     3,1      5,4       0.07871989  0.08031     0.00025     0.1499827   -       -
13   4     1,3      5,4       0.05753473  0.05785     0.00019     0.07142857  -       -
14   8     1,3      5,4       0.02811695  0.02846     0.00014     0.03571429  -       -
"""

# The probability of success, of one class or of both. The class under `first` has priority.
# The paper's mean patience of 3.33 is taken to be 10/3.
_TABLE_5 = """
row  discipline  first  patience     class  value      half_width
1    fcfs        b      exponential  -      0.5338138  -
1    fcfs        b      exponential  a      0.3332525  -
1    fcfs        b      exponential  b      0.734375   -
3    lcfs        -      exponential  -      0.59369    0.00032
3    lcfs        -      exponential  a      0.51339    0.00048
3    lcfs        -      exponential  b      0.67399    0.00042
4    fcfs        -      exponential  -      0.5718017  -
4    fcfs        -      exponential  a      0.4467467  -
4    fcfs        -      exponential  b      0.6968567  -
6    fcfs        b      uniform      -      0.57507    0.00078
6    fcfs        b      uniform      a      0.22728    0.00078
6    fcfs        b      uniform      b      0.92286    0.00096
7    lcfs        b      uniform      -      0.60882    0.00052
7    lcfs        b      uniform      a      0.31999    0.00067
7    lcfs        b      uniform      b      0.89765    0.00051
8    fcfs        a      uniform      -      0.72838    0.00054
8    fcfs        a      uniform      a      0.93061    0.00026
8    fcfs        a      uniform      b      0.52615    0.00108
9    lcfs        -      uniform      -      0.71784    0.00041
9    lcfs        -      uniform      a      0.64993    0.00055
9    lcfs        -      uniform      b      0.78574    0.0005
"""

APPROXIMATIONS = ("self-thinning", "self-thinning-busy", "fluid", "lower-bound")


class DeadlineCase(NamedTuple):
    """One cell of the tables. The model's only station is called `s`."""

    name: str
    model: dict
    measure: str
    task_class: str | None
    value: float
    approximations: dict  # by the name of the method
    is_exact: bool = True
    half_width: float | None = None
    given_start: float | None = None
    coarse_optimum: float | None = None


def _case(name, classes, measure, row, discipline="fcfs"):
    return DeadlineCase(
        name,
        {"stations": {"s": {"discipline": discipline}}, "classes": classes},
        measure,
        row.get("class"),
        row["value"],
        {method: row[method] for method in APPROXIMATIONS if method in row},
        is_exact="half_width" not in row,
        half_width=row.get("half_width"),
        given_start=row.get("given-start"),
    )


def _fixed(time):
    return {"dist": "deterministic", "mean": time}


def _table_1():
    for row in table(_TABLE_1):
        tasks = {
            "arrivals": row["rate"],
            "service": {"dist": "frechet", "shape": 3, "scale": 0.324593},
            "patience": row["patience"],
            "allot": row["allot"],
            "expires": "unnoticed",
            "completion": "unnoticed",
        }
        yield _case(f"t1-r{row['row']}", {"a": tasks}, "success", row)


def _table_2():
    common = {"arrivals": 0.95, "patience": 1, "expires": "unnoticed"}
    for row in table(_TABLE_2):
        tasks = {**common, "service": _fixed(row["service"]), "success": row["success"]}
        yield _case(f"t2-r{row['row']}", {"a": tasks}, "success", row)
    options = [
        {"name": f"k{number}", "service": _fixed(time), "success": success}
        for number, (time, success) in enumerate(_OPTIONS, 1)
    ]
    classes, row = {"a": {**common, "options": options}}, {"value": _SUCCESS_WITH_OPTIONS}
    for policy in ("myopic", "optimal"):
        yield _case(f"t2-{policy}", classes, "success", row, policy)


def _impatient(rate, service, patience):
    return {"arrivals": rate, "service": service, "patience": patience, "expires": "in_service"}


def _table_3():
    for row in table(_TABLE_3):
        classes = {
            name: _impatient(row["rate"], service, patience)
            for name, service, patience in (("a", 1, 1), ("b", 3, 2), ("c", 5, 4))
        }
        yield _case(f"t3-r{row['row']}", classes, "abandonment", row)


def _table_4():
    for row in table(_TABLE_4):
        rewards, patience = (list(map(int, row[key].split(","))) for key in ("rewards", "patience"))
        classes = {
            "a": {**_impatient(row["rate"], 1, patience[0]), "reward": rewards[0]},
            "b": {**_impatient(2 * row["rate"], 1.5, patience[1]), "reward": rewards[1]},
        }
        details = {
            "fcfs": {},
            "smart_fcfs": {"is_exact": False, "half_width": row["half_width"]},
            "myopic": {"coarse_optimum": row.get("coarse")},
            "optimal": {"is_exact": False},
        }
        for discipline, fields in details.items():
            if discipline in row:
                name = f"t4-r{row['row']}-{rewards[0]}{rewards[1]}-{discipline}"
                case = _case(name, classes, "reward_share", {"value": row[discipline]}, discipline)
                yield case._replace(**fields)


def _table_5():
    patience = {
        "exponential": {"a": 1, "b": 10 / 3},
        "uniform": {
            "a": {"dist": "uniform", "min": 0.5, "max": 1.5},
            "b": {"dist": "uniform", "min": 2.83, "max": 3.83},
        },
    }
    for row in table(_TABLE_5):
        classes = {
            name: {
                "arrivals": 1.75,
                "service": _fixed(service),
                "patience": patience[row["patience"]][name],
                "expires": "unnoticed",
            }
            for name, service in (("a", 0.2), ("b", 0.5))
        }
        if "first" in row:
            for name, tasks in classes.items():
                tasks["priority"] = 1 if name == row["first"] else 2
        name = f"t5-r{row['row']}-{row.get('class', 'all')}"
        yield _case(name, classes, "success", row, row["discipline"])


CASES = [*_table_1(), *_table_2(), *_table_3(), *_table_4(), *_table_5()]
