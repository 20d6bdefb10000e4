"""Methods by seeds on the simulator, scored by the plant's own equations.

Start with `compare`. It makes a `trial` of each method with each seed, evaluates every change on the
`true_plant`, and turns that into `scores`.
"""
