"""The console, its API and metrics, and the report. All of them only read the journal.

Start with `api`, whose routes take a `snapshot` of the journal and answer from `status`, `trends`, `contours`
and `metrics`. `console` starts the process that runs `server`, and `access` says who may read and act.
"""
