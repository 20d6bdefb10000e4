"""The hierarchical methods: each unit optimises for itself, and a coordinator prices the streams.

Start at `method`, and at `schemes`, which says how the eleven methods differ. The outer loop deals with the
plant: it is `price_method`, or a central method whose solve is replaced by `isope`. Either may first iterate
on the model to a `fixed_point`. At each point the `coordinator` has the `network` split into local problems
(`decomposition`), and solves the `dual_problem`. `subproblems` says where the local problems run.
"""
