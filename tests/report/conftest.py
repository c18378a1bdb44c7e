import os
import shutil

import pytest

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]

# The share of each figure's pixels that the browser has painted in some colour.
PAINTED = """() => Promise.all([...document.images].map(async image => {
    await image.decode();
    const canvas = new OffscreenCanvas(image.width, image.height).getContext("2d");
    canvas.drawImage(image, 0, 0, image.width, image.height);
    const pixels = canvas.getImageData(0, 0, image.width, image.height).data;
    let painted = 0;
    for (let i = 0; i < pixels.length; i += 4) painted += pixels[i + 3] > 0 && pixels[i] < 200;
    return 4 * painted / pixels.length;
}))"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a page, and holds every page to the same terms."""
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)

    def visit(file):
        requests.clear()
        page.goto(file.as_uri())
        painted = page.evaluate(PAINTED)
        assert len(painted) == page.locator("figure > figcaption").count() > 0
        assert all(0.005 < share < 0.5 for share in painted), painted
        for width in (400, 1400):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert "nan" not in page.inner_text("body").split()
        assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
        assert complaints == []
        return page

    yield visit
    page.close()
