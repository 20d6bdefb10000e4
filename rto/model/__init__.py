"""The application's equations as CasADi functions, and its optimal control problem (OCP)."""
