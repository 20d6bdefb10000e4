"""One tag's samples put in the order of time."""

import numpy as np

from connectors.history.series import Floats, Indices


def in_order(times: Floats, values: Floats) -> tuple[Indices, int]:
    """The samples to keep, which is the last good one at each time, and the count of times in dispute."""
    good = ~np.isnan(values)
    order = np.lexsort((good, times))
    repeats = times[order[1:]] == times[order[:-1]]
    earlier, later = order[:-1][repeats], order[1:][repeats]
    disputed = good[earlier] & (values[earlier] != values[later])
    return order[np.append(~repeats, True)[: len(order)]], len(np.unique(times[later[disputed]]))
