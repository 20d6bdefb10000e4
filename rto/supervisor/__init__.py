"""From each sample to a decision. A supervisor does no input or output, so a run can be replayed.

Start at `supervisor.py`. A `SteadySupervisor` waits for steady states, and has its `decider` ask a method for
a move. A `PlanSupervisor` runs the MHE and the MPC on their periods. Both give every move to `write_path.py`.
"""
