import shutil

import numpy as np
import phantoms
import pytest
from playwright.sync_api import sync_playwright

from fem_sibia.imaging.image import Image
from fem_sibia.report import Layer, Viewer, colours, write_report

SPOT = np.array([30.0, 24, 20])
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
INK = """([n, ink]) => {
  const canvas = document.querySelectorAll("#viewer canvas")[n], {width, height} = canvas;
  const rgba = canvas.getContext("2d").getImageData(0, 0, width, height).data, found = [];
  for (let p = 0; p < width * height; p++)
    if (ink.every((c, k) => rgba[4 * p + k] === c))
      found.push([p % width / width, 1 - p / width / height]);
  return found;
}"""
METRICS = {"observed_tumor_ml": 41.2, "infiltration_length_mm": 1.44, "mu_brain": 0.5}
METRICS |= {"seed_patient_mm": [[30, 24, 20]], "seed_patient_spread_mm": [4.0]}
METRICS |= {"intervals": {"infiltration_length_mm": [0.9, 2.3]}}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    folder, grid = tmp_path_factory.mktemp("report"), phantoms.grid(2.0)
    flipped = np.diag([-1, -1, 1, 1]) @ grid.affine
    points = grid.points() * [-1, -1, 1]
    spot = Image(phantoms.ball(SPOT, 10)(points), flipped)
    layers = [
        Layer("</script> spot", spot),
        Layer("push", spot.with_data(7 * spot.data), "heat", "mm", False),
    ]
    viewer = Viewer(Image(phantoms.scan(points), flipped), layers)
    write_report(folder, {"metrics": METRICS}, [], focus=SPOT, viewer=viewer)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        heard = []
        page.on("request", lambda request: heard.append(request.url.partition(":")[0]))
        page.on("pageerror", heard.append)
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("#viewer[data-ready]")
        yield page
        assert set(heard) <= {"file", "data"}


def ink(page, plane):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return np.array(page.evaluate(INK, [plane, colours.CONTOURS[0]]))


def test_the_page_opens_with_sentences_and_folds_the_rest(page):
    text = page.inner_text("body")
    assert "It began near (30, 24, 20) mm in the scan, give or take 4.0 mm." in text
    assert "1.4 mm (0.9 to 2.3)" in text
    assert "mu_brain" not in text and "mu_brain" in page.content()


def test_the_viewer_places_switches_and_scrolls(page):
    for plane in range(3):
        assert (ink(page, plane).mean(axis=0) > 0.6).all()  # right, anterior and superior
    place, _, push = page.inner_text("output").partition("push: ")
    assert np.array(place[1:].partition(")")[0].split(","), float) == pytest.approx(SPOT, abs=1.1)
    assert push == "7.00 mm"
    page.get_by_label("spot").uncheck()
    assert not len(ink(page, 0))
    page.get_by_label("spot").check()
    page.locator("#viewer canvas").first.hover()
    for _ in range(8):
        page.mouse.wheel(0, 50)
    page.get_by_text("push: 0.00").wait_for()
    assert not len(ink(page, 0)) and len(ink(page, 1))
