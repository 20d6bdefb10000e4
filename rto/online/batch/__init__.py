"""Batch-to-batch optimisation, with MPC over the rest of each batch."""
