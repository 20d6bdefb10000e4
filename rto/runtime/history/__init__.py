"""A plant's history, as an application sees it.

Start at `files`, which reads historian files into experiments. `screening` leaves out shutdowns and excluded
times, `steady_states` finds the periods at rest, and `warm_start` picks those that a new run begins with.
"""
