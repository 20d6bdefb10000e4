"""The tutorial word for word, but on free ports. RTO_UNDER_TEST may name an installed command for it."""

import math
import os
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from fussy_plc import unused_port
from operating import Remote, watched_page
from playwright.sync_api import expect
from scipy.optimize import minimize_scalar
from support import RTO

import rto

COMMAND = [os.environ["RTO_UNDER_TEST"]] if "RTO_UNDER_TEST" in os.environ else RTO
TEXT = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")
STEP = re.compile(
    r"(?:`(?P<file>\w+\.toml)`[^`\n]*:\n\n)?```(?P<kind>\w+)\n(?P<code>.*?)```|Press \*\*(?P<button>\w+)",
    re.DOTALL,
)


def best_profit():
    """Of the starting file's [plant], along its limit."""

    def loss(temperature):
        feed = 8 - (1.6 - 0.6 * math.exp((temperature - 60) / 30)) / 0.02
        rate = 7 * math.exp((temperature - 80) / 32)
        return -feed * (120 * rate / (rate + feed) - 40 - 0.2 * (temperature - 20))

    return -minimize_scalar(loss, bounds=(87.5, 89)).fun


@pytest.mark.xdist_group("tutorial")
@pytest.mark.slow
def test_the_tutorial_ends_in_closed_loop(browser):
    text = TEXT.replace(":4840", f":{unused_port()}").replace(":8050", ":0")
    # A checkout on the path would hide what the wheel lacks.
    environment = {
        name: value for name, value in os.environ.items() if name != "PYTHONPATH" or COMMAND is RTO
    }
    seat = None
    with ExitStack() as terminals:

        def leave_running(arguments):
            process = subprocess.Popen(arguments, stdout=subprocess.PIPE, encoding="utf-8", env=environment)
            terminals.enter_context(process)
            terminals.callback(process.terminate)
            return process.stdout.readline()

        for step in STEP.finditer(text):
            if step["button"]:
                advice = seat.advice()
                page = terminals.enter_context(watched_page(browser, seat.url))
                page.get_by_role("button", name=step["button"]).click()
                page.click("#confirm")
                expect(page.locator("#last-moves")).to_contain_text(
                    "Approved by the operator", timeout=60_000
                )
                seat.until(lambda now: now["setpoints"]["temperature"]["value"] != 70)
                assert seat.status()["setpoints"]["feed"]["value"] == pytest.approx(
                    advice["setpoints"]["feed"], rel=0.02
                )
                page.close()
            elif step["kind"] == "toml":
                path = Path(step["file"])
                table = step["code"].partition("\n")[0]
                old = path.read_text() if path.exists() else None
                path.write_text(
                    re.sub(rf"{re.escape(table)}\n.*\n", step["code"], old) if old else step["code"]
                )
            else:
                for line in step["code"].splitlines():
                    arguments = [*COMMAND, *shlex.split(line.removeprefix("rto "))]
                    if "simulate" in line:
                        leave_running(arguments)
                    elif "--web" in line:
                        seat = Remote(leave_running(arguments).split()[1])
                    else:
                        subprocess.run(arguments, check=True, env=environment)
                    if "reload" in line:
                        end = seat.until(lambda now: now["decision"]["status"] == "converged", patience=400)
    assert (end["mode"], end["actual_mode"], end["alarms"]) == ("closed-loop", "closed-loop", [])
    assert end["objective"]["value"] == pytest.approx(best_profit(), rel=0.01)
    assert set(rto.read_journal("site.sqlite")["moves"].outcome) == {"confirmed"}
    assert rto.run("shift.toml", journal="shift.sqlite").start_setpoints == {"feed": 4, "temperature": 70}
    assert "on the plant" in Path("site.html").read_text("utf-8")
