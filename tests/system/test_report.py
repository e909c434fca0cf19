"""The page in headless Chromium, and the table in LaTeX."""

import os
import re
import shutil
import subprocess

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from spde_core.studies.convergence.latex import escape
from tests.helpers import Workspace

pytestmark = pytest.mark.system
STUDY = {
    "name": "a thousand",
    "paths": 0,
    "equation": {"covariance": "l**-γ_1", "noise": "1 + (t<pi)"},
    "sweep": {
        "γ_1": 1,
        "J": [*range(1, 21)],
        "n": [*range(1, 26)],
        "schedule": ["uniform", "n*(l<pi)"],
        "iota": 0.75,
    },
    "convergence": {"γ_1": 3, "J": 4, "n": [4, 8, 16], "schedule": ["uniform", "n^1*(l<pi)"]},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("report"), STUDY)
    space.run()
    return space


@pytest.fixture(scope="module")
def page(finished, tmp_path_factory):
    alone = shutil.copy(finished.results / "report.html", tmp_path_factory.mktemp("sent"))
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    for flag in [*flags, "--window-size=1200,900", *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get(f"file://{alone}")
        yield browser


def column(page, name):
    script = """
        const find = selector => [...document.querySelectorAll(`#ratios ${selector}`)];
        const index = find("th").findIndex(head => head.textContent === arguments[0]);
        return find("tbody tr:not([hidden])").map(row => row.cells[index].textContent);
    """
    return page.execute_script(script, name)


def test_opens_with_the_verdict(page, finished):
    verdict = page.find_element(By.ID, "verdict")
    assert "holds throughout: 1,000 cases" in verdict.text
    assert f"{finished.table()['ratio'].max():.6g} (exact), against its bound of 2" in verdict.text
    assert verdict.location["y"] < 200
    bound, _ = verdict.find_elements(By.TAG_NAME, "img")
    assert bound.location["y"] + bound.size["height"] < 700
    text = page.find_element(By.TAG_NAME, "body").get_attribute("textContent")
    for wanted in ("1 + (t<pi)", "trace class", "ι = 0.75 lies outside", "cheapest way", "numpy"):
        assert wanted in text


def test_the_equation_and_the_estimate_are_typeset(page):
    formulas = page.find_elements(By.CSS_SELECTOR, "math[display=block]")
    texts = ["".join(formula.get_attribute("textContent").split()) for formula in formulas]
    assert "t<π" in texts[0]
    assert any(text.startswith("LHS") and "disc" in text for text in texts)
    assert all(15 < formula.size["height"] < 120 for formula in formulas)


def test_is_whole_offline_and_fits_the_window(page):
    assert page.execute_script("return performance.getEntriesByType('resource').length") == 0
    widths = page.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 10
    assert min(widths) > 500
    assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert page.execute_script("return document.documentElement.scrollHeight") < 1300 * len(widths)
    assert page.get_log("browser") == []


def test_fits_a_phone(page):
    phone = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    width = page.execute_script("return document.documentElement.scrollWidth")
    page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width <= 390


def test_table_sorts_and_filters(page):
    head = page.find_element(By.XPATH, "//*[@id='ratios']//button[text()='n']")
    for descending in (False, True):
        head.click()
        values = list(map(int, column(page, "n")))
        assert values == sorted([*range(1, 26)] * 40, reverse=descending)
    page.find_element(By.CSS_SELECTOR, "#ratios input").send_keys("l<pi J=2")
    assert column(page, "J") == ["2"] * 25
    assert set(column(page, "schedule")) == {"n*(l<pi)"}


def test_study_on_the_page_reproduces_the_run(page, finished):
    text = page.find_element(By.ID, "study").get_attribute("textContent")
    (finished.path / "again.yaml").write_text(text)
    assert "Nothing to be done" in finished.call("spde-sweep", "run", "again.yaml")


def test_latex_table_compiles(finished):
    awkward = escape(r"50% & $x_1^2$ #{~} \undefined <σ>")
    table = r"\input{convergence}"
    in_own_float = rf"\begin{{table}}\caption{{Mine}}Text {table}\end{{table}}"
    uses = rf"{table}{awkward}{in_own_float}\par\noindent\mbox{{{table}}}"
    body = rf"\usepackage{{booktabs}}\begin{{document}}\listoftables {uses}\end{{document}}"
    (finished.results / "paper.tex").write_text(r"\documentclass{article}" + body)
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    done = subprocess.run(
        command, cwd=finished.results, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    ours, mine = re.findall(r"numberline.*", (finished.results / "paper.aux").read_text())
    assert ("The errors are exact" in ours, "Mine" in mine) == (True, True)
    first = finished.table("convergence")["integrated"][0]
    assert f"{first:.2e}"[:4] in (finished.results / "convergence.tex").read_text()
