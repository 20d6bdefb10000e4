"""Dynamic optimisation: the methods that plan a trajectory, and the simulation that checks each plan."""
