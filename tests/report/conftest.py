import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def visit():
    """Opens the report of a folder. No page may fail, or ask for anything but itself."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
        page, heard, opened = browser.new_page(viewport={"width": 1100, "height": 900}), [], set()
        page.on("request", lambda request: heard.append(request.url))
        page.on("pageerror", lambda error: heard.append(str(error)))

        def visit(folder, name="report.html"):
            opened.add(address := (folder / name).as_uri())
            page.goto(address)
            if page.locator("#viewer").count():
                page.wait_for_selector("#viewer[data-ready]")
            return page

        yield visit
        assert {x for x in heard if not x.startswith("data:")} == opened
