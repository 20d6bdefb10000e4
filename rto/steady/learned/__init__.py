"""The learned correction: the model's error, inferred from every steady state seen so far."""
