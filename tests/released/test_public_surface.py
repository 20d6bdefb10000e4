"""A program written against a release keeps working in every later one."""

import pytest
from public_surface import PARTS, stored
from stored_runs import releases


@pytest.mark.parametrize("part", PARTS)
def test_nothing_public_is_gone(part):
    now = set(PARTS[part]())
    assert {release: sorted(stored(release, part) - now) for release in releases()} == {
        release: [] for release in releases()
    }
