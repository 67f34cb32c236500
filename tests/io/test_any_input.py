"""Whatever a file holds, our readers give a result or an InputError."""

import json
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_sibia import InputError
from fem_sibia.io.meshes.formats import read_mesh, write_mesh
from fem_sibia.io.tables import read_table, write_table
from fem_sibia.io.text import read_json, read_text, read_toml
from fem_sibia.meshing.mesh import Block, Mesh

QUICK = settings(max_examples=40, derandomize=True, database=None, deadline=None)
TOKENS = [b"", b"-1", b"0", b"7", b"1e999", b"nan", b"9" * 5000, b"[" * 2000, b"null", b"[]", b"{}"]
TOKENS += [b'"', b",", b";", b"\n", b"\r", b"#", b"\0", b"\xff\xfe", b"\xe9", b"<", b"true"]
TEXTS = {
    "json": (read_json, b'{"a": [1, 2.5, {"b": "c"}], "d": 3}'),
    "toml": (read_toml, b'a = [1, 2.5]\nd = 3\n[b]\nc = "d"\n'),
    "text": (read_text, "Größe 1\n".encode("utf-16")),
    "table": (lambda x: read_table(x, {"a": "a", "b": "b"}, ["a"]), b'title\na,b\n1,"2,3"\n4,5\n'),
}
POINTS = ["csv", "tsv", "fcsv", "mrk.json"]
SURFACES = ["stl", "pial", "gii"]
VOLUMES = ["xml", "xdmf", "mesh"]
# A damaged file of these goes on to VTK or gmsh, in a new process each time.
VOLUMES += [pytest.param(x, marks=pytest.mark.slow) for x in ("vtu", "vtk", "msh")]


@st.composite
def damaged(draw, content):
    """The content with a few of its parts replaced, and perhaps cut off."""
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.sampled_from(range(len(content) + 1)))
        stop = start + draw(st.sampled_from([0, 1, 1, 2, 8, len(content)]))
        new = draw(st.sampled_from(TOKENS) | st.binary(max_size=4))
        content = content[:start] + new + content[stop:]
    return content


@cache
def sample(suffix):
    """The files of a small mesh in a format, by their names."""
    points = np.array([[0, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9.5]])
    if suffix in POINTS:
        records = [{"label": name} for name in "ABCD"]
        blocks = [Block("vertex", np.arange(4)[:, None])]
        mesh = Mesh(points, blocks, records=records, unplaced={1: {"label": "E"}})
    elif suffix in SURFACES:
        mesh = Mesh(points, [Block("triangle", np.array([[0, 1, 2], [0, 3, 1]]))])
    else:
        cells = Block("tetra", np.array([[0, 1, 2, 3]]), {"tags": np.array([1])})
        mesh = Mesh(points, [cells, Block("triangle", np.array([[0, 1, 2]]), cells.data)])
    with tempfile.TemporaryDirectory() as folder:
        return {x.name: x.read_bytes() for x in write_mesh(Path(folder) / f"a.{suffix}", mesh)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("any_input")


@pytest.mark.parametrize("kind", TEXTS)
@QUICK
@given(data=st.data())
def test_text(folder, kind, data):
    read, content = TEXTS[kind]
    (folder / "file").write_bytes(data.draw(damaged(content) | st.binary()))
    with suppress(InputError):
        assert isinstance(read(folder / "file"), dict | list | str)


@pytest.mark.parametrize(
    ("read", "content"),
    [(read_json, '{"a": %s}'), (read_toml, "a = %s")],
)
@pytest.mark.parametrize("value", ["9" * 5000, "[" * 900 + "]" * 900], ids=["long", "deep"])
def test_values_beyond_pythons_limits(folder, read, content, value):
    (folder / "file").write_text(content % value)
    with pytest.raises(InputError):
        read(folder / "file")


@pytest.mark.parametrize("suffix", POINTS + SURFACES + VOLUMES)
@QUICK
@given(data=st.data())
def test_meshes(folder, suffix, data):
    (own := folder / suffix).mkdir(exist_ok=True)
    files = sample(suffix)
    name = data.draw(st.sampled_from([x for x in files if not x.endswith(".h5")]))
    for file, content in (files | {name: data.draw(damaged(files[name]))}).items():
        (own / file).write_bytes(content)
    with suppress(InputError):
        mesh = read_mesh(own / f"a.{suffix}")
        assert mesh.points.shape[1:] == (3,) and np.isfinite(mesh.points).all()
        assert all(np.isfinite(mesh.points[block.cells]).all() for block in mesh.merged())


def test_a_surface_that_counts_nothing(folder):
    (folder / "a.pial").write_bytes(b"\xff\xff\xfecreated by nobody\n\n" + bytes(8))
    with pytest.raises(InputError, match="empty"):
        read_mesh(folder / "a.pial")


@QUICK
@given(
    st.dictionaries(
        st.sampled_from(["label", "position", "positionStatus", "visibility", "description"]),
        st.recursive(st.none() | st.integers() | st.text(max_size=3), st.lists, max_leaves=4),
    )
)
def test_any_control_point_of_slicer(folder, point):
    document = {"markups": [{"controlPoints": [{"position": [1, 2, 3]}, point]}]}
    (folder / "a.mrk.json").write_text(json.dumps(document))
    with suppress(InputError):
        mesh = read_mesh(folder / "a.mrk.json")
        assert len(mesh.points) + len(mesh.unplaced) == 2 and list(mesh.points[0]) == [-1, -2, 3]


@QUICK
@given(st.lists(st.text("=+-@'\",;\t\n 1.aé患", max_size=6), min_size=1, max_size=4))
def test_a_table_that_we_wrote_reads_back(folder, texts):
    write_table(folder / "a.csv", [{"row": n, "text": f"{x}x"} for n, x in enumerate(texts)])
    rows = read_table(folder / "a.csv", {"row": "row", "text": "text"}, ["row", "text"])
    assert [row["text"] for row in rows] == [f"{x}x".strip() for x in texts]
