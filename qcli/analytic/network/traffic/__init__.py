"""The traffic equations: visit counts, arrival rates and offered loads in a network."""
