"""The report, opened in a real browser with no network."""

import shutil
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from conftest import HOSTILE, SPLIT, hostile_case
from playwright.sync_api import sync_playwright

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.report._words import figure

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
pytestmark = [pytest.mark.browser, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH")]
BOXES = "found => found.map(each => each.getBoundingClientRect().toJSON())"


@pytest.fixture
def show(tmp_path):
    problems = []

    def show(result, **options):
        result.save(path := tmp_path / "report.html")
        page = browser.new_page(viewport={"width": 1400, "height": 900}, offline=True, **options)
        page.on("pageerror", problems.append)
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda request: request.url == path.as_uri() or problems.append(request.url))
        page.goto(path.as_uri())
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        yield show
    assert not problems


def rows(page, table):
    return page.eval_on_selector_all(
        f"{table} tbody tr", "rows => rows.map(row => [...row.cells].map(c => c.textContent))"
    )


def test_the_page_shows_the_chosen_periods_figures(show):
    result = pr.load_case(example_path("crude-unit")).run()
    page = show(result)
    assert "do NOT agree" in page.inner_text("#verdict")
    assert rows(page, "#suspects")[0][0] == "FI-130"
    assert [row[0] for row in rows(page, "#omissions")] == ["FI-120", "FI-122", "FI-140"]
    assert page.locator(".stream.suspect text").first.text_content() == "kerosene"
    page.click("#suspects a:text('2025-03-09')")
    assert (rows(page, "#meters")[0][0], rows(page, "#balances")[0][0]) == ("LI-101", "crude_tank")
    assert page.locator(".node.suspect text").all_text_contents() == ["crude_tank"]
    day = result.variables.query("period == '2025-03-09'")
    expected = [[name, figure(row["value"], row["sigma"])] for name, row in day.iterrows()]
    assert [row[:2] for row in rows(page, "#variables")] == expected
    page.fill("#filter", "fi-12")
    assert [row[0] for row in rows(page, "#meters")] == ["FI-120", "FI-121", "FI-122"]


def test_the_verdict_and_the_audit_record_need_no_script(show):
    page = show(pr.load_case(example_path("refinery")).run(), java_script_enabled=False)
    assert all(word in page.inner_text("main") for word in ("do NOT agree", "x11", "SHA-256"))


def test_the_refinerys_flowsheet_can_be_read(show):
    page = show(pr.load_case(example_path("refinery")).run())
    nodes, names = (page.eval_on_selector_all(part, BOXES) for part in (".node rect", ".stream text:not(.value)"))
    assert (len(nodes), len(names)) == (42, 125)
    assert min(box["height"] for box in names) >= 10
    for a, b in combinations([*nodes, *names], 2):
        assert a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
    assert "x11" in page.locator(".stream.suspect text").all_text_contents()


def test_users_text_stays_text(show, write):
    page = show(pr.load_case(write(*hostile_case())).run())
    assert page.title() == HOSTILE[1]
    assert sorted(row[0] for row in rows(page, "#meters")) == sorted(HOSTILE)
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
    assert page.locator(".stream.suspect").count() == 1


def test_a_year_of_hours_stays_a_small_page(show, write):
    times = pd.date_range("2025-01-01", periods=8760, freq="h")
    readings = pd.DataFrame(np.random.default_rng(0).normal(100, 0.3, (8760, 2)), times, ["F1", "F2"])
    readings.iloc[5000, 0] += 30
    page = show(pr.load_case(write(SPLIT)).run(data=readings))
    assert page.locator("*:not(option)").count() < 500
    page.click("#next-trouble")
    assert page.input_value("#period-choice").startswith(str(times[5000]))
    assert "F1 or F2" in page.inner_text("#period-notes").replace("F2 or F1", "F1 or F2")
    page.click("#trend", position={"x": 70, "y": 100})
    assert page.input_value("#period-choice").startswith("2025-01-01")


def test_periods_without_an_answer_show_no_number(show, write):
    case = write(SPLIT.replace("F1 = { sigma = 1 }", "F1 = { exact = true }"))
    page = show(pr.load_case(case).run(data={"F1": [-1, -2], "F2": [1, 2]}))
    assert page.inner_text("#period-verdict").startswith("No answer.")
    assert [row[1] for row in rows(page, "#variables")] == ["–", "–"]
