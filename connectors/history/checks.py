"""Signs that numbers which were read correctly still mislead."""

import numpy as np

from connectors.history.messages import Notes, counted, quoted
from connectors.history.series import Floats

_PI_STATES = (246, 248, 249, 253, 254, 255)  # its digital states, such as a timeout and bad input
_NO_VALUE = (-999, -999.25, -9999, -99999, 9999, 99999, 32767, -32768, 65535)
FAULT_NUMBERS = (*_PI_STATES, *_NO_VALUE)
_HUGE = 1e30
_MOST_INSPECTED = 5000


def check_values(label: str, values: Floats, notes: Notes) -> None:
    """Warns of numbers that look like fault codes, and of jumps that look like a lost decimal mark."""
    good = values[~np.isnan(values)]
    if not len(good):
        notes.warn(f"{quoted(label)} has no usable value.")
        return
    least, greatest = good.min(), good.max()
    for fault in {least, greatest, *(number for number in FAULT_NUMBERS if least <= number <= greatest)}:
        if (fault in FAULT_NUMBERS or abs(fault) >= _HUGE) and _stands_apart(good, fault):
            notes.warn(
                f"{quoted(label)} is exactly {fault:g} in {counted(int((good == fault).sum()), 'sample')}, "
                "far from its other values. "
                f"If that means a fault, set missing = [{fault:.17g}] in [history]."
            )
    if (least <= 0 or greatest / 500 > least) and (jump := _thousandfold_jump(good)):
        notes.warn(
            f"{quoted(label)} jumps about 1,000 times, as from {jump[0]:g} to {jump[1]:g}. "
            "A spreadsheet may have dropped decimal marks, or the unit changed."
        )


def _stands_apart(good: Floats, fault: float) -> bool:
    is_fault = good == fault
    if not is_fault.any() or is_fault.all():
        return False
    others = good[~is_fault]
    if abs(fault) >= _HUGE:
        return True
    usual_step = np.median(np.abs(np.diff(others[:_MOST_INSPECTED]))) if len(others) > 1 else 0.0
    edges = np.flatnonzero(np.diff(is_fault))
    return bool(np.median(np.abs(good[edges + 1] - good[edges])) > max(10 * usual_step, 0.1 * abs(fault)))


def _thousandfold_jump(good: Floats) -> tuple[float, float] | None:
    with np.errstate(all="ignore"):
        ratios = good[1:] / good[:-1]
    jumps = np.flatnonzero(((ratios > 700) & (ratios < 1400)) | ((ratios > 1 / 1400) & (ratios < 1 / 700)))
    if not len(jumps):
        return None
    pair = good[jumps[len(jumps) // 2] :][:2]
    low, high = np.sort(np.abs(pair))
    sizes = np.abs(good)
    # A signal that passes through zero has such ratios too, but also all the sizes in between.
    between = np.mean((sizes > 5 * low) & (sizes < high / 15))
    return (float(pair[0]), float(pair[1])) if between < 0.02 else None


def is_interpolated(times: Floats, values: Floats) -> bool:
    """Straight lines between corners, as when a historian resamples what it compressed."""
    start = max(0, (len(times) - _MOST_INSPECTED) // 2)
    middle = slice(start, start + _MOST_INSPECTED)
    with np.errstate(all="ignore"):
        slopes = np.diff(values[middle]) / np.diff(times[middle])
        bends = np.abs(np.diff(slopes) / slopes[1:])
    bends = bends[np.isfinite(bends)]
    straight = bends < 0.02
    corners = (bends[1:] > 0.3) & straight[:-1]
    return len(bends) >= 20 and straight.mean() > 0.5 and corners.sum() >= 3
