"""Solves in several threads leave sys.stderr as it was, and working."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from moving_plants import RECEDING, application

import rto
from rto.solve.muting import muted_stderr


def test_blocks_may_overlap_and_other_threads_are_still_heard(capsys):
    stream, has_entered, may_leave = sys.stderr, threading.Event(), threading.Event()

    def outlast():
        with muted_stderr():
            has_entered.set()
            may_leave.wait()
            print("muted", file=sys.stderr)

    with ThreadPoolExecutor(1) as thread:
        with muted_stderr():
            later = thread.submit(outlast)
            has_entered.wait()
            print("muted", file=sys.stderr)
        print("heard", file=sys.stderr)
        may_leave.set()
        later.result()
    assert sys.stderr is stream and capsys.readouterr().err == "heard\n"


def test_two_applications_in_two_threads():
    stream = sys.stderr
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: rto.run(application(RECEDING), until=300), range(2))
    assert sys.stderr is stream and first.setpoints == second.setpoints and first.setpoint_changes
