"""Estimating the parameters of a one-station model. `estimates.estimate_all` is the entry point."""
