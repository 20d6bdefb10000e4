"""Which cases of a parametrised test `make test` runs, and which it leaves to `make test-slow`."""

import pytest


def first_quick(first, *others):
    """Cases, with all but the first marked slow. A tuple holds the values of several parameters."""
    cases = (each if isinstance(each, tuple) else (each,) for each in others)
    return [first, *(pytest.param(*case, marks=pytest.mark.slow) for case in cases)]


def quick_if(is_quick, cases):
    """Cases of several parameters, marked slow unless `is_quick` is true of their values."""
    return [case if is_quick(*case) else pytest.param(*case, marks=pytest.mark.slow) for case in cases]
