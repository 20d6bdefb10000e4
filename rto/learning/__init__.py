"""Gaussian processes (GPs) on the model's residuals, and detection of a change in the plant.

Nothing here knows of a search for set points. Start at `learner`, which fits the parameters and calls `fit`
to turn a `training_set` into a `posterior` for each measurement. `layout` says which inputs each GP has,
`hyperparameters` holds the prior, and `change_detection` tests for a step in the plant or a missing input.
Every tuning constant is in `tuning`.
"""
