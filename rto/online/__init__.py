"""Optimisation of a plant in motion: economic MPC, transitions, and batch to batch."""
