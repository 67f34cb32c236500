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
