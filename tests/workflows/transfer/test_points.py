"""Named points through a run whose map is a known shift."""

import csv
import json

import meshio
import numpy as np
import phantoms
import pytest

import fem_sibia
from fem_sibia import InputError
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.io.runs.folder import RunFolder, describe_space

SHIFT, POINTS = np.array([3.0, -5, 2]), np.array([[10.0, 20, 30], [-12.5, 4, -6]])
NAMES = ["AC", "horn, left"]
COLUMNS = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
FCSV = '1,{},{},30,0,0,0,1,1,1,0,AC,first,\n2,{},{},-6,0,0,0,1,1,1,0,"horn, left",,\n'
RAS, LPS = (10, 20, -12.5, 4), (-10, -20, 12.5, -4)
MARKUPS = {
    "markups": [
        {
            "type": "Curve",
            "coordinateSystem": "LPS",
            "controlPoints": [
                {"label": "AC", "position": [-10, -20, 30]},
                {"label": "unplaced", "position": "", "positionStatus": "undefined"},
                {"label": "horn, left", "position": [12.5, -4, -6]},
            ],
        }
    ]
}
FILES = {
    "old.fcsv": "# CoordinateSystem = 0\n" + COLUMNS + FCSV.format(*RAS),
    "new.fcsv": "# CoordinateSystem = LPS\r\n" + COLUMNS + FCSV.format(*LPS),
    "bare.fcsv": FCSV.format(*RAS),
    "curve.mrk.json": json.dumps(MARKUPS),
    "plain.csv": 'Name,X (mm),Y (mm),Z (mm)\nAC,10,20,30\n"horn, left",-12.5,4,-6\n',
    "german.csv": "\ufeffPunkte\nlabel;x;y;z\nAC;10;20;30\nhorn, left;-12,5;4;-6\n",
    "slicer.csv": 'label,l,p,s,defined\nAC,-10,-20,30,1\n"horn, left",12.5,-4,-6,1\n',
    "ants.csv": 'x,y,z,t,label\n-10,-20,30,0,AC\n12.5,-4,-6,0,"horn, left"\n',
    "headless.csv": 'AC,10,20,30\n"horn, left",-12.5,4,-6\n',
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("points") / "run", phantoms.grid()
    with RunFolder(folder, command="register", settings=None, inputs={}) as run:
        for name, u in ("warp", -SHIFT), ("inverse_warp", SHIFT):
            write_field(run.path(f"{name}.nii.gz"), grid, lambda part, u=u: 0 * part.points() + u)
        run.finish(
            run.record(metrics={}, spaces=dict.fromkeys(("moving", "fixed"), describe_space(grid)))
        )
    return folder


def written(folder, name, text=None):
    (folder / name).write_text(text or FILES[name], "utf-8")
    return folder / name


@pytest.mark.parametrize("suffix", ["fcsv", "mrk.json", "csv"])
@pytest.mark.parametrize("name", FILES)
def test_points_arrive_with_their_names(run, tmp_path, name, suffix):
    fem_sibia.transfer(run, written(tmp_path, name), tmp_path / f"moved.{suffix}")
    moved = read_mesh(tmp_path / f"moved.{suffix}")
    np.testing.assert_allclose(moved.points, POINTS + SHIFT, atol=1e-3)
    assert moved.labels == NAMES


def test_a_result_has_its_inputs_axes_and_what_else_that_held(run, tmp_path):
    for name in ("new.fcsv", "curve.mrk.json", "slicer.csv"):
        fem_sibia.transfer(run, written(tmp_path, name), tmp_path / f"moved_{name}")
    assert (
        "LPS\n" + COLUMNS + "1,-13.0,-15.0,32.0,0,0,0,1,1,1,0,AC,first,"
        in (tmp_path / "moved_new.fcsv").read_text()
    )
    (curve,) = json.loads((tmp_path / "moved_curve.mrk.json").read_text())["markups"]
    assert curve["type"] == "Curve" and curve["controlPoints"][0]["position"] == [-13, -15, 32]
    row = next(csv.DictReader((tmp_path / "moved_slicer.csv").open()))
    assert row == {"l": "-13.0", "p": "-15.0", "s": "32.0", "label": "AC", "defined": "1"}


def test_errors_go_by_name(run, tmp_path):
    text = 'label,x,y,z\n"horn, left",-9.5,-1,-1\nother,0,0,0\nAC,13,15,32\n'
    given = {"expected": written(tmp_path, "expected.csv", text)}
    found = fem_sibia.transfer(run, written(tmp_path, "new.fcsv"), tmp_path / "m.csv", **given)
    errors = [found.metrics[x] for x in ("point_error_mm_AC", "error_mm_max", "error_mm_mean")]
    assert errors == pytest.approx([0, 3, 1.5], abs=1e-3)


def test_a_mesh_of_vertices_alone(run, tmp_path):
    cloud = meshio.Mesh(POINTS, {"vertex": [[0], [1]]}, point_data={"size": [4.0, 5.0]})
    cloud.write(tmp_path / "cloud.vtu")
    fem_sibia.transfer(run, tmp_path / "cloud.vtu", tmp_path / "moved.vtu", inverse=True)
    moved = meshio.read(tmp_path / "moved.vtu")
    np.testing.assert_allclose(moved.points, POINTS - SHIFT, atol=1e-3)
    assert list(moved.point_data["size"]) == [4, 5]


@pytest.mark.parametrize(
    ("name", "text", "out", "cause"),
    [
        ("a.fcsv", "# CoordinateSystem = IJK\n" + FCSV.format(*RAS), "b.fcsv", "not RAS or LPS"),
        ("a.csv", "x,y,z\n1,2,\n", "b.csv", "no three coordinates"),
        ("a.csv", "1,2,3,4\n2,3,4,5\n", "b.csv", "no header"),
        ("a.csv", "x,y,z\n500,0,0\n510,0,0\n", "b.csv", "outside the moving brain"),
        ("plain.csv", None, "b.vtu", "names of the points"),
    ],
)
def test_bad_points(run, tmp_path, name, text, out, cause):
    with pytest.raises(InputError, match=cause):
        fem_sibia.transfer(run, written(tmp_path, name, text), tmp_path / out)
    assert not (tmp_path / out).exists()


SLICER = "id,{},0,0,0,1,1,1,0,{},,,{},0\n"
UNPLACED = {
    "status.fcsv": COLUMNS
    + SLICER.format("10,20,30", "AC", 2)
    + SLICER.format("0,0,0", "PC", 3)
    + SLICER.format("-12.5,4,-6", "IG", 2),
    "blank.fcsv": COLUMNS
    + SLICER.format("10,20,30", "AC", 2)
    + SLICER.format(",,", "PC", 0)
    + SLICER.format("-12.5,4,-6", "IG", 2),
    "defined.csv": "label,r,a,s,defined\nAC,10,20,30,1\nPC,0,0,0,0\nIG,-12.5,4,-6,1\n",
    "excel.csv": "label;x;y;z;Placed\nAC;10;20;30;TRUE\nPC;1;1;1;FALSE\nIG;-12,5;4;-6;TRUE\n",
    "words.csv": "label,x,y,z,status\nAC,10,20,30,ok\nPC,0,0,0,Missing\nIG,-12.5,4,-6,\n",
    "bids.tsv": "name\tx\ty\tz\nAC\t10\t20\t30\nPC\tn/a\tn/a\tn/a\nIG\t-12.5\t4\t-6\n",
}


@pytest.mark.parametrize("suffix", ["fcsv", "mrk.json", "csv"])
@pytest.mark.parametrize("name", UNPLACED)
def test_a_point_that_is_not_placed_stays_so_in_its_row(run, tmp_path, name, suffix):
    fem_sibia.transfer(run, written(tmp_path, name, UNPLACED[name]), tmp_path / f"moved.{suffix}")
    moved = read_mesh(tmp_path / f"moved.{suffix}")
    np.testing.assert_allclose(moved.points, POINTS + SHIFT, atol=1e-3)
    assert moved.labels == ["AC", "IG"]
    assert {n: record["label"] for n, record in moved.unplaced.items()} == {1: "PC"}


def test_hidden_and_locked_points_stay_so_through_every_format(run, tmp_path):
    path = written(tmp_path, "a.fcsv", FCSV.format(*RAS).replace("1,1,1,0,AC", "1,0,0,1,AC"))
    for name in "b.mrk.json", "c.csv", "d.fcsv":
        path = fem_sibia.transfer(run, path, tmp_path / name).files[0]
    assert ",1,0,0,1,AC,first" in path.read_text() and ',1,1,1,0,"horn' in path.read_text()


@pytest.mark.parametrize(
    "row",
    ["Total,-2.5,24,24", "Grand total,,,24", "Summe:,1,2,3", "Mean,-1.25,12,12", ",-2.5,24,24"]
    + [
        "max,10,20,30",
        ",,,",
        " , ,,",
        "label,x,y,z",
        "# PC,1,2,3",
        ",(mm),(mm),(mm)",
        ",-,-,-",
        "Exported today",
    ],
)
def test_a_row_that_is_no_point(tmp_path, row):
    found = read_mesh(written(tmp_path, "a.csv", f"label,x,y,z\nA,10,20,30\nB,-12.5,4,-6\n{row}"))
    assert found.labels == ["A", "B"] and not found.unplaced


@pytest.mark.parametrize("name", ["max", "mean", "summit", "total resection", "#3", ""])
def test_a_point_that_only_looks_like_such_a_row(tmp_path, name):
    text = f"label,x,y,z\nA,10,20,30\nB,-12.5,4,-6\n{name},1,2,3\n"
    assert read_mesh(written(tmp_path, "a.csv", text)).labels == ["A", "B", name]


@pytest.mark.parametrize("suffix", ["fcsv", "csv", "tsv"])
def test_a_name_is_no_live_formula(run, tmp_path, suffix):
    path = written(tmp_path, "a.csv", "label,x,y,z\n=1+1,-10,20,30\n")
    out = fem_sibia.transfer(run, path, tmp_path / f"b.{suffix}").files[0]
    assert "'=1+1" in out.read_text() and "'-7" not in out.read_text()
    assert read_mesh(out).labels == ["=1+1"]


def test_order_pairs_points_only_where_names_do_not_gainsay_it(run, tmp_path):
    path = written(tmp_path, "defined.csv", UNPLACED["defined.csv"])

    def errors(names):
        rows = zip(names, ["13,15,32", "0,0,0", "-9.5,-1,-1"], strict=True)
        text = "label,x,y,z\n" + "".join(f"{name},{point}\n" for name, point in rows)
        expected = written(tmp_path, "expected.csv", text)
        return fem_sibia.transfer(run, path, tmp_path / "m.csv", expected=expected, force=True)

    for names in ["F-1", "F-2", "F-3"], ["", "", ""], ["ac", "pc", "ig"]:
        assert errors(names).metrics["point_error_mm_IG"] == pytest.approx(3, abs=1e-3)
    with pytest.raises(InputError, match="names do not pair"):
        errors(["genu", "splenium", "culmen"])
