"""Delay-cycle analysis of a single server with Poisson arrivals, used by M/G/1 and M/M/c."""
