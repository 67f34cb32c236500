import numpy as np
import phantoms
import pytest

from fem_sibia.imaging.image import Image
from fem_sibia.report import Layer, Viewer, colours, write_report

SPOT, RADIUS = np.array([30.0, 24, 20]), 10
PIXELS = """async ([canvas, ink]) => {
  await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
  const {width, height, clientWidth} = canvas, found = [];
  const rgba = canvas.getContext("2d").getImageData(0, 0, width, height).data;
  for (let p = 0; p < width * height; p++)
    if (ink.every((c, k) => rgba[4 * p + k] === c)) found.push(p);
  return [found.join(), width, clientWidth];
}"""
GREY = """async ([canvas, x, y]) => {
  await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
  return canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data[0];
}"""


@pytest.fixture(scope="module")
def opened(visit, tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("report"), phantoms.grid(2.0)
    flipped = np.diag([-1, -1, 1, 1]) @ grid.affine
    points = grid.points() * [-1, -1, 1]
    spot = Image(phantoms.ball(SPOT, RADIUS)(points), flipped).cropped()
    layers = [
        Layer("margin", spot),
        Layer("</script> the same", spot),
        Layer("uniform margin", spot, shown=False),
        Layer("mass effect", spot.with_data(7 * spot.data), "heat", "mm", False),
        Layer("a blank scan", spot.with_data(0 * spot.data), "scan", shown=False),
    ]
    viewer = Viewer(Image(phantoms.scan(points), flipped), layers)
    write_report(folder, {}, [], focus=SPOT, viewer=viewer)
    return visit(folder)


@pytest.fixture
def page(opened):
    opened.evaluate("document.querySelector('form').reset(); scrollTo(0, 0)")
    return opened


def canvas(page, n, where="#viewer"):
    return page.locator(f"{where} canvas").nth(n)


def pixels(page, n, colour=colours.INKS["margin"].colour, where="#viewer"):
    """Those of that colour, in the screen's pixels to the right of the middle and above it."""
    found, width, shown = page.evaluate(PIXELS, [canvas(page, n, where).element_handle(), colour])
    rows, columns = np.divmod(np.array(found.split(",") if found else [], int), width)
    return np.c_[columns - width / 2, width / 2 - rows] * shown / width


def radii(ring):
    return np.linalg.norm(ring - (ring.min(axis=0) + ring.max(axis=0)) / 2, axis=1)


def cross(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return np.array(page.inner_text("output")[1:].partition(")")[0].split(","), float)


def test_a_spot_is_drawn_where_it_is_and_read_out(page):
    middle = canvas(page, 0).bounding_box()["width"] / 2
    for n in range(3):
        right, up = pixels(page, n).mean(axis=0)
        assert min(right, up) > 0.15 * middle  # right, anterior and superior
        canvas(page, n).click(position={"x": middle + right, "y": middle - up})
        assert cross(page) == pytest.approx(SPOT, abs=1.1)
    assert page.inner_text("output").endswith("in margin, </script> the same · mass effect: 7.0 mm")
    page.get_by_label("right on the left").check()
    assert pixels(page, 0)[:, 0].max() < 0 < pixels(page, 2)[:, 0].min()
    canvas(page, 0).click(position={"x": middle / 2, "y": middle})
    assert cross(page)[0] > 30


def test_the_target_is_bold_and_no_outline_on_it_hides_it(page):
    alone = pixels(page, 0)
    assert np.ptp(radii(alone)) > 2
    page.get_by_label("uniform margin").check()
    for name in ("margin", "uniform margin"):
        assert len(pixels(page, 0, colours.INKS[name].colour)) > 0.3 * len(alone)
    page.get_by_label("uniform margin").uncheck()
    page.get_by_label("margin", exact=True).uncheck()
    assert not len(pixels(page, 0)) and not len(pixels(page, 5, where="#series"))
    page.get_by_label("margin", exact=True).check()
    assert len(pixels(page, 5, where="#series"))


def test_zoom_centres_the_cross_and_the_scale_bar_follows(page):
    whole = radii(pixels(page, 0)).mean()
    page.get_by_label("zoom").fill("2")
    ring, white = pixels(page, 0), pixels(page, 0, (255, 255, 255))
    assert radii(ring).mean() == pytest.approx(4 * whole, rel=0.03)
    assert abs(ring.mean(axis=0)).max() < 0.15 * radii(ring).mean()
    bar = white[white[:, 1] == white[:, 1].min(), 0]
    assert np.ptp(bar) == pytest.approx(radii(ring).mean(), rel=0.03)  # both are 10 mm


def test_the_window_and_a_second_scan_change_the_greys(page):
    def greys():
        own = canvas(page, 0).element_handle()
        return [page.evaluate(GREY, [own, x, 0.53]) for x in (0.47, 0.59)]

    white = greys()
    page.get_by_label("brightness").fill("-0.5")
    darker = greys()
    assert darker[0] < white[0] - 30
    page.get_by_label("brightness").fill("0")
    page.get_by_label("contrast").fill("-1")
    assert greys()[0] == pytest.approx((white[0] + 128) / 2, abs=2)
    page.get_by_label("contrast").fill("0")
    page.get_by_label("a blank scan").check()
    assert greys() == [0, 0]
    page.get_by_label("blend").fill("-0.5")
    assert greys() == pytest.approx(np.divide(white, 2), abs=2)
    page.get_by_label("chequerboard").check()
    assert greys() in ([0, white[1]], [white[0], 0])
    page.get_by_label("a blank scan").uncheck()


def test_the_wheel_scrolls_the_page_until_a_picture_is_clicked(page):
    start = cross(page)
    canvas(page, 0).hover()
    page.mouse.wheel(0, 40)
    page.wait_for_function("() => scrollY === 40")
    assert (cross(page) == start).all()
    canvas(page, 0).click()
    page.mouse.wheel(0, 40)
    page.keyboard.press("ArrowDown")
    assert cross(page)[2] == start[2] - 4 and page.evaluate("scrollY") == 40
    page.mouse.move(2, 2)
    canvas(page, 0).hover()
    page.mouse.wheel(0, -40)
    page.wait_for_function("() => scrollY === 0")
    assert cross(page)[2] == start[2] - 4
