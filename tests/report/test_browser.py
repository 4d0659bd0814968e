"""The report and the page of an estimate as a reader gets them, in headless Chromium."""

import io
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
# The browser is offline and can look up no name, so a page that asks for anything is seen to, and gets nothing.
FLAGS = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")
OVERFLOWING = """() => [...document.querySelectorAll('html, .scroll')]
    .filter(box => box.scrollWidth > box.clientWidth).map(box => box.textContent.slice(0, 60))"""
BROKEN = "() => [...document.images].filter(image => !image.naturalWidth).map(image => image.alt)"
SHRINKAGE = "() => Math.max(...[...document.images].map(image => image.naturalWidth / image.width))"


@pytest.fixture
def browser():
    """Not shared between tests: Playwright holds the thread's event loop, which checkpoints need too."""
    path = next(filter(None, map(shutil.which, (os.environ.get("T2F_CHROMIUM", ""), *NAMES))), None)
    if not path:
        pytest.skip("There is no Chromium on the PATH. Install it, or name it in T2F_CHROMIUM.")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


def plays(page, element):
    """Whether it looks different at some later time."""
    first = element.screenshot()
    return any(page.wait_for_timeout(130) or element.screenshot() != first for _ in range(20))


def test_the_report_reads_on_a_phone_and_on_a_desk(smoke, browser, tmp_path):
    address = (smoke / "report.html").as_uri()
    for width, abreast in ((390, 1), (1280, 3)):
        page, faults, requests = browser.new_page(viewport={"width": width, "height": 844}, offline=True), [], []
        page.on("console", lambda message, faults=faults: faults.append(message.text))
        page.on("pageerror", lambda error, faults=faults: faults.append(error.message))
        page.on("request", lambda request, requests=requests: requests.append(request.url))
        page.goto(address)
        page.screenshot(path=tmp_path / f"{width}.png")
        page.evaluate("document.querySelectorAll('details').forEach(folded => folded.open = true)")

        assert page.evaluate(OVERFLOWING) == [] and page.evaluate(BROKEN) == []
        assert page.evaluate(SHRINKAGE) < 1.75, "type in a figure stays large enough to read"
        tiles = page.locator("#estimator div")
        assert len({round(tile.bounding_box()["x"]) for tile in tiles.all()}) == abreast
        assert plays(page, tiles.last) and plays(page, page.get_by_alt_text("following"))
        assert faults == [] and [url for url in requests if not url.startswith("data:")] == [address]


def test_the_page_of_an_estimate_plays_its_fields(t2f, browser, tmp_path, monkeypatch):
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    names = np.array(["</script><script>alert(1)//", "<img src=a>", "$x^$", "=1+1"])
    vehicle, time = np.divmod(np.arange(24), 6)
    log = pd.DataFrame({"vehicle": names[vehicle], "time": time, "x": vehicle % 2, "y": vehicle // 2})
    log.assign(u=1 + time + 0.01 * vehicle, v=0.01 * vehicle).to_csv(tmp_path / "log.csv", index=False)
    t2f("estimate", f"--input={tmp_path}/log.csv", "--forecast=1", f"--output={tmp_path}/<b>.nc")

    page, faults, requests = browser.new_page(viewport={"width": 390, "height": 844}, offline=True), [], []
    for event in "console", "pageerror", "dialog":
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (tmp_path / "<b>.html").as_uri())
    speed, slider = page.locator("canvas").first, page.get_by_label("Time")
    speed.wait_for()
    assert page.inner_text("h1") == "The flow in <b>.nc" and all(name in page.text_content("body") for name in names)

    # The slowest flow is pale and the fastest deep blue, so the picture's red falls as the flow speeds up.
    shots = [slider.fill(str(frame)) or speed.screenshot() for frame in (0, 2, 5)]
    reds = [np.asarray(Image.open(io.BytesIO(shot)))[40:240, 90:290, 0].mean() for shot in shots]
    assert reds[0] > reds[1] + 20 > reds[2] + 40 and page.inner_text("output") == "time 5"
    slider.fill("6")
    assert page.inner_text("output") == "time 6, forecast" and page.evaluate(OVERFLOWING) == []
    page.get_by_role("button").click()
    assert plays(page, speed) and faults == [] and [url for url in requests if not url.startswith("data:")] == [address]
