import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dwi import fit_tensors
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import write_image

GRID = phantoms.grid(2.0, 96.0)
TILT = np.eye(4)
TILT[:3, :3] = Rotation.from_euler("xz", (25, 20), degrees=True).as_matrix()


@pytest.fixture(scope="module")
def bundles():
    """Thin straight tubes in all directions, in nearly isotropic tissue."""
    random, points = np.random.default_rng(0), GRID.points()
    noise = random.normal(0, 0.02, (*GRID.shape, 3, 3))
    field = np.eye(3) + noise + noise.swapaxes(3, 4)
    for direction in Rotation.random(60, random).as_matrix()[:, 0]:
        inside = (
            np.linalg.norm(np.cross(points - random.uniform(-40, 40, 3), direction), axis=-1) < 3.5
        )
        field[inside] = 0.4 * np.eye(3) + 1.5 * np.outer(direction, direction)
    return 7e-4 * field


def turned(matrices, rotation):
    return tensors.from_matrices(rotation @ matrices @ rotation.T)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.eye(3), None),
        (np.diag([-1, 1, 1]), "with x flipped"),
        (np.diag([-1, -1, 1]), "with z flipped"),
        (np.eye(3)[[1, 0, 2]], "in the order y, x, z"),
    ],
)
def test_tensors_in_another_frame_are_read_in_their_own(bundles, tmp_path, caplog, change, words):
    write_image(tmp_path / "a.nii", Image(turned(bundles, change), GRID.affine))
    found = read_tensors(tmp_path / "a.nii", "mrtrix").data
    assert np.allclose(found, tensors.from_matrices(bundles), atol=1e-8)
    assert words in caplog.text if words else not caplog.records


def test_image_axes_taken_for_the_scanners_on_an_oblique_grid(bundles, tmp_path, caplog):
    write_image(tmp_path / "a.nii", Image(tensors.from_matrices(bundles), TILT @ GRID.affine))
    found = read_tensors(tmp_path / "a.nii", "mrtrix").data
    assert np.allclose(found, turned(bundles, TILT[:3, :3]), atol=1e-8)
    assert "along the image's axes" in caplog.text


def test_b_vectors_with_a_flipped_axis(bundles, tmp_path, caplog):
    directions = np.vstack([np.zeros(3), Rotation.random(8, 1).as_matrix()[:, 0]])
    signal = 100 * np.exp(-1000 * np.einsum("ni,...ij,nj->...n", directions, bundles, directions))
    nib.save(nib.Nifti1Image(signal.astype("f4"), GRID.affine), tmp_path / "a.nii")
    np.savetxt(tmp_path / "a.bval", [[0] + [1000] * 8])
    np.savetxt(tmp_path / "a.bvec", directions)  # FSL's frame would have x flipped on this grid
    mask = Image(np.ones(GRID.shape, bool), GRID.affine)
    found, _ = fit_tensors(*(tmp_path / f"a.{x}" for x in ("nii", "bval", "bvec")), mask)
    assert np.allclose(found.data, tensors.from_matrices(bundles), atol=1e-7)
    assert "a.bvec is not in fsl's frame" in caplog.text and "with x flipped" in caplog.text


@pytest.mark.parametrize("folder", ["diffusion", "hcp1065"])
def test_real_fibres_tell_their_frame(data, tmp_path, caplog, folder):
    true = read_tensors(data / folder / "tensor_mrtrix.nii.gz", "mrtrix")
    assert "coherent" not in caplog.text
    write_image(tmp_path / "a.nii", true.with_data(true.data * [1, 1, 1, -1, 1, -1]))
    assert np.allclose(read_tensors(tmp_path / "a.nii", "mrtrix").data, true.data, atol=1e-7)
