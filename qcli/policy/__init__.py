"""Scheduling policies for one server. The analytic solvers and the simulator share them."""
