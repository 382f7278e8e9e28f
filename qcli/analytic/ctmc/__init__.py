"""The CTMC solver (`--method markov-chain`): a model as a continuous-time Markov chain.

It applies when all times are phase-type. It generates the state space from the model, truncates it,
solves the truncated chain numerically, and estimates the error of every value that it returns.

Subpackages:

- `build`: the state encoding, the transition rules, the state space and the generator matrix.
- `solve`: adaptive truncation, the stationary distribution, uniformization, the transient
  distribution and the periodic steady state.
- `tagged`: the tagged customer's chain, reduced by lumping. Its first-passage times give the
  distributions of waiting and response time.

Modules, from the entry points down:

- `solver` serves `analyze`, and `curves` serves `transient`. `scope` says which models they accept.
- `steady_state` solves a model without profiles; `time_dependent` one with profiles or a horizon.
- `measures` computes each measure from `occupation` times of states and from tagged customers.
- `quantities`, `segments` and `budget` define functions of the state, the division of time into
  segments with constant rates, and the limits on work and memory.

See docs/background/markov-chains.md, and Stewart (1994), Introduction to the Numerical Solution of
Markov Chains.
"""
