"""Estimation from a plant's history, all at once."""
