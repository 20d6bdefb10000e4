"""Plan a trajectory in open loop, and present it.

Start at `planner`. `result` puts a solution in the user's names, and `files` writes it out.
"""
