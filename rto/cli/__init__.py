"""The `rto` command. `main` lists the `commands`, which call a job and hand its result to a `display`.

A command imports its job and its display when it runs, so that help need not wait for the heavy libraries.
"""
