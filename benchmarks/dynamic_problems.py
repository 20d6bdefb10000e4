"""Every problem of Fikar's book, the slow ones too, beside its printed and its checked value.

PYTHONPATH=tests/helpers python benchmarks/dynamic_problems.py [NAME ...]
"""

import sys
import time

from book_problems import BOOK, REFINED
from tables import heading, row


def table(title, cases):
    """Returns the number that miss."""
    heading(title, "Printed", "Checked", "Ours", "Difference", "Allowed", "Status", "Time")
    misses = 0
    for name, case in cases.items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        start = time.perf_counter()
        result = case.solved()
        value = case.read(result) if result.time else float("nan")
        difference = abs(value / case.expected - 1)
        is_met = difference <= case.tolerance and case.status in (None, result.status)
        misses += not is_met
        figures = f"{case.expected:.8g}", f"{value:.8g}", f"{difference:.0e}", f"{case.tolerance:.0e}"
        status = result.status if is_met else f"**missed** ({result.status})"
        row(name, case.printed or "", *figures, status, f"{time.perf_counter() - start:.1f} s")
    return misses


if __name__ == "__main__":
    sys.exit(table("On the book's mesh", BOOK) + table("Refined", REFINED) > 0)
