"""The learned correction: set points from a model whose residuals are learned from every steady state so far.

Start at `method`. At each steady state `rto.learning` fits the parameters and the GPs,
which make a `surrogate` of the plant. The `planner` finds the best safe move on it, `exploration` looks for
a better probe, and `choice` picks a move, a probe or a hold. `progress` has the trust region and says when
the search has converged. The constants are in `rto.learning.tuning`.
"""
