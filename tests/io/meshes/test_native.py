"""Meshes from gmsh, VTK and DOLFINx themselves, and ours opened in them."""

import json
from dataclasses import replace

import meshio
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import Delaunay
from vtkmodules import vtkFiltersCore, vtkFiltersSources, vtkIOLegacy, vtkIOXdmf2, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.meshes import native
from fem_sibia.io.meshes.formats import read_mesh, write_mesh
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Block, Mesh

POINTS = np.random.default_rng(0).uniform(-20, 20, (40, 3))
TETRAHEDRA, TRIANGLES = Delaunay(POINTS).simplices, Delaunay(POINTS).convex_hull
LEFT = POINTS[TETRAHEDRA, 0].mean(axis=1) < 0


def through(stage, data):
    stage.SetInputData(data)
    stage.Update()
    return stage.GetOutput()


def opened(path):
    readers = {".xdmf": vtkIOXdmf2.vtkXdmfReader, ".vtu": vtkIOXML.vtkXMLUnstructuredGridReader}
    reader = readers.get(path.suffix, vtkIOLegacy.vtkDataSetReader)()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def sphere():
    source = vtkFiltersSources.vtkSphereSource()
    source.Update()
    return source.GetOutput()


@pytest.mark.parametrize(
    "name", ["polydata.vtk", "strips.vtp", "normals.vtk", "lz4.vtu", "raw.vtu"]
)
def test_what_vtk_writes(tmp_path, name):
    data = sphere()
    triangles = vtk_to_numpy(data.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    if name == "strips.vtp":
        data, writer = through(vtkFiltersCore.vtkStripper(), data), vtkIOXML.vtkXMLPolyDataWriter()
    elif name.endswith(".vtk"):
        writer = vtkIOLegacy.vtkDataSetWriter()
    else:
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        writer.SetCompressorType(writer.LZ4 if name == "lz4.vtu" else writer.NONE)
        writer.EncodeAppendedDataOff()
    grid = name not in ("polydata.vtk", "strips.vtp")
    writer.SetInputData(through(vtkFiltersCore.vtkAppendFilter(), data) if grid else data)
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    found = read_mesh(tmp_path / name)
    assert np.allclose(found.points, vtk_to_numpy(data.GetPoints().GetData()), atol=1e-6)
    assert sorted(np.sort(found.blocks[0].cells).tolist()) == sorted(np.sort(triangles).tolist())


def test_a_missing_library_is_named_and_the_file_not_blamed(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "find_spec", lambda name: None)
    (tmp_path / "a.vtk").write_text("# vtk DataFile Version 4.2\na\nASCII\nDATASET POLYDATA\n")
    with pytest.raises(InputError, match=r"a.vtk: reading it needs VTK.*fem-sibia\[formats\]"):
        read_mesh(tmp_path / "a.vtk")


def test_what_dolfinx_writes_on_two_ranks(tmp_path, mpiexec):
    code = """
from mpi4py import MPI
from dolfinx import fem, io, mesh
cube = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3)
height = fem.Function(fem.functionspace(cube, ("Lagrange", 1)), name="height")
height.interpolate(lambda x: x[2])
with io.VTKFile(cube.comm, "a.pvd", "w") as file:
    file.write_function(height)
"""
    mpiexec(2, "-c", code, cwd=tmp_path)
    found = read_mesh(tmp_path / "a.pvd")
    (block,) = found.merged()
    assert (len(found.points), block.kind, len(block.cells)) == (64, "tetra", 162)
    assert abs(quality.volumes(found.points, block.cells)).sum() == pytest.approx(1)
    assert found.point_data["height"] == pytest.approx(found.points[:, 2])


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".vtk"])
def test_vtk_sees_our_wedges_upright_and_our_arrays_whole(tmp_path, suffix):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1.0]])
    arrays = {f"of_{n}": np.arange(6.0 * n).reshape(6, n) for n in (2, 3, 4, 6, 9)}
    if suffix == ".vtk":
        del arrays["of_2"]
    mesh = Mesh(points, [Block("wedge", np.arange(6)[None])], arrays)
    path = write_mesh(tmp_path / f"a{suffix}", mesh)[0]
    sized = through(vtkCellSizeFilter(), opened(path))
    assert vtk_to_numpy(sized.GetCellData().GetArray("Volume")) == pytest.approx([0.5])
    again = read_mesh(path)
    assert again.blocks[0].cells.tolist() == [list(range(6))]
    for name, values in arrays.items():
        assert np.array_equal(vtk_to_numpy(sized.GetPointData().GetArray(name)), values)
        assert np.array_equal(again.point_data[name], values)


def test_gmsh_2_lists_a_cell_for_each_of_its_groups(tmp_path):
    tags = np.repeat([1, 2], [len(LEFT), LEFT.sum()])
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [0 * tags + 1]}
    cells = [("tetra", np.vstack([TETRAHEDRA, TETRAHEDRA[LEFT]]))]
    mesh = meshio.Mesh(POINTS, cells, cell_data=data, field_data={"left": np.array([2, 3])})
    mesh.write(tmp_path / "a.msh", "gmsh22", binary=False)
    (block,) = read_mesh(tmp_path / "a.msh").blocks
    assert np.array_equal(block.cells, TETRAHEDRA) and np.array_equal(block.data["left"], 2 * LEFT)


@pytest.mark.parametrize("partitions", [0, 2])
def test_what_gmsh_writes_with_save_all(tmp_path, mpiexec, partitions):
    code = f"""
import gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(3, [1], 5, "box")
gmsh.model.mesh.generate(3)
gmsh.model.mesh.partition({partitions})
gmsh.option.setNumber("Mesh.SaveAll", 1)
gmsh.write("a.msh")
"""
    mpiexec(None, "-c", code, cwd=tmp_path)
    found = read_mesh(tmp_path / "a.msh")
    cells, facets = found.merged()[:2]
    assert abs(quality.volumes(found.points, cells.cells)).sum() == pytest.approx(6)
    assert found.names == {"box": (5, 3)} and set(cells.data["gmsh:physical"]) == {5}
    assert not facets.data["gmsh:physical"].any()


def test_gmsh_and_dolfinx_see_our_groups(tmp_path, mpiexec, caplog):
    walls = Block("triangle", TRIANGLES, {"tags": np.arange(len(TRIANGLES)) % 2 * 8})
    meshes = {
        "tagged": [Block("tetra", TETRAHEDRA, {"tags": 3 + LEFT}), walls],
        "from_zero": [Block("tetra", TETRAHEDRA, {"tags": 1 * LEFT})],
        "plain": [Block("tetra", TETRAHEDRA)],
    }
    for name, blocks in meshes.items():
        write_mesh(tmp_path / f"{name}.msh", Mesh(POINTS, blocks))
    assert caplog.messages == [
        "gmsh has no group below 1, so among the tetra tags 0 is written as 2"
    ]
    code = f"""
import collections, json
from mpi4py import MPI
from dolfinx.io.gmsh import read_from_msh
read = [read_from_msh(f"{{name}}.msh", MPI.COMM_SELF) for name in {list(meshes)}]
tags = [x.cell_tags for x in read] + [read[0].facet_tags]
print(json.dumps([collections.Counter(x.values.tolist()) for x in tags]))
"""
    found = json.loads(mpiexec(None, "-c", code, cwd=tmp_path).stdout.splitlines()[-1])
    left, right, half = LEFT.sum(), (~LEFT).sum(), len(TRIANGLES) // 2
    assert found == [
        {"3": right, "4": left},
        {"2": right, "1": left},
        {"1": len(LEFT)},
        {"8": half},
    ]


@pytest.mark.parametrize("frame", ["scanner", "tkr"])
def test_gifti(tmp_path, frame):
    affine = np.array([[0, -1.6, 1.2, 30], [0, 1.2, 1.6, -9], [-1, 0, 0, 4], [0, 0, 0, 1]])
    mesh = Mesh(POINTS, [Block("triangle", TRIANGLES)], {"part": np.arange(40)}, frame=frame)
    mesh = replace(mesh, notes={"AnatomicalStructurePrimary": "CortexLeft"})
    path = write_mesh(tmp_path / "lh.a.surf.gii", mesh, grid=Grid((10, 12, 14), affine))[0]
    points, triangles, part = nib.load(path).agg_data()
    assert np.allclose(points, POINTS) and np.array_equal(triangles, TRIANGLES)
    found = read_mesh(path)
    assert (found.frame, found.notes) == (frame, mesh.notes)
    assert np.array_equal(found.point_data["part"], part) and part.tolist() == list(range(40))
    if frame == "tkr":
        header = nib.MGHImage(np.zeros((10, 12, 14), np.uint8), affine).header
        expected = affine @ np.linalg.inv(header.get_vox2ras_tkr())
        assert found.surface_to_scanner == pytest.approx(expected, abs=1e-5)
