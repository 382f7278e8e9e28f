"""The event loop, in plain Python that `compiler/` turns into machine code.

The kernel works on records in tables that Python owns. It allocates nothing: when it needs more
memory or a decision, it returns a status. Annotations are compiled signatures, so every function
has them. No function is recursive or takes keyword arguments. Tasks, distributions, pairs, buffers
and servers are numbered from 1, so that 0 means "none".

By convention `w` is the `World`, and `t`, `k`, `s`, `q`, `g`, `m`, `r` and `c` are the indices of a
task, class, station, queue, group, server, buffer and cell. See docs/background/kernel.md.
"""
