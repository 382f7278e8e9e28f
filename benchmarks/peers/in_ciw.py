"""The comparison models in Ciw."""

import ciw
from ciw.dists import Exponential

from benchmarks.peers import parameters


def _network(name):
    if name == "priorities":
        names = [str(k) for k in range(3)]
        return ciw.create_network(
            arrival_distributions={
                k: [Exponential(rate)]
                for k, rate in zip(names, parameters.PRIORITY_RATES, strict=True)
            },
            service_distributions={k: [Exponential(1)] for k in names},
            priority_classes=({k: int(k) for k in names}, ["resume"]),
            number_of_servers=[1],
        )
    if name == "network":
        return ciw.create_network(
            arrival_distributions=[Exponential(parameters.NETWORK_RATE), None, None],
            service_distributions=[Exponential(1 / mean) for mean in parameters.SERVICES],
            routing=[list(row) for row in parameters.ROUTING],
            number_of_servers=[1, 1, 1],
        )
    calls = name == "abandonment"
    return ciw.create_network(
        arrival_distributions=[Exponential(parameters.CALL_RATE if calls else parameters.RATE)],
        service_distributions=[Exponential(1)],
        number_of_servers=[parameters.SERVERS if calls else 1],
        **(
            {"reneging_time_distributions": [Exponential(1 / parameters.PATIENCE)]} if calls else {}
        ),
    )


def run(name, time, seed):
    """Simulate the named model, and return its mean wait."""
    ciw.seed(seed)
    simulation = ciw.Simulation(_network(name))
    simulation.simulate_until_max_time(time)
    records = simulation.get_all_records(only=["service", "renege"])
    tasks = len({record.id_number for record in records})
    if name == "priorities":  # a record's own wait leaves out the interruptions
        return sum(record.exit_date - record.arrival_date for record in records) / tasks - 1
    return sum(record.waiting_time for record in records) / tasks
