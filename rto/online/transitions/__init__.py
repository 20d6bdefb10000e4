"""MPC that takes the plant from one steady-state target to the next."""
