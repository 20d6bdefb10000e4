"""The jobs that users ask for: check, optimise, run, replay."""
