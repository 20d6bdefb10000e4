"""Imported by the process that others are forked from, so that none of them loads a library again."""

import gc

import connectors.history.reading
import connectors.opcua.connector  # noqa: F401
import rto.cli.display.run
import rto.cli.main
import rto.jobs.history.estimate
import rto.jobs.replay
import rto.jobs.trajectory.planner

# These load the solvers' plug-ins, and build the validators of the tables and checkpoints.
rto.run("williams-otto", moves=1)
rto.run("williams-otto-transitions", until=200)
gc.collect()
gc.freeze()
