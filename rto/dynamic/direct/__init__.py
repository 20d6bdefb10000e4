"""Direct methods: solve an NLP on a mesh, simulate the result, and refine the mesh until the two agree.

Start at `method`. It tries the initial guesses of `multistart`, each through the loop in `refinement`.
`transcription` builds the NLP of one mesh, to which `collocation` or `shooting` adds the model's equations.
"""
