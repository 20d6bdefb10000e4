"""The jobs on a plant's history: `estimate`, which fits the model, and `backtest`.

`fit_statistics` judges a fit, and `fit_files` writes it out. `results` has what both jobs return.
"""
