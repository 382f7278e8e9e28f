"""Compiling the kernel to machine code once, and loading it from a cache afterwards.

docs/background/kernel.md explains the design and which internals of numba it uses.
"""
