"""From readings to what is known of the plant.

`validation` gives the one verdict on each measurement. At rest, `steady_state`, `reconciliation` and
`parameters` follow it in turn. In motion, `mhe_feed` and `mhe` do. `offline` fits a model to a history.
"""
