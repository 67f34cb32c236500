"""Whole pages in a browser, and on paper."""

import re
import shutil
import subprocess

import phantoms
import PIL.Image
import pytest

from fem_sibia.imaging.image import Image
from fem_sibia.io.tables import write_table
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.report.gallery import Card, write_gallery
from fem_sibia.workflows.outputs import link_back

NAME = 'Li "Smith" é #1 <b>'
METRICS = {"observed_tumor_ml": 1271.2, "infiltration_length_mm": 1.44, "mu_brain": 0.5}
METRICS |= {"displaced_ml": 31.0, "simulated_midline_shift_mm": 2.2, "total_diffusivity": 1320.0}
METRICS |= {"seed_patient_mm": [[-30, 24, 20]], "seed_patient_spread_mm": [4.0]}
METRICS |= {"intervals": {"infiltration_length_mm": [0.9, 2.3], "displaced_ml": [12.0, 1040.0]}}
BROKEN = """() => {
  const found = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_ELEMENT);
  while (texts.nextNode()) {
    if (!texts.currentNode.matches("li, dd")) continue;
    const letters = [], own = document.createTreeWalker(texts.currentNode, NodeFilter.SHOW_TEXT);
    while (own.nextNode())
      for (let n = 0; n < own.currentNode.length; n++) letters.push([own.currentNode, n]);
    for (const match of texts.currentNode.textContent.matchAll(/-?[\\d.]+ (m[Lm]|to [\\d.]+)/g)) {
      const range = new Range(), [node, last] = letters[match.index + match[0].length - 1];
      range.setStart(...letters[match.index]);
      range.setEnd(node, last + 1);
      if (range.getBoundingClientRect().height > 28) found.push(match[0]);
    }
  }
  return found;
}"""


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("plans") / NAME / "out", phantoms.grid()
    folder.mkdir(parents=True)
    scan = Image(phantoms.scan(grid.points()), grid.affine)
    spot = scan.with_data(phantoms.ball((30, 24, 20), 14)(grid.points()))
    record = {"command": "plan", "metrics": METRICS, "warnings": ["it holds 2.4e+03 mL"] * 3}
    record["inputs"] = {"scan": [{"path": f"/scans/{NAME}/t1.nii", "sha256": "0badcafe1234"}]}
    panels = [Panel(f"Picture {n}", scan, contours={f"key {n}": spot}) for n in range(9)]
    layers = [Layer("margin", spot), Layer("barriers", spot, shown=False)]
    links = {"The model": "couple/report.html"}
    write_report(
        folder, record, panels, focus=(30, 24, 20), viewer=Viewer(scan, layers), links=links
    )
    return folder


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder, volumes = tmp_path_factory.mktemp("cohort"), [90.0, 1271.0, None, 8.5, 200.0, 35.0, 9.0]
    PIL.Image.new("RGB", (62, 90)).save(folder / "slices.png")
    cards, rows = [], []
    for n, volume in enumerate(volumes, 1):
        name, status = f"={NAME}, {n}" if n == 2 else f"case{n}", "done" if volume else "failed"
        rows.append({"patient": name, "error": 'a,\r\n"b"', "number": n})
        rows[-1] |= {"report": f"{name}/report.html"} if volume else {}
        card = Card(
            number=n,
            status=status,
            name=None if n == 2 else name,
            picture=folder / "slices.png",
            metrics={"gtv_ml": volume} if volume else {},
            warnings=[f"doubt{n} " * 9] * n,
        )
        cards.append(card)
    write_table(folder / "cohort.csv", rows, last=("warnings", "error", "report", "number"))
    write_gallery(folder / "report.html", folder / "cohort.csv", cards, {})
    return folder


def sheets(page, path):
    """The text of each printed sheet, and the number of pictures on it."""
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext")
    page.pdf(path=path, format="A4")
    text, listed = (
        subprocess.check_output(words, text=True)
        for words in (["pdftotext", path, "-"], ["pdfimages", "-list", path])
    )
    pictures = [int(n) for n in re.findall(r"^ *(\d+) +\d+ image", listed, re.M)]
    return [(x, pictures.count(n)) for n, x in enumerate(text.split("\f")[:-1], 1)]


def test_the_page_takes_its_name_from_its_folder_and_holds_none(visit, plan, tmp_path):
    assert "Smith" not in (plan / "report.html").read_text()
    page = visit(plan)
    assert page.title() == f"{NAME}/out · fem-sibia plan · scan 0badcafe"
    assert page.inner_text("h1").startswith(f"{NAME}/out")
    assert page.get_by_text("The model", exact=True).evaluate("x => x.href") == (
        (plan / "couple/report.html").as_uri()
    )
    page.locator("#whose").fill("Jo Doe")
    assert page.title().startswith("Jo Doe · ")
    assert visit(shutil.copytree(plan, tmp_path / "sent")).title().startswith("sent · ")


@pytest.mark.parametrize(
    "place", ["Downloads/report.html", "Téléchargements/report.html", "case7/report (1).html"]
)
def test_a_saved_copy_is_not_headed_by_its_folder(visit, plan, tmp_path, place):
    (copy := tmp_path / place).parent.mkdir()
    shutil.copy(plan / "report.html", copy)
    page = visit(copy.parent, copy.name)
    assert page.title() == page.inner_text("h1").strip() == "fem-sibia plan · scan 0badcafe"
    page.locator("#whose").click()
    page.keyboard.type("Jo Doe")
    assert page.title().startswith("Jo Doe · ")


def test_a_part_links_back_to_the_whole(visit, plan, tmp_path):
    part = shutil.copytree(plan, tmp_path / "case1")
    assert not visit(part).get_by_text("Back to").count()
    for whole in "the plan", "the cohort":
        link_back(part, whole, "..")
    link = visit(part).get_by_role("link", name="Back to")
    assert link.inner_text().endswith("the cohort")
    assert link.evaluate("x => x.href") == (tmp_path / "report.html").as_uri()


def test_a_page_spells_out_the_targets_that_it_names(visit, plan, cohort):
    text = visit(cohort).inner_text("header")
    assert "gross tumor volume" in text and "planning target volume" not in text
    assert "gross tumor volume" not in visit(plan).inner_text("header")


def test_a_table_that_scrolls_keeps_its_first_column(visit, cohort):
    page = visit(cohort)
    frame, cell = page.locator(".scroll"), page.locator("#patients td").first
    before = cell.bounding_box()["x"]
    assert frame.evaluate(
        "x => { x.style.width = '200px'; x.scrollLeft = 80; return x.scrollLeft }"
    )
    assert cell.bounding_box()["x"] == before


def test_figures_are_plain_whole_and_explained(visit, plan):
    page = visit(plan)
    text = page.inner_text("body")
    for words in ("1271 mL", "2400 mL", "1320 mm²", "31 mL (range 12 to 1040)"):
        assert words in text
    assert "A range shows" in text and "and shifts the midline by 2.2 mm." in text
    assert "mu_brain" not in text and "mu_brain" in page.content() and "e+0" not in text
    for width in range(330, 600, 30):
        page.evaluate(f"document.body.style.width = '{width}px'")
        assert not page.evaluate(BROKEN)


def test_each_sheet_says_whose_it_is_and_has_the_keys_of_its_pictures(visit, plan, tmp_path):
    printed = sheets(visit(plan), tmp_path / "plan.pdf")
    assert sum(pictures for _, pictures in printed) == 3 + 6 + 9
    for text, pictures in printed:
        assert f"{NAME}/out · fem-sibia plan" in text and "barriers" not in text
        stills = re.findall(r"Picture (\d)", text)
        assert sorted(stills) == sorted(re.findall(r"key (\d)", text))
        viewer, series = "On the patient's scan" in text, "Axial slices" in text
        assert pictures == 3 * viewer + 6 * series + len(stills)
        assert len(re.findall(r"\bmargin\b", text)) >= viewer + series


def test_a_patient_of_a_cohort_is_printed_on_one_sheet(visit, cohort, tmp_path):
    printed = sheets(visit(cohort), tmp_path / "cohort.pdf")
    assert len(printed) > 2
    for n, (text, pictures) in enumerate(printed):
        cards = text.partition("Pictures")[2] if n == 0 else text
        titled = set(re.findall(r"(?:case|Patient )(\d)", cards))
        assert titled == set(re.findall(r"doubt(\d)", cards)) and len(titled) == pictures


def test_the_cohorts_table_sorts_by_value_with_its_pictures(visit, cohort):
    page = visit(cohort)
    for order in ([4, 7, 6, 1, 5, 2, 3], [2, 5, 1, 6, 7, 4, 3]):
        page.get_by_role("button", name="GTV").click()
        for where in ("#patients td:first-child", ".card h3"):
            titles = page.locator(where).all_inner_texts()
            assert [int(re.search(r"\d", title)[0]) for title in titles] == order
    assert page.locator("nav a").evaluate("x => x.href") == (cohort / "cohort.csv").as_uri()


def test_a_number_gets_its_name_from_the_cohorts_own_table_alone(visit, cohort, tmp_path):
    assert "Smith" not in (cohort / "report.html").read_text()
    page, other = visit(cohort), tmp_path / "cohort.csv"
    other.write_bytes((cohort / "cohort.csv").read_bytes().replace(b"Smith", b"Jones"))
    page.set_input_files("#names", other)
    page.get_by_text("That is not the table").wait_for()
    assert "Jones" not in page.inner_text("body")
    page.set_input_files("#names", cohort / "cohort.csv")
    link = page.locator("#patients").get_by_role("link", name=f"2. ={NAME}, 2")
    assert link.evaluate("x => x.href") == (cohort / f"={NAME}, 2/report.html").as_uri()
