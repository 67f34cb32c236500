import re
from html.parser import HTMLParser

import numpy as np
import PIL.Image
import pytest

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.report import Layer, Panel, charts, colours, sheet, slices, write_report
from fem_sibia.report.numbers import number

FOCUS = np.array([20.0, 15.0, 10.0])
AXES = {
    "RAS": np.eye(3),
    "LPS": np.diag([-1.0, -1, 1]),
    "LIA": np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "oblique": np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, -1]]),
}


def ball(centre, radius, axes="RAS"):
    affine = np.eye(4)
    affine[:3, :3] = 2 * AXES[axes]
    affine[:3, 3] = -affine[:3, :3] @ [25, 25, 25]
    distance = np.linalg.norm(Grid((51, 51, 51), affine).points() - centre, axis=-1)
    return Image(np.asfortranarray(np.clip(0.5 + (radius - distance) / 4, 0, 1), "f4"), affine)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "onerror")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("axes", AXES)
def test_a_right_anterior_superior_spot_is_drawn_right_and_up(axes):
    panel = Panel("", ball(0, 45, axes), contours={"spot": ball(FOCUS, 6, axes)})
    (picture,) = slices.draw([panel], FOCUS, colours.Palette.of(panel.layers))
    pixels = np.asarray(picture.pixels).astype(int)
    ink = np.abs(pixels - picture.legend["spot"].colour).sum(axis=2) < 60
    view = slices._View(*slices._field_of_view([panel], FOCUS), FOCUS, slices.WIDTH)
    for k, (right, up) in enumerate([(20, 15), (20, 10), (15, 10)]):
        plane = ink[view.edges[k] : view.edges[k + 1]]
        offsets = (np.argwhere(plane) - np.divide(plane.shape, 2)) * view.step
        assert offsets.mean(axis=0) == pytest.approx([-up, right], abs=1.5)
        radii = np.linalg.norm(offsets - offsets.mean(axis=0), axis=1)
        assert radii.mean() == pytest.approx(6, abs=0.4)


@pytest.mark.parametrize(
    ("det", "colour"),
    [(0.25, colours.DIVERGING[0]), (2.0, colours.DIVERGING[3]), (-0.1, colours.FOLDED)],
)
def test_det_j_has_the_colour_of_its_bar_up_to_the_rim(det, colour):
    inside = ball(0, 40)
    panel = Panel("", inside.with_data((inside.data > 0.5) * np.float32(det)), "jacobian")
    pixels = (
        np.asarray(slices.draw([panel], FOCUS, colours.Palette.of(panel.layers))[0].pixels)
        .reshape(-1, 3)
        .astype(int)
    )
    coloured = pixels[np.ptp(pixels, axis=1) > 0]
    assert len(coloured) > 10_000
    assert np.abs(coloured - colour).max() <= 3


def test_a_panel_with_curves_shows_only_the_planes_that_have_them():
    line = np.linspace(FOCUS - 20, FOCUS + 20, 20)
    panels = [Panel("", ball(0, 45), curves={"midline in the scan": [line, line]})]
    panels.append(Panel("", panels[0].image))
    lined, plain = pictures = slices.draw(panels, FOCUS, colours.Palette.of([]))
    assert lined.pixels.height == pytest.approx(2 / 3 * plain.pixels.height, rel=0.1)
    assert sheet.compose(pictures).height > plain.pixels.height


def test_the_page_is_offline_and_names_stay_text(tmp_path):
    name = '<img src=x onerror="f()"> é & </title>'
    record = {
        "command": "couple",
        "inputs": {"t1": [{"path": name + "\udcff", "sha256": "abc123"}]},
        "settings": {name: name, "levels": [4.0, 2.0]},
        "metrics": {"dice_brain": 0.87654},
        "warnings": [name],
        "notes": ["This patient is synthetic."],
        "stopped": name,
        "history": [{"iteration": k, name: 1 / k, "same": 1, "why": name} for k in (1, 2, 3)],
        "tables": {"Profile " + name: [{"parameter": name, "x": k, "y": k * k} for k in (1, 2)]},
    }
    head = ball(0, 40)
    tissues = head.with_data(np.stack([head.data, 0 * head.data, 0 * head.data], axis=3))
    panels = [
        Panel(name, head, contours={name: ball(FOCUS, 8)}, caption=name),
        Panel("tissue", tissues, "tissue", overlay=ball(FOCUS, 8, "LIA")),
        Panel("empty", head.with_data(0 * head.data), overlay=head.with_data(0 * head.data)),
    ]
    write_report(tmp_path, record, panels, focus=FOCUS)
    page = Page(tmp_path / "report.html")
    assert page.tags.count("img") == 3 and page.tags.count("svg") == 2
    assert all(link.startswith("data:image/") for link in page.links)
    for text in (name, "0.8765", "abc123", "synthetic", "not a medical device", "white matter"):
        assert text in page.text
    with PIL.Image.open(tmp_path / "slices.png") as sheet:
        assert sheet.width > 3 * slices.WIDTH


def test_on_one_page_a_name_has_one_colour_and_a_colour_one_name():
    spot = ball(FOCUS, 8)
    names = [f"outline {n}" for n in range(25)] + ["GTV", "margin", "outline 3", "uniform margin"]
    layers = [Layer(name, spot) for name in names]
    layers += [Layer(name, spot, "heat") for name in ("seed", "simulated density")]
    layers += [Layer("mass effect", spot.with_data(x * spot.data), "heat", "mm") for x in (3, 7)]
    palette = colours.Palette.of(layers)
    assert len({ink.colour for ink in palette.inks.values()}) == len(set(names))
    assert len({wash.ramp for wash in palette.washes.values()}) == 3
    assert palette.inks["margin"] == colours.Palette.of([Layer("margin", spot)]).inks["margin"]
    assert palette.washes["mass effect"].scale.ticks == ("0", "3.5", "7 mm")


@pytest.mark.parametrize(
    ("value", "text"),
    [(1271.4, "1271"), (999.7, "1000"), (-20.0, "-20"), (0.012345, "0.0123"), (3e-7, "3e-07")],
)
def test_a_number_keeps_its_whole_digits(value, text):
    assert number(value) == text


def test_a_history_spanning_decades_is_drawn_on_a_log_scale():
    (chart,) = charts.history([{"misfit": 10.0**-k} for k in range(5)] + [{"misfit": None}])
    line = re.search(r'polyline points="([^"]*)"', chart)[1]
    heights = [float(point.split(",")[1]) for point in line.split()]
    assert np.diff(heights) == pytest.approx([(heights[-1] - heights[0]) / 4] * 4, abs=0.11)
    assert heights[-1] > heights[0]


def test_profiles_are_drawn_for_each_parameter():
    rows = [{"parameter": p, "value": v, "misfit": v % 2} for p in ("rho", "k") for v in (1, 2, 3)]
    labels = [re.search(r'aria-label="([^"]*)"', chart)[1] for chart in charts.profiles(rows)]
    assert labels == ["misfit against rho: value", "misfit against k: value"]


def test_the_page_names_no_folder_of_an_input(tmp_path):
    record = {
        "inputs": {"patient": [{"path": "/scans/doe/gm.nii", "sha256": "abc123"}]},
        "warnings": ["/scans/doe/gm.nii: rescaled", "/scans/doe: thinned"],
    }
    write_report(tmp_path, record, [], focus=FOCUS)
    text = Page(tmp_path / "report.html").text
    assert "gm.nii: rescaled" in text and "scans/doe" not in text


def test_the_page_names_no_input_and_no_chosen_structure(tmp_path):
    folder = "Li Smith_MRN4711081_2021.04.05"
    record = {
        "inputs": {
            "scan": [{"path": f"/clinic/{folder}", "sha256": "abc123"}],
            "seg": [{"path": f"/clinic/{folder}/out/RS.Li 4711081.dcm", "sha256": "abc124"}],
        },
        "settings": {"roi": ["GTV 4711081"]},
        "process": {"working_directory": "/home", "command_line": ["--out=plans/Li Smith"]},
        "warnings": [
            f"{folder} is cut",
            f"../{folder}/out/RS.Li 4711081.dcm: GTV 4711081 is left out",
            "RS.Li 4711081.dcm is large",
            f"/clinic/{folder}/Smith001.dcm and/or plans/Li Smith/scan/brain.nii.gz: empty",
        ],
    }
    write_report(tmp_path, record, [], focus=FOCUS)
    text = Page(tmp_path / "report.html").text
    assert not re.search(r"Li\b|Smith|4711081|2021|clinic", text)
    assert "[scan] is cut[seg]: *** is left out[seg] is large*** and/or brain.nii.gz: empty" in text
