"""The jobs on a plant's history: the fit and the back-test."""
