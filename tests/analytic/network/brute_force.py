"""Small networks as Markov chains, state by state, with no use of product form."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve


def steady_state(start, moves):
    """{state: probability}, where moves(state) yields (rate, next state)."""
    states, number, entries = [start], {start: 0}, []
    for row, state in enumerate(states):
        for rate, target in moves(state):
            if rate and target != state:
                if target not in number:
                    number[target] = len(states)
                    states.append(target)
                entries.append((row, number[target], rate))
    rows, columns, rates = zip(*entries, strict=True)
    flows = csr_array((rates, (rows, columns)), shape=(len(states), len(states)))
    balance = (flows - diags_array(flows.sum(axis=1))).T.tocsc()
    weights = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return dict(zip(states, weights / weights.sum(), strict=True))


def mean(probabilities, of):
    return sum(probability * of(state) for state, probability in probabilities.items())


def network(spec, max_open=0):
    """Exponential stations that every class visits in order. A state lists each one's tasks."""
    names, classes = list(spec["stations"]), spec["classes"]

    def joined(state, at, task):
        if at == len(names):
            if "population" not in classes[task] or classes[task]["think"]:
                return state
            at = 0
        queue = (*state[at], task)
        if spec["stations"][names[at]].get("discipline") == "ps":
            queue = tuple(sorted(queue))
        return (*state[:at], queue, *state[at + 1 :])

    def moves(state):
        for task, tasks in classes.items():
            inside = sum(queue.count(task) for queue in state)
            if tasks.get("think"):
                yield (tasks["population"] - inside) / tasks["think"], joined(state, 0, task)
            elif "arrivals" in tasks and inside < max_open:
                yield tasks["arrivals"], joined(state, 0, task)
        for at, (name, queue) in enumerate(zip(names, state, strict=True)):
            station = spec["stations"][name]
            servers = float(station.get("servers", 1))
            for place, task in enumerate(queue):
                shared = station.get("discipline") == "ps"
                pace = min(1, servers / len(queue)) if shared else place < servers
                time = classes[task].get("service_at", {}).get(name) or station["service"]
                rest = (*state[:at], queue[:place] + queue[place + 1 :], *state[at + 1 :])
                yield pace / time, joined(rest, at + 1, task)

    start = ((),) * len(names)
    for task, tasks in classes.items():
        for _ in range(0 if tasks.get("think") else tasks.get("population", 0)):
            start = joined(start, 0, task)
    return steady_state(start, moves)
