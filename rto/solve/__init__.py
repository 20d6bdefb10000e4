"""The one place that calls NLP solvers, root finders and integrators."""
