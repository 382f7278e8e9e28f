"""Fitting a model to a log of tasks, which `qcli.tables` reads.

`estimation` estimates the parameters, `writing` writes the model file, and `validation` compares
the model's waits with the log's. `fit` runs the three in order.
"""
