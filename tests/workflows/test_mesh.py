"""The whole brain's mesh, of the default atlas under a known map."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import phantoms
import pytest

import fem_sibia
from fem_sibia import InputError, MeshSettings
from fem_sibia.anatomy.template import template
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.meshing import quality
from fem_sibia.meshing.snapping import snapped

QUICK, SHIFT = MeshSettings(size=6, resolution=4), np.array([7, -9, 4])
DEMO = Path(__file__).parents[2] / "demos/brain_tracer.py"
READER = """
import json, sys, ufl
from mpi4py import MPI
from dolfinx import fem, io
with io.XDMFFile(MPI.COMM_WORLD, sys.argv[1] + "/brain.xdmf", "r") as file:
    mesh = file.read_mesh()
    cells = file.read_meshtags(mesh, "mesh")
mesh.topology.create_connectivity(2, 3)
with io.XDMFFile(MPI.COMM_WORLD, sys.argv[1] + "/brain_facets.xdmf", "r") as file:
    facets = file.read_meshtags(mesh, "facets")
forms = ufl.dx(mesh, subdomain_data=cells)(2), ufl.ds(mesh, subdomain_data=facets)(1), ufl.ds(mesh)
sums = [mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * x))) for x in forms]
if mesh.comm.rank == 0:
    print(json.dumps(sums))
"""


def to_atlas(points):
    return phantoms.bend(points - SHIFT, 2.0)


@pytest.fixture(scope="module")
def tissues():
    atlas = binned(read_atlas(None).anatomy.tissues.cropped(16), 2.0)
    return atlas.with_data(atlas.sample(to_atlas(atlas.grid.points())))


@pytest.fixture(scope="module")
def result(tissues, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mesh")
    write_image(folder / "t1.nii", tissues.with_data(100 * tissues.data @ T1_CONTRAST))
    return fem_sibia.mesh(folder / "t1.nii", folder / "out", settings=QUICK)


@pytest.mark.parametrize("size", [6, 4])
def test_the_template_is_a_solid_of_its_size(size):
    made = template(size)
    (solid, dura), points = made.blocks, made.points
    faces, pairs = quality.neighbours(solid.cells)
    outer = faces[pairs[:, 1] < 0]
    assert quality.radius_ratios(points, solid.cells).min() > 0.05
    assert quality.volumes(points, solid.cells).sum() / 1000 == pytest.approx(1925, rel=0.02)
    assert not (points[outer, 0] == 0).all(axis=1).any()
    edges = np.linalg.norm(points[faces[:, 0]] - points[faces[:, 1]], axis=1)
    assert edges.mean() == pytest.approx(size, rel=0.2)
    falx, tentorium = (points[dura.cells[dura.data["tags"] == x]] for x in (3, 4))
    assert not falx[..., 0].any() and falx[..., 2].max() > 70
    assert tentorium[..., 0].mean() == pytest.approx(0, abs=0.5) and tentorium[..., 2].max() < 15


def test_cells_are_the_templates_and_have_the_patients_tissues(result, tissues):
    made, own = read_mesh(result.folder / "brain.xdmf"), template(6)
    solid, facets = made.blocks
    assert np.array_equal(solid.cells, own.blocks[0].cells)
    assert np.median(np.linalg.norm(to_atlas(made.points) - own.points, axis=1)) < 1.5
    assert quality.volumes(made.points, solid.cells).min() > 0
    assert np.percentile(quality.radius_ratios(made.points, solid.cells), 1) > 0.12
    shares = tissues.sample(made.points[solid.cells].mean(axis=1))
    for tag, channel in (1, 0), (2, 1), (3, 2), (4, 0):
        assert shares[solid.data["tags"] == tag, channel].mean() > 0.6
    assert set(solid.data["tags"]) == set(range(1, 8)) and set(facets.data["tags"]) == {1, 2, 3, 4}
    assert "The mesh, cut" in (result.folder / "report.html").read_text()


def test_dolfinx_reads_it_on_three_ranks(result, mpiexec):
    white, outer, boundary = json.loads(mpiexec(3, "-c", READER, result.folder).stdout)
    assert white / 1000 == pytest.approx(result.metrics["mesh_white_matter_ml"])
    assert outer == pytest.approx(boundary)


def test_the_result_gives_its_tumor_on_its_mesh(result, tissues, tmp_path):
    with pytest.raises(InputError, match="no image called tumor"):
        result.function("tumor")
    own = replace(result, folder=shutil.copytree(result.folder, tmp_path / "out"))
    density = np.exp(-np.square(tissues.grid.points() / 30).sum(axis=3))
    write_image(own.folder / "map/tumor.nii.gz", tissues.with_data(density))
    tumor = own.function("tumor")
    points = tumor.function_space.tabulate_dof_coordinates()
    assert len(points) == result.metrics["mesh_vertices"]
    assert tumor.x.array == pytest.approx(np.exp(-np.square(points / 30).sum(axis=1)), abs=0.01)


def test_the_demos_tracer_reaches_the_cortex_first(result, tmp_path):
    means = runpy.run_path(str(DEMO))["simulate"](result, tmp_path / "tracer.xdmf")
    assert 0.05 < means["white matter"] < means["cortex"] - 0.1 < 0.9


def test_a_surface_is_snapped_to_a_ball():
    made, grid = template(6), phantoms.grid(1.0, 60)
    solid = made.blocks[0].cells
    faces, pairs = quality.neighbours(
        solid[np.linalg.norm(made.points[solid].mean(1), axis=1) < 20]
    )
    faces = faces[pairs[:, 1] < 0]
    sphere = 20 * made.points / np.linalg.norm(made.points, axis=1, keepdims=True).clip(1e-9)
    for radius, expected in (21.5, 21.7), (27, 20):
        mask = Image(np.linalg.norm(grid.points(), axis=3) < radius, grid.affine)
        moved = snapped(sphere, faces, mask)[np.unique(faces)]
        assert np.median(np.linalg.norm(moved, axis=1)) == pytest.approx(expected, abs=0.15)


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match="no atlas is called template:colin"):
        fem_sibia.mesh("template:colin", tmp_path / "out")
    with pytest.raises(InputError, match="describe a --seg"):
        fem_sibia.mesh("template:mni152", tmp_path / "out", settings=MeshSettings(roi="GTV"))
