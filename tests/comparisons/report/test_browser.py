"""The report and a release's page in headless Chromium."""

import json
import os
import shutil

import numpy as np
import pytest

from tests.comparisons import shown
from tests.comparisons.publication import cases

webdriver = pytest.importorskip("selenium.webdriver")

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
RESULTS = {
    "awkward": shown.awkward,
    "large": lambda: shown.simulated(3000),
    "study": shown.study,
    "paper": shown.paper,
}
RELEASES = {"release": cases.schools_release, "awkward release": cases.awkward_release}

pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    for flag in [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report. Afterwards the console must be empty, and the page the only request."""
    path = tmp_path / "report.html"

    def open_report(name, width=1200):
        path.write_text(shown.page((RESULTS | RELEASES)[name]()), encoding="utf-8")
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get("about:blank")
        browser.get_log("performance")
        browser.get(path.as_uri())
        return path

    yield open_report
    assert browser.get_log("browser") == []
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    requests = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((item) => item.textContent)"
    return browser.execute_script(script, selector)


def listed(browser):
    return texts(browser, "#area-table tbody th")


def fill(browser, name, text):
    field = browser.find_element("id", name)
    field.clear()
    field.send_keys(text)


def sort_by(browser, column):
    browser.find_elements("css selector", "#area-table thead button")[column].click()


@pytest.mark.parametrize("name", RESULTS)
def test_every_image_loads_and_the_page_fits_a_phone(browser, visit, name):
    visit(name, width=360)
    widths = browser.execute_script("return [...document.images].map((item) => item.naturalWidth)")
    assert widths
    assert all(widths)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


def test_labels_are_text_and_can_be_found_without_accents(browser, visit):
    visit("awkward")
    assert browser.title == "Small area estimates of $<b>所得$"
    assert listed(browser)[:3] == shown.AWKWARD[:3]
    fill(browser, "search", "sao TOME")
    assert listed(browser) == ["São Tomé"]
    fill(browser, "search", "<script")
    assert listed(browser) == [shown.AWKWARD[1]]


def test_a_missing_value_sorts_last_in_both_directions(browser, visit):
    visit("awkward")
    direct = shown.awkward().table["direct"].rename(lambda label: label.replace("\x07", r"\x07"))
    assert direct.isna().any()
    for ascending in (True, False):
        sort_by(browser, 1)
        assert listed(browser) == list(direct.sort_values(ascending=ascending).index)


def test_3000_areas_are_small_and_can_be_sorted_and_searched(browser, visit):
    assert visit("large").stat().st_size < 5_000_000
    table = shown.simulated(3000).table
    assert listed(browser) == list(table.index[:100])
    sort_by(browser, 1)
    assert table["direct"].min() < 0
    assert listed(browser)[:5] == list(table["direct"].nsmallest(5).index)
    sort_by(browser, 0)
    assert listed(browser) == list(table.index[:100])  # District 9 before District 10
    fill(browser, "search", "district 299")
    assert listed(browser) == [area for area in table.index if area.startswith("District 299")]
    fill(browser, "search", "7")
    browser.find_element("id", "more").click()
    assert listed(browser) == [area for area in table.index if "7" in area]


def test_the_threshold_marks_counts_and_filters(browser, visit):
    visit("large")
    table = shown.simulated(3000).table
    errors = np.sqrt(table[["direct_variance", "mse", "posterior_variance"]].to_numpy())
    cv = 100 * errors / table[["direct", "eb_estimate", "hb_estimate"]].abs().to_numpy()
    for limit in (12.5, 25):
        fill(browser, "threshold", str(limit))
        counts = "Direct {:,} (and 30 with no CV), Empirical Bayes {:,}, Full Bayes {:,}."
        assert texts(browser, "#tally")[0].endswith(counts.format(*(cv > limit).sum(0)))
        assert len(texts(browser, ".over")) == (cv[:100] > limit).sum()
    browser.find_element("id", "failing").click()
    assert listed(browser) == list(table.index[(cv[:, 1:] > 25).any(axis=1)][:100])


def test_printing_lists_every_matching_area_within_the_paper_s_width(browser, visit):
    visit("large", width=688)  # A4 less the margins
    fill(browser, "search", "district 1")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    printed = len(listed(browser))
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_script("dispatchEvent(new Event('afterprint'))")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert (printed, len(listed(browser))) == (1111, 100)
    assert width <= 688


@pytest.mark.parametrize("name", RELEASES)
def test_a_release_fits_a_phone_and_prints_whole(browser, visit, name):
    visit(name, width=360)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    top = "return document.querySelector('.cards strong').getBoundingClientRect().bottom"
    assert browser.execute_script(top) < 400
    visit(name, width=688)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    printed = len(texts(browser, "tbody th"))
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert printed == len(RELEASES[name]().table)
    assert width <= 688


def test_each_table_of_a_release_is_searched_and_sorted_on_its_own(browser, visit):
    visit("release")
    low = cases.schools_release().table.query("indicator == 'low'").set_index("area")
    section = browser.find_element("id", "indicator-2")
    for _ in range(2):
        section.find_element("xpath", ".//button[text()='Estimate']").click()
    assert texts(browser, "#indicator-2 tbody th")[:3] == list(low["estimate"].nlargest(3).index)
    section.find_element("css selector", "input").send_keys("santa c")
    assert sorted(texts(browser, "#indicator-2 tbody th")) == ["Santa Clara", "Santa Cruz"]
    assert texts(browser, "#indicator-1 tbody th")[:2] == ["all", "00"]


def test_a_release_s_labels_are_text_and_its_map_is_drawn(browser, visit):
    visit("awkward release")
    assert browser.title == cases.TITLE.replace("\x07", r"\x07")
    assert texts(browser, "h2")[0] == "<b>Map</b>"
    assert texts(browser, "use title")[1].startswith(shown.AWKWARD[1])
    widths = [
        item.rect["width"] for item in browser.find_elements("css selector", "use:has(title)")
    ]
    assert len(widths) == 2 * 16
    assert min(widths) == pytest.approx(max(widths), rel=0.01)
    assert min(widths) > 50
