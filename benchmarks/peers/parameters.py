"""The parameters of the four models. All times are exponential."""

# One server at a load of 0.8, with one class or with three preemptive priorities.
RATE, PRIORITY_RATES = 0.8, (0.2, 0.3, 0.3)
# Fifty servers, a mean service time of 1, and abandonment.
SERVERS, CALL_RATE, PATIENCE = 50, 50.0, 2.0
# Three stations. Tasks arrive at the first, and each row has a station's routing probabilities.
NETWORK_RATE, SERVICES = 0.7, (1.0, 2.0, 3.0)
ROUTING = ((0.0, 0.5, 0.3), (0.2, 0.0, 0.0), (0.0, 0.0, 0.0))
