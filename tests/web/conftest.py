from contextlib import closing

import pytest

from tes_mqtt.web.dashboard.server import serving
from tests.needs import program
from tests.web.markets import Market


@pytest.fixture
def market(tmp_path):
    with closing(Market(tmp_path)) as made:
        yield made


@pytest.fixture
def url(market):
    with serving("0", market.sources) as address:
        yield address


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright, closing(playwright.chromium.launch(executable_path=path)) as opened:
        yield opened


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a breach of the page's policy, or a request to another host."""
    complaints = []

    def check_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:")):
            complaints.append(request.url)

    with closing(browser.new_page(timezone_id="UTC", viewport={"width": 1280, "height": 1000})) as opened:
        opened.on("pageerror", complaints.append)
        opened.on("console", lambda line: "ERR_CONNECTION" in line.text or complaints.append(line.text))
        opened.on("request", check_request)
        yield opened
    assert complaints == []
