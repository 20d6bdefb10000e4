"""A running service: it joins a connector, a supervisor and a journal.

`job` checks all that needs no plant, `service` starts or resumes the run, and `loop` takes each sample.
`catalogue` lists the methods, and `assembly` builds one with its supervisor.
"""
