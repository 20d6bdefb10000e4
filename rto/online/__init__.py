"""Model predictive control (MPC): plans that are made again and again while the plant moves.

`mpc` holds the solver, and economic MPC on the file's horizon. `transitions` uses that solver to reach a
steady method's target, and `batch` to improve a recipe. Start at `mpc/interface.py`.
"""
