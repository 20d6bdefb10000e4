"""Other processes that share a job: local `processes`, or a Dask `cluster`. Each is an `Executor`.

`pool` spreads a hierarchical method's local problems over either.
"""
