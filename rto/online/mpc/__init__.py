"""Model predictive control (MPC): the problem and the solver of every plan in the loop."""
