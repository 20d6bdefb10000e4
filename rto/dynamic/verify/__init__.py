"""Verify a plan by simulating it, independently of the method that made it.

Start at `verifier`. `simulator` integrates the model and locates its switches. Neither may import a method.
"""
