import shutil

import pytest
from headless import HEIGHT, WIDTH, Browser


@pytest.fixture(scope="package")
def chromium(tmp_path_factory):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def browser(chromium):
    chromium.resize(WIDTH, HEIGHT)
    yield chromium
    assert chromium.problems() == []
