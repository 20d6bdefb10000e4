"""The console and the report in headless Chromium."""

from contextlib import ExitStack
from pathlib import Path

import pytest
from moving_plants import RECEDING, application
from operating import ADVISORY, JOURNAL, watched_page, with_console
from playwright.sync_api import expect
from support import TWO_KNOBS, command_json, merged, save, sql, two_knob_optimum, variant

import rto

pytestmark = pytest.mark.xdist_group("console")
expect.set_options(timeout=60_000)
PAGES = ["overview", "trends", "moves", "model", "events"]
MARKUP = "</script><img src=x onerror=alert(1)><a href='//elsewhere.test'>$name</a>"
MARKED_UP = merged(
    TWO_KNOBS,
    {
        "name": MARKUP,
        "setpoints": {"a": {"unit": MARKUP}},
        "constraints": {MARKUP: {"expression": "b <= 1", "unit": MARKUP}},
        "objective": TWO_KNOBS["objective"] | {"unit": MARKUP},
    },
)


def written():
    return dict(sql(JOURNAL, "SELECT name, readback FROM writes WHERE outcome = 'confirmed'"))


def visit(page, name):
    page.click(f'nav a[href="#{name}"]')
    page.wait_for_selector(f'body[data-drawn="{name}"]')
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")  # charts resize later
    return page.locator(f"#{name}-page")


def confirm(page, button, **fields):
    page.get_by_role("button", name=button, exact=True).click()
    for label, text in fields.items():
        page.get_by_label(label).press_sequentially(text)
    page.click("#confirm")


def assert_text_stayed_text(page):
    assert page.locator("img, svg a").count() == 0 and page.inner_text("h1") == MARKUP


def test_an_operator_works_a_live_run(browser):
    with (
        with_console("run", save(merged(MARKED_UP, ADVISORY)), "--journal", JOURNAL) as seat,
        ExitStack() as tabs,
    ):
        first = seat.advice()
        page = tabs.enter_context(watched_page(browser, seat.address, errors=["401"]))
        confirm(page, "Approve", Token="not-the-token")
        expect(page.locator("#refusal")).to_contain_text("not the console's token")
        page.keyboard.press("Escape")
        assert seat.get("/api/actions")["actions"] == []

        page.goto(seat.url)
        expect(page.get_by_role("button", name="Enter token")).to_have_count(0)
        assert seat.token not in page.url
        confirm(page, "Reject", Note=MARKUP[:37])
        second = seat.advice(after=first["cycle"])
        assert sql(JOURNAL, "SELECT * FROM writes") == []

        # By keyboard alone. The focus must outlast the page's refreshes.
        expect(page.locator("#advice")).to_contain_text(f"Advised at {second['time'] // 3600:.0f}:")
        page.locator("nav a").last.focus()
        while page.evaluate("document.activeElement.textContent") != "Approve":
            page.keyboard.press("Tab")
        with page.expect_response("**/api/status*"):
            pass
        page.keyboard.press("Enter")
        page.keyboard.press("Enter")
        seat.advice(after=second["cycle"] + 1)
        assert written() == second["setpoints"]

        confirm(page, "Tighten a", **{"New bound": "0.9"})
        expect(page.locator("#setpoint-table")).to_contain_text("tightened")
        confirm(page, f"Tighten {MARKUP}", **{"New limit": "0.75"})
        expect(page.locator("#limit-table")).to_contain_text("tightened to 0.75")
        page.get_by_role("button", name="Change mode").click()
        page.get_by_label("Closed loop").check()
        page.click("#confirm")
        assert seat.at_rest() == pytest.approx(two_knob_optimum(a=0.9, b=0.75), abs=1e-3)
        confirm(page, "Hold b")
        expect(page.locator("#setpoint-table")).to_contain_text("held")
        confirm(page, "Pause")
        expect(page.locator("#tiles")).to_contain_text("Paused")

        page.set_viewport_size({"width": 768, "height": 1024})
        for name, charts in zip(PAGES, [3, 7, 1, 0, 0], strict=True):
            assert visit(page, name).locator(".js-plotly-plot").count() == charts
            assert_text_stayed_text(page)
        expect(page.locator("#action-table tbody tr")).to_have_count(7)
        expect(page.locator("#action-table")).to_contain_text(MARKUP[:37])
    assert rto.replay(JOURNAL).identical


def test_a_finished_journal_shows_its_plan_its_alarms_and_its_past(browser):
    fault = {"plant": {"faults": [{"at": 400, "sensor": "y", "kind": "bad-quality"}]}}
    rto.run(application(RECEDING, **fault), until=600, journal=JOURNAL)
    with with_console("console", JOURNAL) as seat, watched_page(browser, seat.url) as page:
        expect(page.locator("#alarms")).to_contain_text("y has bad quality")
        assert page.locator("[data-action]").count() == 0
        assert visit(page, "model").locator("#plan .js-plotly-plot").count() == 2
        plot = visit(page, "trends").locator(".js-plotly-plot").first
        box = plot.locator(".nsewdrag").bounding_box()
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50, steps=3)
        with page.expect_response("**/api/trends?from=*") as zoomed:
            page.mouse.up()
        assert [zoomed.value.json()[end] for end in ("from", "to")] == pytest.approx([150, 300], abs=10)
        page.fill("#moment", "500")
        expect(page.locator("#clock")).to_contain_text("0:05:00")
        expect(page.locator("#alarms")).to_be_empty()


def test_the_report_stands_alone(browser):
    best = two_knob_optimum(b=1)
    cost = (2 * best["a"] - 2.5) ** 2 + (0.3 * best["a"]) ** 2 + 0.1 * (best["a"] ** 2 + 1)
    result = rto.run(save(MARKED_UP), journal=JOURNAL)
    assert command_json("report", JOURNAL)["file"] == command_json("report", JOURNAL)["file"] == "run.html"
    with watched_page(browser, Path("run.html").resolve().as_uri()) as page:
        assert page.locator(".js-plotly-plot").count() == 6
        assert_text_stayed_text(page)
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.evaluate("document.querySelector('main').getBoundingClientRect().width") == pytest.approx(
            700, abs=1
        )
        assert f"That is {10 - cost:.4g} {MARKUP} better" in page.inner_text(".summary")
        assert page.locator("table", has_text="Realised gain").locator("tbody tr").count() == len(
            result.moves
        )


def test_a_report_replaces_only_a_report():
    rto.run(variant("two-unit-convex", optimizer={"mode": "off"}), journal=JOURNAL)
    Path("mine.html").write_text("mine")
    for output in ("mine.html", "run.sqlite", "nowhere/report.html"):
        assert output in command_json("report", JOURNAL, "--output", output, code=2)["message"]
    assert Path("mine.html").read_text() == "mine"
    assert "never measured" in Path(command_json("report", JOURNAL)["file"]).read_text("utf-8")


def test_a_report_refuses_a_checkpoint_with_an_unknown_key():
    rto.run(save(TWO_KNOBS), moves=1, journal=JOURNAL)
    sql(JOURNAL, "UPDATE checkpoints SET state = replace(state, ?, ?)", '"baseline":', '"surprise":')
    assert "damaged (steady.memory.surprise" in command_json("report", JOURNAL, code=2)["message"]


@pytest.mark.slow
def test_a_replay_shows_its_warnings_as_text(browser):
    command_json("run", save(TWO_KNOBS), "--journal", JOURNAL, "--moves", 1)
    sql(JOURNAL, """UPDATE runs SET versions = json_set(versions, '$."plant-rto"', '<img src=x>')""")
    sql(JOURNAL, "UPDATE cycles SET objective = 99 WHERE cycle = 1")
    with with_console("replay", JOURNAL, exit_code=1) as seat, watched_page(browser, seat.url) as page:
        expect(page.locator("#notices")).to_contain_text("wrote this journal: plant-rto <img src=x>.")
        assert page.locator("img").count() == 0
