"""Lowering: translating a model and its queries into the kernel's tables (see `plan.lower`).

The package also derives what the model alone says about load, which guides the run.
"""
