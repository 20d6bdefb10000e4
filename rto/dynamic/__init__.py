"""Methods that solve an optimal control problem (OCP) in open loop, and the simulation that verifies a plan.

Start at `solution`, which says what each method returns. runtime/catalogue.py lists them by name.

- `direct`: collocation and shooting, which turn the OCP into a nonlinear program (NLP).
- `indirect`: control vector iteration and boundary condition iteration, on the Hamiltonian.
- `linear`: linear-quadratic (LQ) control, and alternating projections.
- `verify`: the independent simulation that gives every plan its status.

They share a `Plan` (the decisions), a `Mesh` (its elements) and a `Trace` (its simulated trajectory).

A *knot* ends an interval of the controls, and the mesh cuts each interval into *elements*. A *term* is an
integral(), at() or final(), a *total* is a constraint on terms, and `overall` is the cost and the totals.
An *invariant* is a set point with one value throughout. A quantity's *size* is what it is scaled by.
"""
