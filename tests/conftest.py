from collections import Counter

import pytest
from fussy_plc import SKIPPED, plc, shared_plc, start_plc  # noqa: F401 - fixtures
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_terminal_summary(terminalreporter):
    reasons = (report.longrepr[2] for report in terminalreporter.stats.get("skipped", []))
    for reason, count in Counter(text.partition(SKIPPED)[2] for text in reasons if SKIPPED in text).items():
        terminalreporter.write_line(f"SKIPPED {count} tests against node-opcua: {reason}", yellow=True)
