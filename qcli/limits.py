"""The largest inputs that qcli accepts. `docs/reference/model-file.md` lists them."""

FILE_BYTES = 10_000_000
VALUES = 5_000_000  # keys and values in a file, once its aliases are expanded
NESTING = 200  # of lists and mappings
ROUTE_DEPTH = 32
STATIONS = 10_000
CLASSES = 100_000
SCENARIOS = 1_000
SERVERS = 1_000_000
TASKS = 1_000_000_000  # a capacity, a population, or n in number_equals(n)
COUNT = 1_000_000  # a batch or a repeat
PROFILE_STEPS = 100_000
SMALLEST, LARGEST = 1e-30, 1e30  # of a non-zero number, so that its fourth power fits a float
CV = 1_000
