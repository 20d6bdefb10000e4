"""The jobs on a plant's history: `estimate`, which fits the model, and `backtest`.

For a fit, `fit_setup` chooses the problem, `fit_statistics` judges the solution, and `fit_plot` and
`fitted_file` write it out. `results` has what both jobs return.
"""
