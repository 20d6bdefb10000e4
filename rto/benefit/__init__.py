"""What the optimiser earns: the baseline that a gain is measured from."""
