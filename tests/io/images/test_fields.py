import zlib

import nibabel as nib
import numpy as np
import pytest

from fem_sibia import InputError, SolverError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images import volumes
from fem_sibia.io.images.fields import read_field, write_field
from fem_sibia.runtime import pool

GRID = Grid((6, 7, 9), np.array([[-1, 0, 0, 3], [0, 0, 2, -9], [0, -1.5, 0, 4], [0, 0, 0, 1]]))


def displacement(part):
    return 20 * np.sin(part.points()[..., [1, 2, 0]] / 7)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_file_is_an_itk_field_in_one_gzip_member(tmp_path, monkeypatch, threads):
    monkeypatch.setattr(volumes, "_SLAB_VOXELS", 100)
    monkeypatch.setattr(pool, "count", lambda: threads)
    path = tmp_path / "warp.nii.gz"
    write_field(path, GRID, displacement)

    inflater = zlib.decompressobj(wbits=31)
    file = nib.Nifti1Image.from_bytes(inflater.decompress(path.read_bytes()))
    assert inflater.eof and not inflater.unused_data
    assert file.shape == (6, 7, 9, 1, 3) and file.header["intent_code"] == 1007
    np.testing.assert_allclose(file.affine, GRID.affine)
    expected = displacement(GRID)
    np.testing.assert_allclose(file.get_fdata()[:, :, :, 0], expected * [-1, -1, 1], atol=0.008)
    np.testing.assert_allclose(read_field(path).data, expected, atol=0.008)


@pytest.mark.parametrize(("size", "bound"), [(2.0, 0.008), (0.1, 0.001)])
def test_itk_reads_each_component_to_a_hundredth_and_finer_for_small_voxels(tmp_path, size, bound):
    import SimpleITK

    grid = Grid((60, 50, 40), np.diag([size, size, size, 1]) + np.eye(4, k=3))
    write_field(tmp_path / "warp.nii.gz", grid, displacement)
    read = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "warp.nii.gz"))
    error = read.transpose(2, 1, 0, 3) * [-1, -1, 1] - displacement(grid)
    assert abs(error).max() < bound


def test_a_diverged_map_is_not_written(tmp_path):
    with pytest.raises(SolverError, match="NaN"):
        write_field(tmp_path / "warp.nii.gz", GRID, lambda part: part.points() * np.nan)
    assert not list(tmp_path.iterdir())


def test_three_volumes_are_not_a_field(tmp_path):
    volumes.write_image(tmp_path / "a.nii.gz", Image(displacement(GRID), GRID.affine))
    with pytest.raises(InputError, match="not an ITK displacement field"):
        read_field(tmp_path / "a.nii.gz")


SHARED = """
import numpy as np, pytest
from mpi4py import MPI
from fem_sibia import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.images import fields
from fem_sibia.io.images import volumes

volumes._SLAB_VOXELS = 42
world, grid, calls = MPI.COMM_WORLD, Grid((6, 7, 5), np.eye(4)), []
fields.write_field("all.nii.gz", grid, lambda part: calls.append(part) or part.points(), world)
assert world.allgather(len(calls)) == [1, 2, 2]
assert fields.written_part(grid, world).shape == (6, 7, len(calls))
fields.write_field(f"{world.rank}.nii.gz", grid, Grid.points, MPI.COMM_SELF)
with pytest.raises(InputError, match="cannot be written"):
    fields.write_field("all.nii.gz/below.nii.gz", grid, Grid.points, world)
"""


def test_ranks_share_the_work_and_write_the_same_bytes(tmp_path, mpiexec):
    mpiexec(3, "-c", SHARED, cwd=tmp_path)
    assert (tmp_path / "all.nii.gz").read_bytes() == (tmp_path / "0.nii.gz").read_bytes()
