"""The reports in headless Chromium. GSS_PY_REQUIRE_BROWSER=1 makes its absence a failure."""

import base64
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from simulate import CARD, card, ignore_notes

import gss_py as gss
from gss_py.report.choices import gain

pytestmark = ignore_notes

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
RESPONSE, NUMBER, FACTOR, SUM = "cost $ per $m", "<b>x</b>", "</script>", "{{ 7*7 }}"
LEVELS = dict(zip("abcd", (RESPONSE, NUMBER, FACTOR, SUM), strict=True))
UNBROKEN = "a_very_long_name_without_any_space_that_is_wider_than_the_screen_of_a_phone"
TITLE = " ".join(LEVELS.values())
PAGES = ("card", "selection", "comparison", "names")


@pytest.fixture(scope="module")
def browser():
    absent = pytest.fail if os.environ.get("GSS_PY_REQUIRE_BROWSER") == "1" else pytest.skip
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        absent("Chromium is not on PATH, so the reports were not opened in a browser.")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        absent("Playwright, which drives Chromium, is not installed: pip install playwright.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def results(browser):
    data = card(300)
    fit = gss.ssanova(CARD, data)
    renamed = data.assign(g=data.g.map(LEVELS), y=data.y + (data.g == "d"))
    renamed = renamed.rename(columns={"y": RESPONSE, "x1": NUMBER, "g": FACTOR, "x2": SUM, "z": UNBROKEN})
    formula = f"`{RESPONSE}` ~ s(`{NUMBER}`) * s(`{SUM}`) + `{FACTOR}` + {UNBROKEN}"
    return {
        "card": fit,
        "selection": gss.select("y ~ (s(x1) + s(x2) + s(x3))**2 + z", data),
        "comparison": gss.compare(fit, gss.ssanova("y ~ s(x1) + s(x2) + lin(z)", data)),
        "names": gss.ssanova(formula, renamed),
    }


@pytest.fixture(scope="module")
def files(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    for name, result in results.items():
        result.report(folder / f"{name}.html", title=TITLE if name == "names" else None)
    return folder


@pytest.fixture
def visit(browser, files):
    """Opens a page. Any message on the console, error, or request for another file fails the test."""
    contexts, trouble = [], []

    def open_page(name, width=1280, **options):
        contexts.append(
            browser.new_context(viewport={"width": width, "height": 800}, offline=True, **options)
        )
        page, address = contexts[-1].new_page(), (files / f"{name}.html").as_uri()
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith((address, "data:")) or trouble.append(sent.url))
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not trouble


def table(page, name):
    """The cells' text, by the row's label."""
    rows = page.locator(f'table[data-table="{name}"] tbody tr').evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.innerText))"
    )
    return {row[0]: row[1:] for row in rows}


def assert_shows(text, value):
    """The text is the value, rounded to as many digits as it has; or a true bound on it."""
    if text == "–":
        assert np.isnan(value)
        return
    bound, digits, exponent, percent = re.fullmatch(
        r"([<≤]?) ?(-?[\d.]+)(e[-+]\d+)?(%?)", text.replace(",", "")
    ).groups()
    unit = float(f"1{exponent or ''}") / (100 if percent else 1)
    if bound:
        assert value <= float(digits) * unit
    else:
        assert abs(value / unit - float(digits)) <= 0.5001 * 10.0 ** -len(digits.partition(".")[2])


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_a_phone_and_all_its_pictures_load(visit, name):
    page = visit(name, width=375)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    pictures = page.locator("img").evaluate_all("all => all.map(img => [img.naturalWidth, img.alt.length])")
    assert pictures
    assert all(width > 0 and alt > 20 for width, alt in pictures)
    links = page.locator("nav a").evaluate_all("all => all.map(a => a.hash)")
    assert links == page.locator("main > section").evaluate_all("all => all.map(section => '#' + section.id)")


def test_the_numbers_on_the_page_are_those_of_the_fit(visit, results):
    page, fit = visit("card"), results["card"]
    subspaces = fit.subspaces().assign(smoothing=fit.smoothing.replace(np.inf, np.nan))
    expected = {
        "terms": fit.components()[["edf", "norm", "share", "concurvity"]],
        "coefficients": fit.coefficients,
        "tests": fit.anova().drop(columns="edf"),
        "subspaces": subspaces[
            ["theta", "smoothing", "rank", "edf", "penalty", "sum_of_squares", "left_out"]
        ],
    }
    for name, frame in expected.items():
        shown = table(page, name)
        assert list(shown) == list(frame.index)
        for label, cells in shown.items():
            cells = cells[:3] + cells[4:7] if name == "tests" else cells
            for text, value in zip(cells, frame.loc[label], strict=True):
                assert_shows(text.replace("inf", "–"), value)
    headline = page.locator(".statistics .value").all_inner_texts()[1:]
    for text, value in zip(headline, (fit.sigma, fit.edf, fit.score), strict=True):
        assert_shows(text, value)


def test_a_selection_shows_its_steps_and_the_evidence_for_each_pair(visit, results):
    page, steps = visit("selection"), results["selection"].table
    shown = steps.assign(gain=steps.gain.map(gain))[["term", "action", "gain", "reason"]]
    assert list(table(page, "steps").values()) == shown.to_numpy().tolist()
    cells = [text.split("\n") for text in page.locator(".pairs tbody td").all_inner_texts()]
    pairs = steps.set_index("term").loc[["ti(x1, x2)", "ti(x1, x3)", "ti(x2, x3)"]]
    assert [action for _, action in cells] == list(pairs.action) == ["kept", "dropped", "dropped"]
    for (text, _), value in zip(cells, pairs.value, strict=True):
        assert_shows(text, value)
    assert "optimistic" in page.inner_text("#findings")


def test_names_appear_as_typed_in_text_and_in_figures(visit):
    page = visit("names")
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("script").count() == page.locator("b", has_text=re.compile("^x$")).count() == 0
    drawn = set()
    for source in page.locator("#effects img").evaluate_all("all => all.map(img => img.src)"):
        picture = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        drawn |= {node.text for node in picture.iter("{http://www.w3.org/2000/svg}text")}
    assert {*LEVELS.values(), f"Effect on {RESPONSE}"} <= drawn
    assert all(name in page.inner_text("#findings") for name in LEVELS.values())
    assert f"{FACTOR}[T.{SUM}]" in "".join(table(page, "coefficients")).replace("`", "")


def test_with_scripts_off_it_reads_the_same_and_a_table_saves(visit, results):
    page = visit("card", java_script_enabled=False)
    assert page.inner_text("main") == visit("card").inner_text("main")
    with page.expect_download() as download:
        page.click('a[download="coefficients.csv"]')
    saved = pd.read_csv(download.value.path(), index_col=0)
    pd.testing.assert_frame_equal(saved, results["card"].coefficients)


@pytest.mark.parametrize("name", ["card", "selection"])
def test_on_paper_nothing_is_cut_off(visit, name):
    page = visit(name, width=700)
    page.emulate_media(media="print")
    assert not page.is_visible("nav")
    edges = page.locator("table, img, pre").evaluate_all(
        "all => all.map(e => e.getBoundingClientRect().right)"
    )
    assert max(edges) <= 701
