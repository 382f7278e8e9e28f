"""The flows of all classes in a network: the open ones first, then the closed ones."""

from qcli.analytic.network.closed import ClosedSubnetwork, closed_subnetworks
from qcli.analytic.network.product_form.conditions import NetworkStructure
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import PriorityLevels, solve_open_loads
from qcli.analytic.network.traffic.model_cache import cache_for_last_model
from qcli.analytic.network.traffic.visits import visit_types_of
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats


class NetworkThroughputs:
    """`flows` includes the closed classes, whereas `structure.loads` has only the open ones."""

    def __init__(self, model: Model) -> None:
        visits = visit_types_of(model)
        if not len(visits.station):
            raise NotApplicableError("no task visits a station")
        self.structure = NetworkStructure(solve_open_loads(visits, PriorityLevels(visits)))
        self.subnetworks = closed_subnetworks(self.structure)
        self.flows = self.structure.loads.flows
        if self.subnetworks:
            rates = class_rates(self.structure, self.subnetworks)
            self.flows = TrafficFlows(visits, rates, self.flows.conditions)


throughputs_of = cache_for_last_model(NetworkThroughputs)


def class_rates(structure: NetworkStructure, subnetworks: list[ClosedSubnetwork]) -> Floats:
    """Return the arrival rate of each open class and the throughput of each closed one."""
    rates = structure.loads.flows.class_rates.copy()
    for subnetwork in subnetworks:
        rates[subnetwork.classes] = subnetwork.throughputs
    return rates
