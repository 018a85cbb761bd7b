import shutil

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens a report. The test fails if the page logs anything, or asks for anything."""
    page, complaints = browser.new_page(viewport={"width": 1300, "height": 900}), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))

    def visit(folder):
        address = (folder / "report.html").as_uri()
        page.on("request", lambda r: r.url == address or complaints.append(r.url))
        page.goto(address)
        if page.locator("#tree").count():
            page.wait_for_selector("#node-facts dt")
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
        return page

    yield visit
    page.close()
    assert complaints == []
