"""Verify a plan by simulating it, independently of the method that made it.

Start at `verifier`. `simulator` integrates the model and locates its switches, and `evaluation` gives the
cost and the constraint violations. Nothing here may import a method.
"""
