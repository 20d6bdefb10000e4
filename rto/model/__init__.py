"""The application's equations as CasADi functions, and its optimal control problem (OCP).

Start at `application`, which builds the rest from a file's tables. `expressions` and `formulas` parse the
text, and `model` compiles it. With a [horizon], `dynamic_model` makes a `control_problem` of it.
The MHE and the MPC use `augmented_model`, and the hierarchical methods `subsystems`.
"""
