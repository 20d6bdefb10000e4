"""Methods for linear models: `lq` designs a feedback law, and `projection` finds a feasible trajectory.

Both get their matrices from `linearisation`.
"""
