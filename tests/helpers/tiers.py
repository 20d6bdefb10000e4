"""Which cases of a parametrised test `make test` runs, and which it leaves to `make test-slow`."""

import pytest


def first_quick(first, *others):
    """The values of one parameter, with all but the first marked slow."""
    return [first, *(pytest.param(each, marks=pytest.mark.slow) for each in others)]
