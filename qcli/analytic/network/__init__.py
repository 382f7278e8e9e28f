"""Solvers for networks of queues.

The work goes through these steps, which `solvers.py` offers as separate methods:

1. `traffic/` solves the traffic equations for the arrival rate and load of every station.
2. `product_form/` decides where the Jackson or BCMP product form holds, and evaluates it.
3. `throughputs.py` adds the closed classes, which `closed.py` solves by convolution or by AMVA.
4. `analysis.py` finds the mean times of each visit by the best method that applies: product form,
   an isolated station, approximate mean value analysis (`amva.py`) or Whitt's QNA (`qna.py`).
5. `solution.py` answers queries from the means, the stations' distributions and the sojourn times.
"""
