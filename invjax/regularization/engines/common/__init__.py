"""What the engines share.

- `_engine`: the base class. An engine turns strengths into a trial, which a rule scores; the
  searches of `_numerics.search` do the rest.
- `_spectrum`: the base of those that know the singular values.
- `_order`: their choice of the smoothness order.
- `_normal`: the base of those that solve the normal equations at each strength.
- `_pattern`: orderings and null spaces, found on the host from sparsity patterns.
- `_probing` and `_shares`: traces from random probes, for the matrix-free engines.
"""
