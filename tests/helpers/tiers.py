"""Which cases of a parametrised test `make test` runs, and which it leaves to `make test-slow`."""

import pytest


def first_quick(first, *others):
    """The values of one parameter, with all but the first marked slow."""
    return [first, *(pytest.param(each, marks=pytest.mark.slow) for each in others)]


def quick_if(is_quick, cases):
    """Cases of several parameters, marked slow unless `is_quick` is true of their values."""
    return [case if is_quick(*case) else pytest.param(*case, marks=pytest.mark.slow) for case in cases]
