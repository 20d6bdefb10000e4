"""Methods that choose set points from steady states.

Start at `method`, which every method implements, and at `two_step`, the shortest of them. `options` has their
keys. All share the `stepper`, which turns an optimum into a move or a hold, and its `trust_region`.
`learned` is the default method, `probing` has ISOPE and its kin, and `coordination` the hierarchical methods.
"""
