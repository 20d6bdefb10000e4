"""Plan a trajectory in open loop, and present it."""
