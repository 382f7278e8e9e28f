"""Numerical methods and a few standard formulas. Nothing here knows about models."""
