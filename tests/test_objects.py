"""nibabel's images in, and nibabel's and DOLFINx's objects out."""

import nibabel as nib
import numpy as np
import phantoms
import pytest
from mpi4py import MPI

import fem_sibia
from fem_sibia import InputError
from fem_sibia.io.meshes.formats import write_mesh
from fem_sibia.meshing.mesh import Block, Mesh

QUICK = fem_sibia.RegisterSettings(resolution=8, stages=(1,), iterations=5)


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    return phantoms.write_scan(folder / "a.nii"), phantoms.write_scan(
        folder / "b.nii", phantoms.bend
    )


@pytest.fixture(scope="module")
def result(scans):
    return fem_sibia.register(*map(nib.load, scans), scans[0].with_name("run"), settings=QUICK)


def test_an_image_gives_what_its_file_gives(result, scans, tmp_path):
    assert fem_sibia.register(*scans, tmp_path / "out", settings=QUICK).metrics == result.metrics


def test_values_are_neither_rounded_nor_stale(result, scans, tmp_path):
    grid = phantoms.grid()
    header = nib.Nifti1Header()
    header.set_data_dtype(np.uint8)
    fine = nib.Nifti1Image(np.where(grid.points()[..., 0] < 70, 0.3, 999.0), grid.affine, header)
    changed = nib.load(scans[0])
    changed.get_fdata()[:] = 0.3
    for image in (fine, changed):
        path = fem_sibia.warp(result, image, tmp_path / "out.nii", force=True)
        assert nib.load(path).dataobj[22, 22, 22] == pytest.approx(0.3)
    with pytest.raises(InputError, match="given as image has no affine"):
        fem_sibia.warp(result, nib.Nifti1Image(np.ones(grid.shape), None), tmp_path / "other.nii")


def test_a_result_hands_back_its_images_and_its_map(result):
    assert result.image("warped").shape == phantoms.grid().shape
    with pytest.raises(InputError, match="did you mean 'warped'"):
        result.image("warpedd")
    mesh = result.function("warped", comm=MPI.COMM_SELF).function_space.mesh
    warp = result.function("warp", mesh)
    points = warp.function_space.tabulate_dof_coordinates()
    inside = phantoms.tissues(points)[:, 1] > 0.5
    true = (phantoms.bend(points) - points)[inside]
    assert np.linalg.norm(warp.x.array.reshape(-1, 3)[inside] - true) < 0.7 * np.linalg.norm(true)


def test_the_fields_of_a_run_on_disk_are_those_of_its_images(result):
    mesh, fields = fem_sibia.Result.open(result.folder).fields(comm=MPI.COMM_SELF)
    ours, theirs = fields["displacement"].x.array, result.function("warp", mesh).x.array
    inside = np.repeat(fields["fixed"].x.array > 0.5, 3)
    assert inside.mean() > 0.5 and abs(ours - theirs)[inside].mean() < 0.05 * abs(theirs).mean()
    with pytest.raises(InputError, match="no fields called growth"):
        result.fields("growth")


def test_a_transferred_mesh_comes_with_its_tags(result, tmp_path):
    points = 20.0 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
    cells = Block("tetra", np.array([[0, 1, 2, 3], [1, 2, 3, 4]]), {"part": np.array([7, 9])})
    facets = Block("triangle", np.array([[0, 1, 2]]), {"part": np.array([3])})
    write_mesh(tmp_path / "a.vtu", Mesh(points, [cells, facets]))
    moved = fem_sibia.transfer(result, tmp_path / "a.vtu", tmp_path / "b.vtu")
    mesh, tags = moved.mesh(MPI.COMM_SELF)
    heights = mesh.geometry.x[mesh.geometry.dofmaps[0]].sum(axis=(1, 2))
    assert heights[tags["part"].find(7)] < heights[tags["part"].find(9)]
    assert tags["facet_part"].values.tolist() == [3]
