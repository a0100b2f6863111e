import os
import shutil
from types import SimpleNamespace

import pytest
from test_report_results import results

import pchem_jax as pj
from pchem_jax.report.page import write_report

MARKUP = '</title></bdi></td><script>window.ran=1</script><img src=x onerror="window.ran=1">{{7*7}}$\\x$&amp;'


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    maps = pj.load(results().folder / "maps")
    for source in maps.summary["inputs"]:
        source |= {"name": MARKUP + "\udcff.tif", "paths": [MARKUP]}
    maps.summary["warnings"].append(MARKUP)
    maps.summary["settings"]["dataset"] = MARKUP
    path = write_report(maps, tmp_path_factory.mktemp("browser") / "report.html")

    options = ["--disable-background-networking"]
    options += ["--no-sandbox"] * (os.name == "posix" and os.geteuid() == 0)
    with api.sync_playwright() as playwright:
        sandbox = "--no-sandbox" not in options
        browser = playwright.chromium.launch(executable_path=chromium, args=options, chromium_sandbox=sandbox)
        seen = SimpleNamespace(page=browser.new_page(offline=True), url=path.as_uri(), requests=[], errors=[])
        seen.page.on("request", lambda request: seen.requests.append(request.url))
        seen.page.on("console", lambda message: seen.errors.append(message.text))
        seen.page.on("pageerror", lambda error: seen.errors.append(error))
        seen.page.goto(seen.url)
        yield seen
        browser.close()


def test_the_page_loads_alone_and_without_errors(opened):
    assert [url for url in opened.requests if not url.startswith("data:")] == [opened.url]
    assert opened.errors == []


def test_every_image_is_decoded(opened):
    widths = opened.page.evaluate(
        "Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))"
    )
    assert len(widths) > 25
    assert min(widths) > 500


def test_names_and_metadata_stay_text(opened):
    page = opened.page
    assert page.evaluate("window.ran") is None
    assert page.locator("script, img:not([src^='data:'])").count() == 0
    assert MARKUP + "\\udcff.tif" in page.title()
    for part in ("header", "#verdict", "#settings"):
        assert MARKUP in page.inner_text(part)


def test_every_link_has_its_section(opened):
    links = opened.page.evaluate("[...document.links].map(a => !!document.querySelector(a.hash))")
    assert links and all(links)


@pytest.mark.parametrize("width", [340, 768, 1400])
def test_nothing_overflows(opened, width):
    opened.page.set_viewport_size({"width": width, "height": 800})
    assert opened.page.evaluate("document.documentElement.scrollWidth") <= width
