"""Indirect methods, which solve the conditions of the minimum principle.

Start at `hamiltonian`. `adjoint` gives a plan's gradient, which `control_iteration` descends.
`boundary_iteration` shoots on the initial costates.
"""
