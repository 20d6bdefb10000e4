"""Dynamic optimisation in the loop: receding horizon, transitions and batch to batch."""
