"""The methods by which a value of a network can be found."""

from enum import IntEnum


class NetworkMethod(IntEnum):
    """How a value was found, from best to worst. A sum has the worst method among its terms."""

    # Exact
    TRAFFIC_EQUATIONS = 0
    PRODUCT_FORM = 1
    ISOLATED = 2  # the station was solved as a single-station model
    # Approximate
    AMVA = 3
    QNA = 4
    INDEPENDENCE = 5  # QNA under Kleinrock's independence assumption
    MAY_BE_UNSTABLE = 6  # QNA where the network's stability is only assumed
    # No value, because a closed network is not ergodic (see product_form/ergodicity.py)
    SYNCHRONIZED = 7
    STACKED = 8


MethodValue = tuple[float, int]  # a value and the `NetworkMethod` that found it
