from dataclasses import replace

import meshio
import nibabel as nib
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.meshes.formats import read_mesh, write_mesh
from fem_sibia.meshing.mesh import Block, Mesh

POINTS = np.random.default_rng(0).uniform(-20, 20, (40, 3))
TETRAHEDRA, TRIANGLES = Delaunay(POINTS).simplices, Delaunay(POINTS).convex_hull
SURFACE = Mesh(POINTS, [Block("triangle", TRIANGLES)])


def side(points, cells):
    """A tag that can be told from where a cell is, however the cells are numbered."""
    return 3 + 4 * (points[cells, 0].mean(axis=1) > 0).astype(np.int32)


def tagged(name="tags"):
    parts = (("triangle", TRIANGLES), ("tetra", TETRAHEDRA))
    return Mesh(POINTS, [Block(kind, cells, {name: side(POINTS, cells)}) for kind, cells in parts])


def assert_tagged(mesh):
    cells, facets = mesh.merged()
    assert np.array_equal(mesh.points, POINTS)
    assert np.array_equal(cells.cells, TETRAHEDRA)
    assert np.array_equal(np.sort(facets.cells), np.sort(TRIANGLES))
    for block in (cells, facets):
        assert np.array_equal(next(iter(block.data.values())), side(POINTS, block.cells))


@pytest.mark.parametrize(
    ("name", "kind", "tag", "options"),
    [
        ("é a.XDMF", "xdmf", "medit:ref", {}),
        ("a.xdmf", "xdmf", "tags", {"data_format": "XML"}),
        ("a.mesh", "medit", "medit:ref", {}),
        ("a.msh", "gmsh22", "gmsh:physical", {"binary": False}),
        ("a.vtu", "vtu", "tags", {}),
    ],
)
def test_mixed_meshes_of_other_programs_are_read(tmp_path, name, kind, tag, options):
    blocks = tagged(tag).blocks
    data = {tag: [block.data[tag] for block in blocks]}
    mesh = meshio.Mesh(POINTS, [(block.kind, block.cells) for block in blocks], cell_data=data)
    mesh.write(tmp_path / name, kind, **options)
    assert_tagged(read_mesh(tmp_path / name))


@pytest.mark.parametrize("suffix", [".xdmf", ".xml", ".mesh", ".msh", ".vtu", ".vtk"])
def test_every_volume_format_keeps_cells_and_tags(tmp_path, suffix):
    files = write_mesh(tmp_path / f"é b{suffix}", tagged())
    assert sorted(files) == sorted(tmp_path.iterdir())
    assert_tagged(read_mesh(files[0]))
    assert np.array_equal(meshio.read(files[0]).cells_dict["tetra"], TETRAHEDRA)


@pytest.mark.parametrize("suffix", [".xdmf", ".msh", ".vtu"])
def test_data_arrays_are_kept_by_name(tmp_path, suffix):
    block = Block("tetra", TETRAHEDRA, {"fibre": POINTS[TETRAHEDRA[:, 0]]})
    write_mesh(tmp_path / f"a{suffix}", Mesh(POINTS, [block], {"thickness": POINTS[:, 1]}))
    found = meshio.read(tmp_path / f"a{suffix}")
    assert np.array_equal(found.point_data["thickness"], POINTS[:, 1])
    assert np.array_equal(found.cell_data["fibre"][0], block.data["fibre"])


@pytest.mark.parametrize(
    ("name", "mesh", "loss"),
    [
        ("a.stl", tagged(), "tetra cells"),
        ("lh.a", tagged(), "only triangles"),
        ("a.mesh", replace(tagged(), point_data={"thickness": POINTS[:, 0]}), "thickness"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, mesh, loss):
    with pytest.raises(InputError, match=f"cannot keep.*{loss}.*write .vtu"):
        write_mesh(tmp_path / name, mesh)
    assert not list(tmp_path.iterdir())


def test_a_file_beside_the_output_is_not_replaced_unasked(tmp_path):
    (tmp_path / "a.h5").write_text("mine")
    with pytest.raises(InputError, match="a.h5 exists"):
        write_mesh(tmp_path / "a.xdmf", tagged())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_dolfinx_reads_cells_and_facets_and_its_own_files_are_read(tmp_path):
    from dolfinx import fem, io, mesh

    write_mesh(tmp_path / "a.xdmf", replace(tagged(), names={"left": (3, 3)}, frame="tkr"))
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "r") as file:
        domain = file.read_mesh()
        cells = file.read_meshtags(domain, "mesh")
    domain.topology.create_connectivity(2, 3)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a_facets.xdmf", "r") as file:
        facets = file.read_meshtags(domain, "facets")
    for tags, count in ((cells, len(TETRAHEDRA)), (facets, len(TRIANGLES))):
        centres = mesh.compute_midpoints(domain, tags.dim, tags.indices)
        assert len(centres) == count
        assert np.array_equal(tags.values, np.where(centres[:, 0] > 0, 7, 3))

    height = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="height")
    height.interpolate(lambda x: x[2])
    domain.name = "my brain"
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "b.xdmf", "w") as file:
        file.write_mesh(domain)
        for tags in (cells, facets):
            file.write_meshtags(tags, domain.geometry, "/Xdmf/Domain/Grid/Geometry")
        for time in (0, 1):
            file.write_function(height, time, "/Xdmf/Domain/Grid[@GridType='Uniform'][1]")
    found = read_mesh(tmp_path / "b.xdmf")
    assert [len(block.cells) for block in found.blocks] == [len(TETRAHEDRA), len(TRIANGLES)]
    for block in found.blocks:
        (values,) = block.data.values()
        assert np.array_equal(values, side(found.points, block.cells))
    assert list(found.point_data) == ["height", "height_1"]
    assert found.point_data["height_1"] == pytest.approx(found.points[:, 2])


def test_dolfin_markers_are_read_and_a_neighbouring_mesh_is_not(tmp_path):
    vertices = "".join(
        f'<vertex index="{k}" x="{x}" y="{y}" z="{z}"/>' for k, (x, y, z) in enumerate(POINTS[:4])
    )
    text = f"""<dolfin><mesh celltype="tetrahedron" dim="3"><vertices size="4">{vertices}</vertices>
    <cells size="1"><tetrahedron index="0" v0="0" v1="1" v2="2" v3="3"/></cells>
    <domains><mesh_value_collection type="uint" dim="2" size="1">
    <value cell_index="0" local_entity="1" value="9"/></mesh_value_collection></domains>
    </mesh></dolfin>"""
    for name in ("a.xml", "a_rigid.xml"):
        (tmp_path / name).write_text(text)
    (tmp_path / "a_physical_region.xml").write_text(
        '<dolfin><mesh_function type="uint" dim="3" size="1"><entity index="0" value="5"/>'
        "</mesh_function></dolfin>"
    )
    cells, facets = read_mesh(tmp_path / "a.xml").blocks
    assert {name: v.tolist() for name, v in cells.data.items()} == {"physical_region": [5]}
    assert (facets.cells.tolist(), facets.data["domains"].tolist()) == ([[0, 2, 3]], [9])


GMSH = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n3\n2 8 "wall"\n3 1 "brain"\n3 2 "left"\n$EndPhysicalNames
$Entities\n0 0 1 1\n1 0 0 0 1 1 0 1 8 0\n1 0 0 0 1 1 1 2 1 2 1 1\n$EndEntities
$Nodes\n2 4 1 4\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0\n3 1 0 1\n4\n0 0 1\n$EndNodes
$Elements\n2 2 1 2\n2 1 2 1\n1 1 2 3\n3 1 4 1\n2 1 2 3 4\n$EndElements
"""


@pytest.mark.parametrize("suffix", [".xdmf", ".msh"])
def test_gmsh_4_keeps_names_and_overlapping_groups(tmp_path, suffix):
    (tmp_path / "a.msh").write_text(GMSH)
    found = read_mesh(write_mesh(tmp_path / f"b{suffix}", read_mesh(tmp_path / "a.msh"))[0])
    cells, facets = found.merged()
    assert found.names == {"wall": (8, 2), "brain": (1, 3), "left": (2, 3)}
    assert [cells.data["gmsh:physical"], cells.data["left"]] == [1, 2]
    assert facets.data["gmsh:physical"] == 8


@pytest.mark.parametrize("binary", [False, True])
def test_stl(tmp_path, binary):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / "a.stl", binary=binary)
    found = read_mesh(write_mesh(tmp_path / "b.stl", read_mesh(tmp_path / "a.stl"))[0])
    assert found.points[found.blocks[0].cells] == pytest.approx(POINTS[TRIANGLES], abs=1e-5)


@pytest.mark.parametrize("frame", ["tkr", "scanner"])
def test_a_freesurfer_surface_knows_its_frame_and_its_image(tmp_path, frame):
    affine = np.array([[0, -1.6, 1.2, 30], [0, 1.2, 1.6, -9], [-1, 0, 0, 4], [0, 0, 0, 1]])
    header = nib.MGHImage(np.zeros((10, 12, 14), np.uint8), affine).header
    write_mesh(tmp_path / "lh.pial", replace(SURFACE, frame=frame), grid=Grid((10, 12, 14), affine))
    found = read_mesh(tmp_path / "lh.pial")
    assert found.frame == frame
    expected = affine @ np.linalg.inv(header.get_vox2ras_tkr())
    assert found.surface_to_scanner == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(nib.freesurfer.read_geometry(tmp_path / "lh.pial")[1], TRIANGLES)


@pytest.mark.parametrize("name", ["a.xdmf", "a.xml", "a.mesh", "a.msh", "a.vtu", "a.stl", "lh.a"])
def test_a_cut_off_file_is_one_clear_error(tmp_path, name):
    path = write_mesh(tmp_path / name, SURFACE)[0]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=name) as caught:
        read_mesh(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["a.mesh", "a.stl", "a.xml", "a.xdmf"])
def test_text_as_windows_saves_it(tmp_path, name):
    path = write_mesh(tmp_path / name, SURFACE)[0]
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n\r\n")
    found = read_mesh(path)
    assert np.array_equal(found.points[found.blocks[0].cells], POINTS[TRIANGLES])


def test_an_stl_cut_between_two_triangles_is_refused(tmp_path):
    path = write_mesh(tmp_path / "a.stl", SURFACE)[0]
    path.write_text("".join(path.read_text().splitlines(keepends=True)[: 1 + 7 * 5]))
    with pytest.raises(InputError, match="cut off"):
        read_mesh(path)


def test_unusable_meshes_name_the_cause(tmp_path):
    write_mesh(tmp_path / "lone.xdmf", SURFACE)[1].unlink()
    meshio.Mesh(POINTS, [("tetra10", [range(10)])]).write(tmp_path / "curved.vtu")
    meshio.Mesh(POINTS[:, :2], [("triangle", TRIANGLES)]).write(tmp_path / "flat.xdmf")
    meshio.Mesh(POINTS[:5], [("triangle", TRIANGLES)]).write(tmp_path / "short.mesh")
    (tmp_path / "a.txt").write_text("text")
    causes = {"lone.xdmf": "lone.h5", "curved.vtu": "first-order", "flat.xdmf": "3D"}
    causes |= {"short.mesh": "does not have", "a.txt": "not a known", "none.stl": "no such file"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_mesh(tmp_path / name)


def test_real_meshes_are_read_as_meshio_reads_them(data):
    for name in ("abby/ventricles_rigid.xml", "ernie/ernie.xdmf", "ernie/lh.xdmf"):
        ours, theirs = read_mesh(data / name), meshio.read(data / name)
        assert np.array_equal(ours.points, theirs.points)
        assert np.array_equal(ours.merged()[0].cells, theirs.cells_dict["tetra"])
        assert ours.blocks[0].data.keys() == theirs.cell_data.keys()


def collection(dimension, places):
    rows = (f'<value cell_index="{c}" local_entity="{k}" value="7"/>' for c, k in places)
    return (
        f'<dolfin><mesh_function><mesh_value_collection type="uint" dim="{dimension}">'
        f"{''.join(rows)}</mesh_value_collection></mesh_function></dolfin>"
    )


def test_dolfin_functions_of_another_mesh_are_left_out(tmp_path, caplog):
    count = len(TETRAHEDRA)
    for name in ("brain.xml", "brain_moved.xml"):
        write_mesh(tmp_path / name, Mesh(POINTS, [Block("tetra", TETRAHEDRA)]))
    sizes = {"parts": count, "moved_parts": count, "fewer": count - 1, "more": count + 1}
    for name, size in sizes.items():
        (tmp_path / f"brain_{name}.xml").write_text(collection(3, np.ndindex(size, 1)))
    (tmp_path / "brain_walls.xml").write_text(collection(2, np.ndindex(count, 4)))
    (tmp_path / "brain_few_walls.xml").write_text(collection(2, np.ndindex(count // 2, 4)))
    assert [list(b.data) for b in read_mesh(tmp_path / "brain.xml").blocks] == [
        ["parts"],
        ["walls"],
    ]
    assert caplog.text.count("is left out") == 3
    assert list(read_mesh(tmp_path / "brain_moved.xml").blocks[0].data) == ["parts"]


@pytest.mark.parametrize("space", ["LPS", "RAS"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", [".stl", ".vtk", ".vtu"])
def test_slicers_meshes_are_read_in_the_space_that_they_state(tmp_path, suffix, binary, space):
    vtk = pytest.importorskip("vtk")
    points = POINTS * ([-1, -1, 1] if space == "LPS" else 1)
    data = vtk.vtkPolyData() if suffix == ".stl" else vtk.vtkUnstructuredGrid()
    data.SetPoints(vtk.vtkPoints())
    data.Allocate(len(TRIANGLES))
    for point in points:
        data.GetPoints().InsertNextPoint(point)
    for triangle in TRIANGLES.tolist():
        data.InsertNextCell(vtk.VTK_TRIANGLE, 3, triangle)
    if suffix == ".vtu":
        field = vtk.vtkStringArray()
        field.SetName("SPACE")
        field.InsertNextValue(space)
        data.GetFieldData().AddArray(field)
        writer = vtk.vtkXMLUnstructuredGridWriter()
        writer.SetDataMode(writer.Appended if binary else writer.Ascii)
    else:
        writer = vtk.vtkSTLWriter() if suffix == ".stl" else vtk.vtkUnstructuredGridWriter()
        writer.SetHeader(f"3D Slicer output. SPACE={space}")
        writer.SetFileType(vtk.VTK_BINARY if binary else vtk.VTK_ASCII)
    writer.SetInputData(data)
    writer.SetFileName(str(tmp_path / f"a{suffix}"))
    writer.Write()
    found = read_mesh(tmp_path / f"a{suffix}")
    assert found.points[found.blocks[0].cells] == pytest.approx(POINTS[TRIANGLES], abs=1e-4)
    if suffix != ".vtu":
        assert b"SPACE=RAS" in write_mesh(tmp_path / f"b{suffix}", found)[0].read_bytes()[:80]
