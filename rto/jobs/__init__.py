"""What users ask for: check, optimise, run, compare, estimate, replay and explain."""
