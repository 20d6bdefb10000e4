"""The plain records that pass between the supervisor, the journal and the user. Start at `cycle.py`."""
