"""Gaussian processes (GPs) on the model's residuals, and detection of a change in the plant.

Nothing here knows of a search for set points. Start at `learner`, which fits the parameters and turns a
`training_set` into a `posterior` for each measurement. `layout` picks each GP's inputs, `hyperparameters` has
the prior, and `change_detection` tests for a step in the plant or a missing input. Constants are in `tuning`.
"""
